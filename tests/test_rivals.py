"""Each rival of the papers reaches an answer that is known without it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from bench import checker, instances
from bench.molecules import SYSTEMS
from bench.rivals.gpower import Component, GPower
from bench.rivals.penalties import PCAL, PenCF, PenCPG
from bench.rivals.rpg import ARPG, RPG, riemannian_prox
from bench.rivals.scf import SCF
from bench.rivals.soc import SOC
from jaxmanifold.objective import Objective


def solved(problem, solver, tol, x0=None):
    result = jm.solve(problem, x0, solver, tol=tol, max_steps=20_000)
    assert result.converged
    return result


def gaussian(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.slow
def test_soc_finds_the_minimum_of_an_independent_code():
    instance = instances.sparse_pca(0, 40, 3000, 4, 2.0)
    result = solved(jm.problems.sparse_pca(*instance.arguments), SOC(instance.arguments[0]), 1e-3)
    assert result.value == pytest.approx(-68.2025377, abs=1e-4)
    assert checker.judge([instance], [np.asarray(result.x)]).passed


@pytest.mark.parametrize("penalty", ["ℓ₁", "ℓ₀"])
def test_gpower_finds_the_best_direction_of_a_search_around_the_circle(penalty):
    component = Component(np.diag([2.0, 1]) @ gaussian(2, 30), penalty, 0.3)
    angles = np.linspace(0, np.pi, 200_000)
    sizes = np.abs(np.column_stack([np.cos(angles), np.sin(angles)]) @ component.a)
    threshold = 0.3 * np.hypot(*component.a).max()
    gains = (sizes - threshold) ** 2 if penalty == "ℓ₁" else sizes**2 - threshold**2
    totals = np.sum(gains, axis=1, where=sizes > threshold)
    result = solved(component.problem, GPower(), 1e-9)
    assert -result.value == pytest.approx(totals.max(), rel=1e-8)

    kept, loading = sizes[totals.argmax()] > threshold, component.loading(np.asarray(result.x))
    np.testing.assert_array_equal(loading != 0, kept)
    assert abs(loading[kept] @ np.linalg.svd(component.a[:, kept])[2][0]) == pytest.approx(1)
    np.testing.assert_allclose(component.deflated(loading).a @ loading, 0, atol=1e-14)


def quadratic(x, a, b):
    return jnp.sum(x * (a @ x / 2 - b))


def test_the_riemannian_prox_is_the_least_point_of_a_search_along_the_circle():
    x, pull, step = np.array([0.6, 0.8]), np.array([1.5, -0.2]), 0.5
    problem = jm.Problem(jm.Sphere(2), quadratic, (np.zeros((2, 2)), pull), regularizer=jm.L1(0.2))
    objective = Objective.of(problem)
    prox = riemannian_prox(objective, objective.evaluate(jnp.array(x)), jnp.array(step), True)
    angles, tangent = np.linspace(-1.5, 1.5, 100_001), np.array([-0.8, 0.6])
    points = np.outer(np.cos(angles), x) + np.outer(np.sin(angles), tangent)
    model = -(pull @ tangent) * angles + angles**2 / (2 * step) + 0.2 * np.abs(points).sum(axis=1)
    np.testing.assert_allclose(prox.point, points[model.argmin()], atol=5e-4)


def test_rpg_reaches_a_planted_sparse_minimum_and_momentum_gets_there_sooner():
    # b makes `planted` minimise a convex function over all matrices, so on the manifold too.
    planted = gaussian(20, 2) * (np.arange(20) % 3 > 0)[:, None]
    planted /= np.linalg.norm(planted, axis=0)
    a = np.diag(np.geomspace(1, 300, 20))
    args = a, a @ planted + 0.1 * np.sign(planted)
    problem = jm.Problem(jm.Oblique(20, 2), quadratic, args, regularizer=jm.L1(0.1))
    plain, fast = (solved(problem, solver, 1e-8, planted + 0.1) for solver in (RPG(), ARPG()))
    for result in (plain, fast):
        np.testing.assert_allclose(result.x, planted, atol=1e-7)
        np.testing.assert_array_equal(result.x == 0, planted == 0)
    assert 3 * fast.steps < plain.steps


@pytest.mark.parametrize("solver", [PenCF(), PCAL()], ids=["PenCF", "PCAL"])
def test_a_penalty_method_finds_the_leading_eigenspace(solver):
    data = gaussian(60, 30)
    a = -data.T @ data
    result = solved(jm.Problem(jm.Stiefel(30, 3), quadratic, (a, 0.0)), solver, 1e-8, np.eye(30, 3))
    assert result.value == pytest.approx(np.linalg.eigvalsh(a)[:3].sum() / 2, rel=1e-12)
    assert result.feasibility < 1e-14


def test_pencpg_selects_the_strongest_of_uncorrelated_features():
    # The objective is concave in the rows' squared norms, so each ends at 0 or 1.
    problem = jm.problems.row_sparse_pca(np.diag(np.linspace(3, 1, 9)), 2, 0.5)
    result = solved(problem, PenCPG(), 1e-8, np.eye(9, 2) + 0.2 * gaussian(9, 2))
    assert result.value == pytest.approx(-(3**2) - 2.75**2 + 2 * 0.5, abs=1e-8)
    assert not np.any(result.x[2:])


@pytest.mark.parametrize(
    ("solver", "build"),
    [(PCAL(), jm.problems.row_sparse_pca), (PenCPG(), jm.problems.sparse_pca)],
    ids=["PCAL", "PenCPG"],
)
def test_a_penalty_method_refuses_a_term_that_it_was_not_made_for(solver, build):
    with pytest.raises(ValueError, match="L21"):
        jm.solve(build(np.diag(np.linspace(3, 1, 9)), 2, 0.5), solver=solver)


@pytest.mark.slow
def test_scf_reaches_the_energy_of_eminus_in_few_steps():
    problem = jm.problems.kohn_sham(*SYSTEMS["Si2"].arguments)
    result = solved(problem, SCF(*problem.args), 1e-7)
    assert result.value == pytest.approx(SYSTEMS["Si2"].energy, abs=1e-9)
    assert result.steps < 20
