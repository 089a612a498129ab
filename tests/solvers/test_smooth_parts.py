"""The parts that the smooth solvers are built from, against dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.solvers.parts.backtracking import Trial
from jaxmanifold.solvers.parts.secant_memory import SecantMemory
from jaxmanifold.solvers.parts.wolfe import wolfe_search

RNG = np.random.default_rng(0)
ROOT, RHS, WEIGHTS = RNG.standard_normal((6, 9)), RNG.standard_normal(6), RNG.uniform(0.5, 2, 6)
A = ROOT @ ROOT.T


@jax.jit
def krylov(a, radius):
    return conjugate_gradient(
        lambda v: a @ v,
        jnp.asarray(RHS),
        tolerance=1e-12,
        max_steps=20,
        precondition=lambda v: WEIGHTS * v,
        radius=radius,
    )


def test_cg_solves_or_stops_where_it_is_blocked():
    exact = np.linalg.solve(A, RHS)
    np.testing.assert_allclose(krylov(A, np.inf).solution, exact, atol=1e-10)

    radius = 0.9 * np.sum(exact**2 / WEIGHTS) ** 0.5
    end = krylov(A, radius)
    assert end.blocked
    assert 0 < end.solution_square < radius**2
    np.testing.assert_allclose(end.solution_square, np.sum(end.solution**2 / WEIGHTS))
    np.testing.assert_allclose(end.cross, np.sum(end.solution * end.direction / WEIGHTS))

    indefinite = A - 1.5 * np.linalg.eigvalsh(A)[0] * np.eye(6)
    end = krylov(indefinite, np.inf)
    assert end.blocked
    assert end.direction @ indefinite @ end.direction < 0


def test_secant_memory_is_bfgs_on_the_newest_pairs():
    steps = np.random.default_rng(1).standard_normal((5, 6))
    memory, inverse = SecantMemory.empty(3, RHS), np.diag(WEIGHTS)
    for s in steps:
        memory = memory.add(s, A @ s, 1 / (s @ A @ s))
    for s in steps[-3:]:
        v = np.eye(6) - np.outer(A @ s, s) / (s @ A @ s)
        inverse = v.T @ inverse @ v + np.outer(s, s) / (s @ A @ s)
    np.testing.assert_allclose(memory.apply(RHS, lambda v: WEIGHTS * v, tree.inner), inverse @ RHS)


@pytest.mark.parametrize("length", [1e-4, 0.3, 1.9, 1e3])
def test_wolfe_search_finds_a_flat_step_from_either_side(length):
    # −t − log(2 − t) is least at 1, and not finite from 2 on.
    def attempt(t):
        return Trial(t, -t - jnp.log(2 - t), 1 / (2 - t) - 1)

    origin = attempt(jnp.zeros(()))
    search = wolfe_search(
        attempt, origin, length, longest=jnp.inf, flatness=0.1, noise=1e-14, active=True
    )
    t = search.trial.point
    assert t == search.length
    assert abs(1 / (2 - t) - 1) <= 0.05
