"""Each model converges from an ordinary start with no options, to its known answer."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmanifold as jm
from tests.split import models

# The rest differ from these only in their data, and each compiles for seconds.
QUICK = [models.robust_subspace, models.precision_matrix, models.rank_and_spikes]


def solved(model, seed, dtype=np.float64):
    problem, start, check = model(np.random.default_rng(seed))
    start = None if start is None else start.astype(dtype)
    result = jm.solve(dataclasses.replace(problem, dtype=dtype), start, key=jax.random.key(seed))
    assert result.converged, result
    return jax.tree.map(np.asarray, result), check


@pytest.mark.parametrize(
    "model", [pytest.param(m, marks=() if m in QUICK else pytest.mark.slow) for m in models.MODELS]
)
def test_it_reaches_the_known_answer(model):
    for seed in range(2):
        result, check = solved(model, seed)
        check(result, 1e-9)
        assert result.feasibility <= 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("model", [models.spectral_clustering, models.fused_direction])
def test_in_float32(model):
    result, check = solved(model, 0, np.float32)
    assert result.x.dtype == np.float32
    check(result, 1e-4)


def test_the_graphical_lasso_in_raw_units():
    problem, start, check = models.precision_matrix(np.random.default_rng(0))
    units = np.outer(*[np.geomspace(1e-3, 1e3, len(start))] * 2)
    term = jm.L1(problem.regularizer.weight * units)
    raw = dataclasses.replace(problem, args=(problem.args[0] * units,), regularizer=term)
    result = jm.solve(raw, start, max_steps=150)
    assert result.converged
    check(dataclasses.replace(result, x=np.asarray(result.x) * units), 1e-9)
