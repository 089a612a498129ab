"""What `solve` accepts, and how it names what it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold import Status

D = np.diag(np.arange(1.0, 5))
U = np.ones(4) / 2
SPHERE = jm.Sphere(4)


def rayleigh(x, a):
    return jnp.real(jnp.vdot(x, a @ x))


def misfit(x, a, b):
    return jnp.sum((a @ x - b) ** 2) / 2


def q(a=D, **options):
    return jm.Problem(SPHERE, rayleigh, (a,), **options)


BAD_CALLS = [
    (lambda: jm.solve(rayleigh, U), TypeError, "must be a Problem"),
    (lambda: jm.solve(q()), ValueError, "no start"),
    (lambda: jm.solve(q(), np.ones(5)), ValueError, r"shape \(5,\).*Sphere\(4\)"),
    (lambda: jm.solve(q(), jax.random.key(0)), TypeError, "pass key="),
    (lambda: jm.solve(q(), "abcd"), TypeError, "array of numbers"),
    (lambda: jm.solve(q(), [[1, 2], [3]]), ValueError, "rectangular"),
    (lambda: jm.solve(q(), U.astype(np.float16)), TypeError, "float32"),
    (lambda: jm.solve(q(), jm.GBB()), TypeError, "solver="),
    (lambda: jm.solve(q(), U, jm.GBB), TypeError, "instance"),
    (lambda: jm.solve(q(), U, "GBB"), TypeError, "instance"),
    (lambda: jm.solve(q(), U, tol=-1), ValueError, "tol"),
    (lambda: jm.solve(q(), U, tol=np.nan), ValueError, "tol"),
    (lambda: jm.solve(q(), U, tol=[1, 2]), ValueError, "scalar"),
    (lambda: jm.solve(q(), U, max_steps=-1), ValueError, "max_steps"),
    (lambda: jm.solve(q(), U, max_steps=1.5), ValueError, "integer"),
    (lambda: jm.solve(q(), U, history=1), ValueError, "at least 2"),
    (lambda: jm.solve(q(), U, history=True), TypeError, "integer"),
    (lambda: jm.solve(q(), U, progress="yes"), TypeError, "True or False"),
    (lambda: jm.solve(q(), key=0), TypeError, "random key"),
    (lambda: jm.solve(q(), U, state=3), TypeError, "result.state"),
    (lambda: jm.solve(q(), U, stop=3), TypeError, "function"),
    (lambda: jm.solve(q(), U, stop=lambda before, x, a: x > 0), TypeError, "one boolean"),
    (lambda: jm.solve(q(regularizer=jm.L1(1)), U, jm.GBB()), ValueError, "GBB cannot.*L1"),
    (lambda: jm.solve(q(), U, jm.ManPG(weighted=True)), ValueError, "hessian_diagonal"),
    (lambda: jm.solve(jm.Problem(SPHERE, lambda x: x), U), TypeError, "real scalar"),
    (lambda: jm.solve(jm.Problem(SPHERE, lambda x: None), U), TypeError, "real scalar"),
    (lambda: jm.solve(jm.Problem(SPHERE, lambda x: 1j * x[0]), U), TypeError, "jnp.real"),
    (lambda: jm.solve(q(gradient=lambda x, a: x[:2]), U), ValueError, "gradient must return"),
    (lambda: jm.solve(q(preconditioner=lambda x, v, a: 1.0), U), ValueError, "preconditioner"),
    (lambda: jm.Problem(rayleigh, SPHERE), TypeError, "manifold"),
    (lambda: jm.Problem(SPHERE, 3.0), TypeError, "cost must be a function"),
    (lambda: jm.Problem(SPHERE, rayleigh, D), TypeError, r"args=\(a,\)"),
    (lambda: jm.Problem(SPHERE, rayleigh, ("a",)), TypeError, "close over"),
    (lambda: q(regularizer=0.1), TypeError, "such as L1"),
    (lambda: q(regularizer=jm.L1(-1)), ValueError, "weight is -1"),
    (lambda: q(regularizer=jm.L1(np.ones(3))), ValueError, "broadcast"),
    (lambda: q(start=np.ones(3)), ValueError, "start has shape"),
    (lambda: q(dtype=int), TypeError, "dtype"),
    (lambda: jm.GBB(shrink=2), ValueError, "shrink is 2.*below 1"),
    (lambda: jm.GBB(shrnk=0.5), TypeError, "shrnk"),
    (lambda: jm.ManPG(adaptive="yes"), ValueError, "adaptive"),
    (lambda: jm.stationarity(q(), U, step=0), ValueError, "step"),
]


@pytest.mark.parametrize(("call", "error", "words"), BAD_CALLS)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_bad_traced_values_become_a_status():
    def status(weight, tol, budget):
        return jm.solve(q(regularizer=jm.L1(weight)), U, tol=tol, max_steps=budget).status

    rows = np.array([[1, 1e-6, 999], [-1, 1e-6, 999], [1, -1, 999], [1, np.nan, 999], [1, 1, -1]])
    assert jax.vmap(status)(*rows.T).tolist() == [Status.CONVERGED] + [Status.BAD_PARAMETER] * 4


def test_lists_and_integers_are_accepted():
    result = jm.solve(q(np.diag([1, 2, 3, 4]).tolist()), [1, 1, 1, 1])
    assert result.converged
    assert result.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("problem", "x0", "dtype"),
    [
        (q(dtype=np.float64), U.astype(np.complex64), np.complex64),
        (q(dtype=np.float32, start=U), None, np.float32),
        (q(start=U.astype(np.float32)), None, np.float32),
        (q(D.astype(np.float32)), [1, 1, 1, 1], np.float32),
        (q(D.astype(complex)), [1, 1, 1, 1], np.complex128),
        (q(D.astype(int)), [1, 1, 1, 1], np.float64),
    ],
)
def test_dtype_follows_the_promised_order(problem, x0, dtype):
    assert jax.eval_shape(lambda: jm.solve(problem, x0)).x.dtype == dtype


def test_a_real_start_does_not_confine_a_complex_problem():
    h = np.array([1, 1j, 2 + 1j])
    problem = jm.Problem(jm.Oblique(1, 3), lambda x: -(jnp.abs(x[0] @ h) ** 2), dtype=complex)
    assert jm.solve(problem, np.ones((1, 3))).value == pytest.approx(-((2 + 5**0.5) ** 2))


def test_a_start_outside_a_callers_own_domain():
    class Orthant(jm.Regularizer):
        def value(self, x):
            return jnp.where(jnp.all(x >= 0), 0.0, jnp.inf)

        def prox(self, v, step):
            return jnp.maximum(v, 0)

    problem = q(regularizer=Orthant())
    np.testing.assert_allclose(jm.solve(problem, [1, -1, 1, -1]).x, np.eye(4)[0], atol=1e-8)
    outside = jm.solve(problem, -U)
    assert outside.status == Status.BAD_START
    assert "outside the regularizer's domain" in repr(outside)


def test_a_subclass_may_narrow_the_domain_of_a_finite_term():
    class PositiveL1(jm.L1):
        def value(self, x):
            return jnp.where(jnp.all(x >= 0), super().value(x), jnp.inf)

        def prox(self, v, step):
            return jnp.maximum(super().prox(v, step), 0)

    def cost(x):
        return jnp.sum((x - np.array([2, 3, 0.1])) ** 2) / 2

    problem = jm.Problem(jm.Euclidean(3), cost, regularizer=PositiveL1(0.5))
    result = jm.solve(problem, [-1.0, 1.0, 1.0], tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.x, [1.5, 2.5, 0], atol=1e-8)


def test_key_gives_a_random_start_even_if_the_problem_has_one():
    starts = [jm.solve(q(start=U), key=jax.random.key(seed), max_steps=0).x for seed in (0, 0, 1)]
    np.testing.assert_array_equal(starts[0], starts[1])
    assert not np.allclose(starts[0], starts[2])
    assert not np.allclose(starts[0], U)


def test_rank_deficient_start_comes_back_untouched():
    start = np.ones((4, 2))
    result = jm.solve(jm.Problem(jm.Stiefel(4, 2), rayleigh, (D,)), start)
    assert result.status == Status.BAD_START
    assert "rank-deficient" in repr(result)
    np.testing.assert_array_equal(result.x, start)


def test_a_given_gradient_needs_no_conjugation():
    rng = np.random.default_rng(0)
    a = rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4))
    result = jm.solve(q(a + a.conj().T, gradient=lambda x, a: 2 * a @ x), U.astype(complex))
    assert result.converged
    assert result.value == pytest.approx(np.linalg.eigvalsh(a + a.conj().T)[0], abs=1e-12)


def test_a_resumed_run_follows_a_changed_problem():
    state = jm.solve(q(), U, max_steps=3).state
    result = jm.solve(q(D[::-1, ::-1] + 1), state=state)
    assert result.converged
    assert result.value == pytest.approx(np.linalg.eigvalsh(D + 1)[0], abs=1e-12)


@pytest.mark.slow
def test_a_stored_certificate_never_outlives_its_problem():
    def lasso(weight):
        return jm.Problem(jm.Euclidean(4), misfit, (D, U), regularizer=jm.L1(weight))

    at_zero = jm.solve(lasso(100.0), U)
    assert not at_zero.x.any()
    expected = (np.diag(D) / 2 - 0.1) / np.diag(D) ** 2
    np.testing.assert_allclose(jm.solve(lasso(0.1), state=at_zero.state).x, expected, atol=1e-7)

    def frames(b):
        return jm.Problem(jm.GeneralizedStiefel(4, 1, b), rayleigh, (D,))

    state = jm.solve(frames(np.eye(4)), U[:, None]).state
    assert jm.solve(frames(4 * np.eye(4)), state=state).value == pytest.approx(1 / 4)


def test_default_tolerance_follows_the_units_of_flat_variables():
    a = np.random.default_rng(0).standard_normal((200, 3))
    for units, solution in [([1000, 1, 1], [1e-3, 1, 2]), ([1, 1, 1], [1e-8, 2e-8, -1e-8])]:
        problem = jm.Problem(jm.Euclidean(3), misfit, (a * units, a * units @ solution))
        result = jm.solve(problem, np.zeros(3))
        assert result.converged
        np.testing.assert_allclose(result.x, solution, rtol=1e-3)


def test_a_solution_at_zero_under_large_residuals_converges():
    rng = np.random.default_rng(0)
    a, noise = rng.standard_normal((200, 3)), 100 * rng.standard_normal(200)
    b = noise - a @ np.linalg.lstsq(a, noise)[0]
    result = jm.solve(jm.Problem(jm.Euclidean(3), misfit, (a, b)), np.ones(3, np.float32))
    assert result.converged
    assert result.stationarity <= result.tol
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


def test_numpy_float64_is_taken_quietly_with_x64_off():
    with jax.enable_x64(False):
        assert jm.solve(q(), U).x.dtype == np.float32
        assert jm.solve(q(), key=jax.random.key(0)).converged


@pytest.mark.slow
def test_history_spreads_over_a_long_run_without_changing_it():
    problem = jm.Problem(jm.Sphere(200), rayleigh, (np.diag(np.arange(200.0) ** 2),))
    plain, recorded = (jm.solve(problem, np.ones(200), history=k) for k in (0, 10))
    steps = np.asarray(recorded.history.steps)
    assert (steps[0], steps[-1]) == (0, plain.steps)
    assert 0 < np.diff(steps).min() <= np.diff(steps).max() <= int(plain.steps) / 3
    np.testing.assert_allclose(recorded.x, plain.x, atol=1e-14)


def test_a_large_point_can_converge():
    target = np.float32(1e6) * np.arange(1, 5, dtype=np.float32) / 3
    problem = jm.Problem(jm.Euclidean(4), lambda x: jnp.sum((D.astype(x.dtype) @ x - target) ** 2))
    result = jm.solve(problem, target)
    assert result.converged
    np.testing.assert_allclose(result.x, 1e6 / 3, rtol=1e-3)


def test_every_status_says_what_to_try():
    assert len({status.message for status in Status}) == len(Status)
