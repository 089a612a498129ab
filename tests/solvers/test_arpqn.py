"""ARPQN's metric and retractions, and ARPN's rate."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.solvers.composite.row_metric import RowMetric
from jaxmanifold.solvers.composite.secant_hessian import SecantHessian
from tests import oracle


@pytest.mark.parametrize("pairs", [2, 5])
@pytest.mark.usefixtures("_as_within_solve")
def test_diagonal_equals_that_of_the_dense_damped_update(pairs):
    rng, base = np.random.default_rng(0), 1.7
    metric, damped = RowMetric.empty(jnp.zeros((7, 2), complex), 3), []
    for index in range(pairs):
        s = oracle.gaussian(rng, (7, 2), True)
        y = (-1) ** index * 2 * s + oracle.gaussian(rng, (7, 2), True)
        metric = metric.remember(s, y, base)
        sbs, sy = base * np.vdot(s, s).real, np.vdot(s, y).real
        beta = 0.75 * sbs / (sbs - sy) if sy < 0.25 * sbs else 1
        damped.append((s, beta * y + (1 - beta) * base * s))
    b = base * np.eye(7)
    for s, y in damped[-3:]:
        bs = b @ s
        b = b - bs @ bs.conj().T / np.vdot(s, bs).real + y @ y.conj().T / np.vdot(s, y).real
    found = jax.jit(RowMetric.diagonal)(metric, jnp.asarray(base), s)
    np.testing.assert_allclose(found, np.diag(b).real[:, None], rtol=1e-12, strict=True)


@pytest.mark.parametrize("memory", [3, 8])
@pytest.mark.usefixtures("_as_within_solve")
def test_secant_hessian_equals_the_dense_damped_update(memory):
    def real(v):
        return np.append(v.real, v.imag)

    def dense(pairs):
        b = np.eye(12)
        for s, y in pairs[-memory:]:
            b = b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(y, y) / (s @ y)
        return b

    rng, damped = np.random.default_rng(0), []
    pairs = SecantHessian.empty(jnp.zeros((3, 2), complex), memory)
    times, remember = jax.jit(lambda pairs, v: pairs.operator()(v)), jax.jit(SecantHessian.remember)
    for index in range(6):
        move, noise, probe = oracle.gaussian(rng, (3, 3, 2), True)
        change = (-1) ** index * 2 * move + noise
        pairs = remember(pairs, move, change, times(pairs, move))
        s, y, bs = real(move), real(change), dense(damped) @ real(move)
        kept = 0.8 * (s @ bs) / (s @ bs - s @ y) if s @ y < 0.2 * s @ bs else 1
        damped.append((s, kept * y + (1 - kept) * bs))
        np.testing.assert_allclose(real(times(pairs, probe)), dense(damped) @ real(probe))


@pytest.mark.slow
def test_retractions_take_other_paths_to_a_minimum():
    a = oracle.standardised_gaussian(0, 10, 30)
    pca = jm.problems.row_sparse_pca(a, 3, 2.5)
    early = []
    for retraction in ("qr", "cayley"):
        manifold = jm.Stiefel(30, 3, retraction=retraction)
        problem = jm.Problem(manifold, pca.cost, pca.args, regularizer=pca.regularizer)
        early.append(jm.solve(problem, pca.start, jm.ARPQN(), max_steps=3).x)
        result = jm.solve(problem, pca.start, jm.ARPQN(), tol=1e-8)
        x = np.asarray(result.x)
        assert result.converged
        assert np.any(np.all(x == 0, axis=1))
        assert oracle.least_residual(x, -2 * a.T @ a @ x, 2.5, rows=True) <= 1e-8
    assert np.linalg.norm(early[0] - early[1]) > 1e-6


def pulled(x, pull, stiffness):
    return jnp.sum(stiffness * x**2 + x**4 - pull * x)


def planted():
    """A problem with a known sparse minimum, where λ_min(Hess f) > 5·L_h·M₂ as the theorem asks."""
    rng, weight = np.random.default_rng(0), 0.05
    answer = np.zeros((8, 2))
    answer[:4] = np.linalg.qr(rng.standard_normal((4, 2)))[0]
    stiffness = np.geomspace(1, 100, 16).reshape(2, 8).T
    subgradient = weight * np.where(answer == 0, rng.uniform(-0.5, 0.5, (8, 2)), np.sign(answer))
    pull = 2 * stiffness * answer + 4 * answer**3 + subgradient
    # Hess f is at least 2 − ‖subgradient‖ ≥ 1.8, and 5·L_h·M₂ = 5·0.2·½.
    problem = jm.Problem(jm.Stiefel(8, 2), pulled, (pull, stiffness), regularizer=jm.L1(weight))
    return problem, answer, answer + 0.2 * rng.standard_normal((8, 2))


def errors_of(solver, **changes):
    problem, answer, start = planted()
    problem = dataclasses.replace(problem, **changes)
    errors = []
    for steps in range(1, 40):
        x = jm.solve(problem, start, solver, tol=0.0, max_steps=steps).x
        errors.append(np.linalg.norm(x - answer))
        if errors[-1] < 1e-12:
            break
    return np.array(errors)


def test_arpn_converges_superlinearly():
    errors = errors_of(jm.ARPN(convexity=1.5 * 0.05 * 4))
    ratios = errors[1:] / errors[:-1]
    assert errors[-1] < 1e-12
    assert np.all(ratios[-4:-1] < 0.6 * ratios[-5:-2])
    assert ratios[-2] < 0.01


@pytest.mark.slow
def test_arpn_with_bfgs_converges_superlinearly_without_the_hessian():
    errors = errors_of(jm.ARPN(hessian="bfgs"), hessian=lambda x, v, *_: jnp.nan * v)
    assert errors[-1] < 1e-12
    # Single steps of BFGS are uneven, so the rate is the mean over each third of the run.
    logs = np.array_split(np.diff(np.log(errors)), 3)
    early, middle, late = (np.exp(part.mean()) for part in logs)
    assert late < middle / 4 < early / 4
    assert late < 0.1


def test_convexity_above_the_hessian_leaves_a_linear_rate():
    errors = errors_of(jm.ARPN(convexity=5.0))
    assert errors[-1] < 0.1 * errors[0]
    assert np.all(errors[-10:] / errors[-11:-1] > 0.1)


@pytest.mark.slow
def test_manpqn_settles_from_a_rough_start():
    start = np.random.default_rng([0, 1]).standard_normal((128, 10))
    problem = jm.problems.compressed_modes(128, 10, 0.1)
    result = jm.solve(problem, start, jm.ARPQN(adaptive=False), tol=3.6e-3)
    assert result.converged
    assert result.value == pytest.approx(4.8144176559, abs=1e-3)
