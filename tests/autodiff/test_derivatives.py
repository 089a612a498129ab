"""Derivatives through `solve`: right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from tests import oracle

V = np.array([3, 2, 1, 0.2, 0.1, 0.1, 0, 0, -0.1, -0.3])
U = np.ones(10) / 10**0.5
TOL = 1e-9  # A number compiles sooner than None.


def linear(x, v):
    return -v @ x


def shrink(weight, v=V, tol=TOL, **options):
    problem = jm.Problem(jm.Sphere(10), linear, (v,), regularizer=jm.L1(weight))
    return jm.solve(problem, U, tol=tol, **options)


def closed_form(weight, v=V):
    shrunk = jnp.sign(v) * jnp.maximum(jnp.abs(v) - weight, 0)
    return shrunk / jnp.linalg.norm(shrunk), -jnp.linalg.norm(shrunk)


def central_difference(function, step=1e-4):
    """Of fourth order, at 0."""
    near, far = (function(h) - function(-h) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_closed_form_in_the_weight(mode):
    shrunk = np.sign(V) * np.maximum(np.abs(V) - 0.5, 0)
    x = shrunk / np.linalg.norm(shrunk)
    dx, dvalue = mode(lambda weight: ((r := shrink(weight, tol=None)).x, r.value))(0.5)
    assert dvalue == pytest.approx(np.abs(x).sum(), abs=1e-8)
    expected = -(np.sign(x) - x * np.abs(x).sum()) / np.linalg.norm(shrunk)
    np.testing.assert_allclose(dx, expected, atol=1e-8)


@pytest.mark.slow
def test_second_derivatives():
    def composite(answer):
        return jax.jit(jax.hessian(lambda w: jnp.append(*answer(w[0], V + w[1] * U))))

    def solved(weight, v):
        result = shrink(weight, v)
        return result.x, result.value

    at = jnp.array([0.5, 0.1])
    np.testing.assert_allclose(composite(solved)(at), composite(closed_form)(at), atol=1e-7)

    def smooth(t):
        return jm.solve(jm.Problem(jm.Sphere(10), linear, (V + t * U,)), U, tol=TOL).x

    expected = jax.jit(jax.hessian(lambda t: closed_form(0.0, V + t * U)[0]))(0.3)
    np.testing.assert_allclose(jax.jit(jax.hessian(smooth))(0.3), expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.vmap(jax.grad(f)),
        lambda f: jax.vmap(jax.grad(jax.jit(f))),
        lambda f: jax.jit(jax.grad(lambda ws: jax.vmap(f)(ws).sum())),
        lambda f: lambda ws: jax.jvp(jax.jit(jax.vmap(f)), (ws,), (jnp.ones(2),))[1],
    ],
)
def test_closed_over_values_under_nested_transformations(transform):
    def loss(t):
        index = jnp.argmax(V * t)

        def cost(x):
            return -jnp.asarray(V).at[index].add(t) @ x

        return jm.solve(jm.Problem(jm.Sphere(10), cost), U, tol=TOL).x[1]

    def exact(t):
        return closed_form(0.0, jnp.asarray(V).at[0].add(t))[0][1]

    at = jnp.array([0.5, 2.0])
    expected = jax.jit(jax.vmap(jax.grad(exact)))(at)
    np.testing.assert_allclose(transform(loss)(at), expected, atol=1e-8)


def test_a_users_term_that_closes_over_the_edge_of_its_domain():
    def answer(bound):
        class Box(jm.Regularizer):
            def value(self, x):
                return jnp.where(jnp.all(jnp.abs(x) <= bound), 0.0, jnp.inf)

            def prox(self, v, step):
                return jnp.clip(v, -bound, bound)

        problem = jm.Problem(jm.Euclidean(10), lambda x: jnp.sum((x - V) ** 2), regularizer=Box())
        result = jm.solve(problem, U, tol=TOL)
        return result.x, result.value

    dx, dvalue = jax.jit(jax.jacrev(answer))(0.5)
    np.testing.assert_allclose(dx, V > 0.5, atol=1e-8)
    assert dvalue == pytest.approx(-2 * np.sum(np.maximum(V - 0.5, 0)), abs=1e-7)


def _hermitian(rng, n, complex_):
    a = oracle.gaussian(rng, (n, n), complex_)
    return (a + a.conj().T) / 2


def _trace(x, a):
    return jnp.real(jnp.vdot(x, a @ x))


def _stiefel(rng, complex_, term=None, manifold=None):
    a, z = (_hermitian(rng, 8, complex_) for _ in range(2))
    b = 2 * oracle.gaussian(rng, (8, 3), complex_)

    def problem(t):
        return jm.Problem(
            manifold or jm.Stiefel(8, 3),
            lambda x, a: _trace(x, a) - jnp.real(jnp.vdot(b, x)),
            (a + t * z,),
            regularizer=term and term(1 + t),
        )

    return problem, lambda x: x


def _subspace(manifold, term=None):
    def make(rng, complex_):
        a, z = (_hermitian(rng, 8, complex_) for _ in range(2))

        def problem(t):
            return jm.Problem(manifold, _trace, (a + t * z,), regularizer=term and term(2 + t))

        return problem, lambda x: x @ x.conj().T

    return make


def _generalized(rng, complex_):
    z = _hermitian(rng, 8, complex_)
    b = np.diag(np.arange(1.0, 9)) + 0.1 * _hermitian(rng, 8, complex_)
    inner = _stiefel(rng, complex_)[0](0.0)
    return (
        lambda t: jm.Problem(jm.GeneralizedStiefel(8, 3, b + t * z), inner.cost, inner.args),
        lambda x: x,
    )


def _spd(rng, complex_):
    a, b, z = (_hermitian(rng, 3, complex_) for _ in range(3))

    def cost(x, a):
        return jnp.real(
            jnp.trace(x @ a @ a + x) + jnp.trace(jnp.linalg.solve(x, b @ b + np.eye(3)))
        )

    return lambda t: jm.Problem(jm.SPD(3), cost, (a + t * z,)), lambda x: x


def _product(rng, complex_, terms=lambda weight: None):
    b, z = oracle.gaussian(rng, (5, 2), complex_), oracle.gaussian(rng, (5, 2), complex_)
    manifold = jm.Product({"frame": jm.Stiefel(5, 2), "scale": jm.Euclidean(1, 2)})

    def cost(x, b):
        misfit = x["frame"] * (2 + x["scale"]) - b
        return jnp.sum(jnp.abs(misfit) ** 2) + jnp.sum(jnp.abs(x["scale"]) ** 2)

    return (
        lambda t: jm.Problem(manifold, cost, (b + t * z,), regularizer=terms(1 + t)),
        lambda x: x["frame"] + x["scale"],
    )


def _fixed_rank(rng, complex_):
    b, z = (oracle.gaussian(rng, (6, 4), complex_) for _ in range(2))

    def cost(x, b):
        return jnp.sum(jnp.abs(x.dense() - b) ** 2)

    return lambda t: jm.Problem(jm.FixedRank(6, 4, 2), cost, (b + t * z,)), lambda x: x.dense()


FAMILIES = {
    "Stiefel": _stiefel,
    "Stiefel with a symmetry": _subspace(jm.Stiefel(8, 3)),
    "Grassmann": _subspace(jm.Grassmann(8, 3)),
    "GeneralizedStiefel": _generalized,
    "SPD": _spd,
    "Product": _product,
    "FixedRank": _fixed_rank,
    "L1": lambda *given: _stiefel(*given, jm.L1),
    "L21 with a symmetry": _subspace(jm.Stiefel(8, 3), jm.L21),
    "MCP": lambda *given: _stiefel(*given, lambda w: jm.MCP(w, 1.0), jm.Oblique(8, 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("family", FAMILIES)
def test_forward_and_reverse_match_finite_differences(family, complex_):
    rng = np.random.default_rng(1)
    problem, view = FAMILIES[family](rng, complex_)
    start = problem(0.0).manifold.random_point(jax.random.key(0), complex if complex_ else float)

    def outputs(t, start):
        result = jm.solve(problem(t), start, tol=1e-11)
        seen = view(result.x).ravel()
        return jnp.concatenate([seen.real, seen.imag, result.value[None]]), result

    @jax.jit
    def linearised(t, start):
        values, pushforward, result = jax.linearize(lambda t: outputs(t, start), t, has_aux=True)
        weights = jnp.cos(jnp.arange(values.size))
        reverse = jax.linear_transpose(pushforward, t)(weights)[0]
        return values, pushforward(1.0), reverse, weights, result

    *_, result = linearised(0.0, start)
    _, forward, reverse, weights, result = linearised(0.0, result.x)
    assert result.converged
    expected = central_difference(lambda t: linearised(t, result.x)[0])
    assert np.linalg.norm(forward - expected) <= 1e-5 * np.linalg.norm(expected)
    assert reverse == pytest.approx(float(weights @ expected), rel=1e-5)


def top_two(a):
    start = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 2)))[0]
    return jm.solve(jm.Problem(jm.Stiefel(4, 2), _trace, (-a,)), start, tol=TOL).x


def test_projector_of_repeated_eigenvalues():
    z = _hermitian(np.random.default_rng(0), 4, False)

    @jax.jit
    def moved(spectrum, z):
        x, dx = jax.jvp(top_two, (jnp.diag(spectrum),), (z,))
        return dx @ x.T + x @ dx.T, x.T @ dx

    expected = np.zeros((4, 4))
    expected[:2, 2:] = z[:2, 2:] / np.array([2, 3])
    projector, rotation = moved(np.array([3.0, 3, 1, 0]), z)
    np.testing.assert_allclose(projector, expected + expected.T, atol=1e-7)
    # The shortest derivative does not turn the basis.
    np.testing.assert_allclose(rotation, 0, atol=1e-7)
    assert np.isnan(moved(np.array([3.0, 1, 1, 0]), z)[0]).all()
    # Scaling moves nothing, so its right-hand side is all rounding.
    spectrum = np.array([3.0, 2, 1, 0])
    np.testing.assert_allclose(moved(spectrum, np.diag(spectrum))[0], 0, atol=1e-7)


@pytest.mark.slow
def test_a_failed_solve_gives_nan_unless_it_is_masked():
    def loss(weight, v, budget):
        result = shrink(weight, v, max_steps=budget)
        return result.x[0] + result.value

    folds = jax.vmap(loss, in_axes=(None, 0, 0))
    data, budgets = np.stack([V, V, V * np.nan]), np.array([1000, 1, 1000])
    pull = jax.jit(lambda mask: jax.vjp(lambda w: folds(w, data, budgets), 0.5)[1](mask)[0])
    expected = jax.jit(jax.grad(lambda w: closed_form(w)[0][0] + closed_form(w)[1]))(0.5)
    assert pull(np.array([1.0, 0, 0])) == pytest.approx(float(expected), abs=1e-8)
    assert np.isnan(pull(np.array([1.0, 1, 0])))
    assert np.isnan(pull(np.array([1.0, 0, 1])))
    forward = jax.jit(jax.jacfwd(folds))(0.5, data, budgets)
    assert np.isnan(forward).tolist() == [False, True, True]


def test_other_fields_and_the_start_have_zero_derivatives():
    def figures(v, start):
        result = jm.solve(jm.Problem(jm.Sphere(10), linear, (v,)), start, tol=TOL, history=2)
        return result.x[0], result.stationarity + result.feasibility + result.history.value.sum()

    (_, in_start), others = jax.jacrev(figures, argnums=(0, 1))(V, U)
    assert not np.any([in_start, *others])


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def bytes_needed(budget):
        gradient = jax.jit(jax.grad(lambda w: shrink(w, max_steps=budget).x[0]))
        return gradient.lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert bytes_needed(10**8) == bytes_needed(10)


@pytest.mark.slow
def test_sparse_pca_in_float32_and_on_accelerators():
    a = oracle.standardised_gaussian(0, 20, 60)

    def loss(weight, a):
        return jnp.sum(jm.solve(jm.problems.sparse_pca(a, 3, weight)).x ** 4)

    expected = central_difference(lambda t: loss(0.5 + t, a), 1e-5)
    with jax.enable_x64(False):
        gradient, single = jax.jit(jax.grad(loss)), a.astype(np.float32)
        assert gradient(0.5, single) == pytest.approx(float(expected), rel=1e-2)
        for platform in ("cuda", "tpu"):
            text = jax.export.export(gradient, platforms=[platform])(0.5, single).mlir_module()
            assert "callback" not in text
            assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot" in line)


def test_a_steep_cost_in_float32():
    def minimiser(b):
        problem = jm.Problem(jm.Euclidean(), lambda x: 1e8 * (x - b) ** 2)
        return jm.solve(problem, np.float32(0), tol=100.0).x

    assert jax.grad(minimiser)(np.float32(2)) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        (jax.grad, jax.grad),
        pytest.param(jax.grad, jax.jacfwd, marks=pytest.mark.slow),
        pytest.param(jax.jacfwd, jax.jacfwd, marks=pytest.mark.slow),
    ],
)
def test_second_derivatives_in_every_order(outer, inner):
    def first_entry(t):
        problem = jm.Problem(jm.Sphere(2), lambda x: -x[0] - t * x[1])
        return jm.solve(problem, np.ones(2), tol=1e-12).x[0]

    found = jax.jit(outer(inner(first_entry)))(0.3)
    assert found == pytest.approx((2 * 0.3**2 - 1) / (1 + 0.3**2) ** 2.5, abs=1e-9)


def test_a_system_that_takes_many_times_its_dimension_in_steps():
    rng = np.random.default_rng(0)
    axes, shift = np.linalg.qr(rng.standard_normal((120, 120)))[0], rng.standard_normal(120)
    a = axes * np.geomspace(1e-8, 1, 120) @ axes.T

    def minimiser(centre):
        problem = jm.Problem(jm.Euclidean(120), lambda x: (x - centre) @ a @ (x - centre))
        return jm.solve(problem, 1 + 1e-11 * shift, tol=1e-9).x

    np.testing.assert_allclose(jax.jvp(minimiser, (np.ones(120),), (shift,))[1], shift, atol=1e-3)
