"""The parts of the defaults' steps that have no loop, and what happens where they do not serve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxmanifold as jm
from jaxmanifold.linalg.polar import close_polar
from jaxmanifold.proximal.sweep import swept_prox
from tests import oracle


def with_squared_singular_values(squares, complex_):
    rng = np.random.default_rng(0)
    u, _, vh = np.linalg.svd(oracle.gaussian(rng, (20, len(squares)), complex_), False)
    return u * np.sqrt(squares) @ vh


@pytest.mark.usefixtures("_as_within_solve")
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("wide", [False, True])
def test_the_close_polar_factor_is_exact_or_says_that_it_is_not(dtype, wide):
    polar, reached = jax.jit(close_polar), []
    for spread in [0, 1e-9, 0.3, 0.7, 0.8, 0.9, 0.99, 1]:
        a = with_squared_singular_values(5 + 5 * spread * np.linspace(-1, 1, 6), "c" in dtype)
        a = (a.T if wide else a).astype(dtype)
        q, close = polar(a, np.ones_like(a))
        expected = linalg.polar(a.astype(complex))[0] if close else np.ones_like(a)
        np.testing.assert_allclose(q, expected, atol=10 * np.finfo(dtype).eps)
        reached.append(bool(close))
    assert all(reached[:4])
    assert not any(reached[-2:])
    assert not any(polar(a * bad, a)[1] for bad in (0, np.nan))


def test_one_sweep_is_exact_where_no_entry_is_zero():
    rng = np.random.default_rng(0)
    x, gradient = np.linalg.qr(rng.standard_normal((12, 3))).Q, rng.standard_normal((12, 3))
    sweep = swept_prox(jm.Stiefel(12, 3), jm.L1(0.0), x, x - 0.1 * gradient, jnp.float64(0.1))
    multiplier = (x.T @ gradient + gradient.T @ x) / 2
    np.testing.assert_allclose(sweep.correction, multiplier, atol=1e-13)
    np.testing.assert_allclose(sweep.point, x - 0.1 * (gradient - x @ multiplier), atol=1e-14)


def test_the_smooth_default_evaluates_once_a_step_and_only_on_the_manifold():
    seen, levels = [], np.geomspace(1, 1e4, 30)[:, None]

    def cost(x):
        jax.debug.callback(lambda x: seen.append(oracle.infeasibility(np.asarray(x))), x)
        return jnp.sum(levels * x**2)

    result = jm.solve(jm.Problem(jm.Stiefel(30, 5), cost), key=jax.random.key(0), tol=1e-7)
    jax.effects_barrier()
    assert result.value == pytest.approx(levels[:5].sum())
    assert result.stats.evaluations == result.steps + 1
    assert max(seen) < 1e-14


def residual(result, gradient, weight):
    """With the run's subgradient, checked here. A search for one takes minutes on these frames."""
    x, dual = np.asarray(result.x), result.state.to_arrays()["duals"]
    assert np.abs(dual).max() <= weight
    np.testing.assert_allclose(dual[x != 0], weight * np.sign(x[x != 0]))
    total = gradient + dual
    return np.linalg.norm(total - x @ (x.T @ total + total.T @ x) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_sweeps_serve_wide_frames(seed):
    a = oracle.standardised_gaussian(seed, 80, 60)
    problem = jm.problems.sparse_pca(a, 22, 0.1)
    assert jm.solve(problem, tol=1e-4, max_steps=100).stats.inner_iterations == 0
    result = jm.solve(problem, tol=1e-4)
    x = np.asarray(result.x)
    assert result.converged
    assert residual(result, -2 * a.T @ a @ x, 0.1) <= 1e-4


@pytest.mark.parametrize("seed", range(2))
def test_newton_takes_over_where_sweeps_cannot_find_the_multiplier(seed):
    """Sixteen modes on fifty points barely overlap. Sweeps alone stay near a residual of 1e-5."""
    problem = jm.problems.compressed_modes(50, 16, 0.1)
    start = np.linalg.qr(np.random.default_rng(seed).standard_normal((50, 16))).Q
    result = jm.solve(problem, start, tol=1e-7, max_steps=1500)
    x = np.asarray(result.x)
    assert result.converged
    assert result.stats.inner_iterations > 0
    assert residual(result, 2 * x - np.roll(x, 1, 0) - np.roll(x, -1, 0), 0.1) <= 1e-7


@pytest.mark.parametrize("shape", [(12, 4), (10, 8)])
def test_no_run_is_caught_in_a_cycle_of_sweeps(shape):
    """A sweep can overshoot a kink at every other step. About one such problem in fifty does."""
    rng = np.random.default_rng(1)
    noise, starts = (rng.standard_normal((300, shape[0], size)) for size in shape)
    levels = np.linspace(1, 2, shape[1])[None] / (2 * shape[0] ** 0.5)

    def make(datum):
        a, weight = datum
        cost = lambda x: jnp.sum(x * (a @ x) * levels)  # noqa: E731
        return jm.Problem(jm.Stiefel(*shape), cost, regularizer=jm.L1(weight))

    data = noise + noise.mT, np.tile([0.3, 0.6, 1.0], 100)
    assert jm.solve_many(make, data, starts, tol=1e-7, max_steps=1000).converged.all()


def test_a_subclass_keeps_its_own_retraction():
    calls = []

    class Counting(jm.Stiefel):
        def retract(self, x, v):
            jax.debug.callback(lambda: calls.append(None))
            return super().retract(x, v)

    problem = jm.Problem(Counting(6, 2), lambda x: jnp.sum(np.arange(6.0)[:, None] * x**2))
    result = jm.solve(problem, key=jax.random.key(0), tol=1e-8)
    jax.effects_barrier()
    assert result.value == pytest.approx(1)
    assert len(calls) >= result.steps


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_sweeps_that_keep_up_are_left_to_it(seed):
    """With a few strong components the multiplier moves as much as the point does."""
    rng = np.random.default_rng(seed)
    mixing = rng.standard_normal((40, 40)) / np.arange(1, 41) ** 0.7
    a = mixing @ rng.standard_normal((40, 400))
    a /= np.linalg.norm(a, axis=0)
    result = jm.solve(jm.problems.sparse_pca(a, 10, 1.0), tol=1e-3)
    assert result.converged
    assert residual(result, -2 * a.T @ a @ np.asarray(result.x), 1.0) <= 1e-3
    assert result.stats.inner_iterations == 0
