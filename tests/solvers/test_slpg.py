"""SLPG on the problems for which its multiplier has a closed form, and on several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from bench.molecules import SYSTEMS
from jaxmanifold.objective import Objective
from jaxmanifold.solvers.base import Context
from tests import oracle

pytestmark = pytest.mark.slow


def rayleigh(x, a):
    return jnp.real(jnp.vdot(x, a @ x))


def test_complex_eigenvectors_at_any_scale():
    rng = np.random.default_rng(0)
    a, start = oracle.gaussian(rng, (40, 40), True), oracle.gaussian(rng, (40, 5), True)
    values, vectors = np.linalg.eigh(a + a.conj().T)
    for scale in (1e-8, 1.0, 1e12):
        problem = jm.Problem(jm.Stiefel(40, 5), rayleigh, (scale * (a + a.conj().T),))
        result = jm.solve(problem, start, jm.SLPG())
        assert result.converged
        assert result.stats.inner_iterations == 0
        assert result.value / scale == pytest.approx(values[:5].sum(), abs=1e-11)
        assert np.linalg.norm(vectors[:, 5:].conj().T @ result.x) < 1e-7
        assert oracle.infeasibility(result.x) < 1e-14


def test_kohn_sham():
    result = jm.solve(jm.problems.kohn_sham(*SYSTEMS["Si2"].arguments), solver=jm.SLPG(), tol=1e-7)
    assert result.converged
    assert result.value == pytest.approx(SYSTEMS["Si2"].energy, abs=1e-9)


@pytest.mark.parametrize("multiplier", ["explicit", "fixed_point"])
def test_row_sparse_pca(multiplier):
    samples = np.random.default_rng(0).standard_normal((200, 1000))
    a = samples / np.linalg.norm(samples, 2)
    problem = jm.problems.row_sparse_pca(a, 4, 0.06)
    result = jm.solve(problem, solver=jm.SLPG(multiplier=multiplier), tol=1e-8)
    x = np.asarray(result.x)
    assert result.converged
    assert (result.stats.inner_iterations == 0) == (multiplier == "explicit")
    assert 0.1 < np.mean(np.all(x == 0, axis=1)) < 0.99
    assert oracle.least_residual(x, -2 * a.T @ (a @ x), 0.06, rows=True) <= 1e-8


def test_iterates_stay_near_the_manifold_without_being_put_on_it():
    # On this problem and start, unchecked Barzilai-Borwein steps can leave for infinity.
    problem, solver = jm.problems.compressed_modes(256, 4, 0.1), jm.SLPG()
    start = np.linalg.qr(np.random.default_rng(0).standard_normal((256, 4)))[0]
    context = Context(jnp.asarray(0.0), jnp.asarray(60.0), jnp.bool_(True))
    objective = Objective.of(problem)
    state = solver._init(objective, objective.evaluate(start), context)
    step = jax.jit(lambda state: solver._step(objective, state, context))
    violations = []
    for _ in range(600):
        state = step(state)
        violations.append(oracle.infeasibility(state.base.x))
    assert 1e-3 < max(violations) < 0.25
    assert violations[-1] < 1e-6
    assert state.residual < 0.1
