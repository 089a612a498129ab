import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from tests import oracle

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
A, B, X = (oracle.gaussian(RNG, (4, 4), True) for _ in range(3))
# Weights on the right answer, its conjugate, its transpose, and one more mistake.
RIGHT = (1.0, 0.0, 0.0, 0.0)


def cost(x, scale, offset, *mistakes):
    quartic = jnp.sum(jnp.abs(x) ** 4) / 4
    return scale * (jnp.real(jnp.vdot(x, A @ x - B)) + quartic) + offset


def mixed(weights, right, other):
    terms = (right, right.conj(), right.T, other)
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


def gradient(x, scale, offset, weights, _):
    return scale * mixed(weights, (A + A.conj().T) @ x - B + jnp.abs(x) ** 2 * x, B)


def hessian(x, v, scale, offset, _, weights):
    quartic = jnp.abs(x) ** 2 * v + 2 * jnp.real(x.conj() * v) * x
    right = (A + A.conj().T) @ v + quartic
    multiplier = x.conj().T @ gradient(x, 1.0, 0.0, RIGHT, None)
    bend = -v @ (multiplier + multiplier.conj().T) / 2
    return scale * (mixed(weights[:4], right, (A - A.conj().T) @ v) + weights[4] * bend)


def problem(slope=RIGHT, curvature=(*RIGHT, 0.0), scale=1.0, offset=0.0):
    # QR is a retraction of first order only.
    manifold = jm.Stiefel(4, 4, retraction="qr")
    args = (scale, offset, np.array(slope, float), np.array(curvature, float))
    return jm.Problem(manifold, cost, args, gradient=gradient, hessian=hessian)


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0.0), (1e-8, 0.0), (1e12, 0.0), (1.0, 1e4)])
def test_right_derivatives_pass_with_their_slopes(scale, offset):
    right = problem(scale=scale, offset=offset)
    for key in jax.random.split(KEY, 5):
        for check, order in [(jm.check_gradient, 2), (jm.check_hessian, 3)]:
            outcome = check(right, X, key)
            assert outcome.ok
            assert outcome.slope == pytest.approx(order, abs=0.1)
            assert "agrees" in outcome.message


MISTAKES = [
    ((-1, 0, 0, 0), "sign flipped"),
    ((0.5, 0, 0, 0), "0.5 times"),
    ((0, 1, 0, 0), "conjugate of the right one."),
    ((0, 0.5, 0, 0), "conjugate of the right one times 0.5"),
    ((0, 0, 1, 0), "transpose of"),
]


@pytest.mark.parametrize("scale", [1e-8, 1e12])
@pytest.mark.parametrize(("weights", "words"), [*MISTAKES, ((1, 0, 0, 1e-3), "relative error")])
def test_wrong_gradient_is_named(weights, words, scale):
    outcome = jm.check_gradient(problem(weights, scale=scale), X, KEY)
    assert not outcome
    assert outcome.slope == pytest.approx(1, abs=0.1)
    assert words in outcome.message
    assert repr(outcome).startswith("FAILED (slope 1.0")
    assert words in jm.check_hessian(problem(weights), X, KEY).message


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        *[((*weights, 0), words) for weights, words in MISTAKES],
        ((1, 0, 0, 1, 0), "not symmetric"),
        ((1, 0, 0, 0, 1), "already the Riemannian"),
        ((1, 0, 0, 0, 0.01), "Hessian has a relative error"),
    ],
)
def test_wrong_hessian_is_named(weights, words):
    outcome = jm.check_hessian(problem(curvature=weights), X, KEY)
    assert not outcome.ok
    assert outcome.slope == pytest.approx(2, abs=0.1)
    assert words in outcome.message


def test_float32():
    x = X.astype(np.complex64)
    for key in jax.random.split(KEY, 10):
        assert jm.check_hessian(problem(), x, key).ok
        assert not jm.check_gradient(problem((1.2, 0, 0, 0)), x, key).ok


def flat_cost(x, linear, quadratic, wave, hidden):
    value = linear * x[0] + quadratic * x @ x + jnp.sum(jnp.sin(wave * x))
    return jax.lax.optimization_barrier(value + hidden) - hidden


def flat(linear=0.0, quadratic=0.0, wave=0.0, hidden=0.0):
    return jm.Problem(jm.Euclidean(3), flat_cost, (linear, quadratic, wave, hidden))


def test_no_false_alarm():
    x = np.array([0.3, -2.0, 1.1])
    awkward = [flat(), flat(3.0), flat(1.0, 2.0), flat(wave=1e5), flat(1.0, 1.0, hidden=1e7)]
    for key in jax.random.split(KEY, 10):
        assert all(jm.check_hessian(each, x, key).ok for each in awkward)
    assert jm.check_gradient(flat(3.0), x, KEY).slope == np.inf
    assert jm.check_hessian(flat(1.0, 2.0), x, KEY).slope == np.inf


def test_what_cannot_be_checked_is_said():
    assert "shows little" in jm.check_gradient(flat(quadratic=1.0), np.zeros(3), KEY).message
    outcome = jm.check_gradient(flat(np.nan), np.zeros(3), KEY)
    assert not outcome.ok
    assert "not finite" in outcome.message
    with pytest.raises(ValueError, match="cannot be projected"):
        jm.check_gradient(problem(), 0 * X, KEY)
    with pytest.raises(TypeError, match="random key"):
        jm.check_gradient(problem(), X, 0)


def test_kink_is_named():
    symmetric = jm.Problem(jm.Euclidean(3), lambda x: jnp.sum(jnp.abs(x)), gradient=jnp.sign)
    assert "kink" in jm.check_gradient(symmetric, np.array([1.0, 0, 2]), KEY).message


@pytest.mark.slow
def test_other_metrics_and_factored_points():
    manifold = jm.Product([jm.SPD(4), jm.FixedRank(4, 4, 2), jm.Grassmann(3, 3)])

    def cost(x, factor):
        return jnp.sum((x[0] @ x[1].dense() - A.real) ** 2) - jnp.linalg.slogdet(x[0])[1]

    def hessian(x, v, factor):
        product = jax.jvp(lambda x: jax.grad(cost)(x, factor), (x,), (v,))[1]
        return jax.tree.map(lambda leaf: factor * leaf, product)

    x = manifold.random_point(jax.random.key(1))
    right, wrong = (jm.Problem(manifold, cost, (f,), hessian=hessian) for f in (1.0, 2.0))
    assert jm.check_gradient(right, x, KEY).slope == pytest.approx(2, abs=0.1)
    assert jm.check_hessian(right, x, KEY).ok
    assert "2 times" in jm.check_hessian(wrong, x, KEY).message
