"""The smooth default on wide matrices of unit columns, where it fits a metric."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.backend import cores
from tests import oracle

pytestmark = pytest.mark.slow

MANIFOLD = jm.Oblique(4, 40)
START = np.random.default_rng(0).standard_normal((4, 40))


def misfit(x, c, weight):
    return weight * jnp.sum(jnp.abs(x.conj().T @ x - c) ** 2)


def planted(seed=1, complex_=False):
    """A Gram matrix whose factor has rows of very different weight."""
    factor = oracle.gaussian(np.random.default_rng(seed), (4, 40), complex_)
    factor *= np.geomspace(1, 0.05, 4)[:, None]
    factor /= np.linalg.norm(factor, axis=0)
    return factor.conj().T @ factor


def fit(c, weight=1.0, **options):
    return jm.Problem(MANIFOLD, misfit, (c, weight), **options)


def gram(x):
    return np.asarray(x).conj().T @ x


@pytest.mark.parametrize("complex_", [False, True])
def test_a_planted_factor_is_found_in_far_fewer_steps(complex_):
    c, start = planted(1, complex_), oracle.gaussian(np.random.default_rng(0), (4, 40), complex_)
    default, plain = (jm.solve(fit(c), start, solver, tol=1e-8) for solver in (None, jm.GBB()))
    x = np.asarray(default.x)
    assert default.converged
    assert oracle.least_residual(x, 4 * x @ (gram(x) - c), orthogonal=False) <= 1e-8
    np.testing.assert_allclose(gram(x), c, atol=1e-7)
    assert 2 * default.steps < plain.steps


@pytest.mark.parametrize("weight", [1e-9, 1e9])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_scale_of_the_cost_does_not_matter(weight, dtype):
    scaled, unscaled = (jm.solve(fit(planted(), w), START.astype(dtype)) for w in (weight, 1.0))
    assert scaled.converged
    assert scaled.x.dtype == dtype
    assert int(scaled.steps) < 1.5 * int(unscaled.steps)
    np.testing.assert_allclose(gram(scaled.x), planted(), atol=1e-2)


def test_the_steps_stay_gbbs_for_a_cost_linear_in_the_gram_matrix():
    edges = np.triu(np.random.default_rng(0).random((40, 40)) < 0.3, 1).astype(float)
    cut = jm.Problem(MANIFOLD, lambda x: jnp.sum(x * (x @ edges)))
    default, plain = (jm.solve(cut, START, solver, max_steps=20) for solver in (None, jm.GBB()))
    assert default.steps == 20
    np.testing.assert_allclose(default.x, plain.x, atol=1e-9)


@pytest.mark.parametrize("solver", [None, jm.GBB()], ids=["unnamed", "GBB"])
@pytest.mark.parametrize("stored", [False, True])
def test_resuming_equals_running_on(solver, stored):
    problem = fit(planted())
    whole, state = (jm.solve(problem, START, max_steps=steps).state for steps in (24, 12))
    resumed = jm.solve(
        problem, None, solver, state=state.to_arrays() if stored else state, max_steps=12
    )
    assert resumed.steps == 24
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-12)


def test_a_run_resumes_on_a_problem_with_a_preconditioner():
    state = jm.solve(fit(planted()), START, max_steps=12).state
    result = jm.solve(fit(planted(), preconditioner=lambda x, v, *_: v / 2), state=state, tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(gram(result.x), planted(), atol=1e-6)


def test_a_released_sample_resumes():
    """It holds twelve steps on `fit(planted())`."""
    with np.load(Path(__file__).parents[1] / "stored/format-1/wide/default.npz") as stored:
        result = jm.solve(fit(planted()), state=stored, tol=1e-8)
    assert result.converged
    assert result.steps > 12
    np.testing.assert_allclose(gram(result.x), planted(), atol=1e-7)


def test_batches_isolate_failures():
    batch = np.stack([planted(1), np.nan * planted(1), planted(2)])
    mapped = jax.vmap(lambda c: jm.solve(fit(c), START, tol=1e-8))(batch)
    for result in mapped, jm.solve_many(fit, batch, np.stack([START] * 3), tol=1e-8):
        assert result.converged.tolist() == [True, False, True]
        np.testing.assert_allclose([gram(x) for x in result.x[::2]], batch[::2], atol=1e-7)


def test_it_may_run_on_several_cores():
    lowered = jax.jit(jm.solve).lower(fit(planted()), START)
    assert not cores._BLOCKING.search(lowered.as_text())


def test_lowers_for_accelerators():
    solve = jax.jit(lambda c, start: jm.solve(fit(c), start, tol=1e-3).x)
    with jax.enable_x64(False):
        exported = jax.export.export(solve, platforms=["cuda", "tpu"])(planted(), START)
    assert exported.out_avals[0].shape == START.shape
    assert "f64" not in exported.mlir_module()
