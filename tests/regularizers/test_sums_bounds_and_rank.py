"""`+`, `Box` and `NuclearNorm`, alone and under tangent prox steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmanifold as jm
from tests.split.models import half_distance, soft

RNG = np.random.default_rng(0)
V = 1.5 * RNG.standard_normal((6, 3))
SUMS = [
    jm.L21(0.9) + jm.L1(0.4),
    jm.L1(0.2) + jm.L1(0.3) + jm.Box(-0.5, [1, 2, np.inf]),
    sum([jm.L21(0.5), jm.NonNegative(), jm.L1(0.2)]),
    jm.Box(0.1, 1) + jm.MCP(0.5, 3),
]


@pytest.mark.parametrize("term", [*SUMS, jm.Box(None, 0.3), jm.NuclearNorm(2.5)], ids=str)
def test_no_nearby_point_beats_the_prox(term):
    x, rng = term.prox(V, 0.8), np.random.default_rng(1)
    nudges = 1e-3 * rng.standard_normal((2000, *V.shape)) * (rng.random((2000, *V.shape)) < 0.2)
    values = jax.vmap(lambda y: term.value(y) + half_distance(y, V) / 0.8)(x[None] + nudges)
    assert np.isfinite(least := term.value(x) + half_distance(x, V) / 0.8)
    assert values.min() >= least - 1e-13
    dv = rng.standard_normal(V.shape)
    difference = (term.prox(V + 1e-6 * dv, 0.8) - term.prox(V - 1e-6 * dv, 0.8)) / 2e-6
    assert_allclose(term.prox_jacobian(V, 0.8)(dv), difference, atol=1e-8)


@pytest.mark.parametrize("term", SUMS, ids=str)
def test_a_sum_finds_the_subgradient_that_its_prox_implies(term):
    x = term.prox(V, 0.8)
    assert_allclose(term._nearest_subgradient(x, (V - x) / 0.8), (V - x) / 0.8, atol=1e-14)


@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (2, 4, 4)])
def test_nuclear_derivatives_hold_at_repeated_singular_values(shape):
    rng = np.random.default_rng(2)
    v, dv = rng.standard_normal((2, *shape)) + 1j * rng.standard_normal((2, *shape))
    u, s, vh = np.linalg.svd(v, full_matrices=False)
    v = u * np.where(np.arange(s.shape[-1]) < 2, 2.0, 0) @ vh

    def shrunk(v, weight):
        u, s, vh = np.linalg.svd(v, full_matrices=False)
        return u * soft(s, weight)[..., None, :] @ vh

    x, dx = jax.jvp(lambda v, weight: jm.NuclearNorm(weight).prox(v, 1.0), (v, 0.5), (dv, 1.0))
    assert_allclose(x, shrunk(v, 0.5), atol=1e-13)
    ahead, behind = (shrunk(v + h * dv, 0.5 + h) for h in (1e-6, -1e-6))
    assert_allclose(dx, (ahead - behind) / 2e-6, atol=1e-7)


def test_what_has_no_prox_says_so_and_still_has_a_value():
    term = jm.NuclearNorm(1) + jm.Composed(jm.L1(2), lambda x, a: x - a)
    assert_allclose(term.value(V, 1.0), np.linalg.norm(V, "nuc") + 2 * np.abs(V - 1).sum())
    with pytest.raises(TypeError, match=r"NuclearNorm \+ Composed has no prox"):
        term.prox(V, 1.0)
    with pytest.raises(ValueError, match="one step for a whole matrix"):
        jm.NuclearNorm(1).prox(V, np.abs(V))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda t: jm.Box(-t, 2 * t) + jm.L1(t),
        lambda t: jm.L1(t) + jm.L21(2 * t),
        lambda t: jm.NuclearNorm(6 * t),
    ],
)
def test_prox_steps_take_them_and_differentiate(make):
    def solved(t):
        problem = jm.Problem(jm.Euclidean(6, 3), half_distance, (V,), regularizer=make(t))
        result = jm.solve(problem, np.full(V.shape, 5.0))
        assert "Multipliers" not in str(result.state)
        return jnp.append(result.x, result.value)

    def known(t):
        x = make(t).prox(V, 1.0)
        return np.append(x, half_distance(x, V) + make(t).value(x))

    found, slope = jax.jvp(solved, (0.45,), (1.0,))
    assert_allclose(found, known(0.45), atol=1e-8)
    assert_allclose(slope, (known(0.45 + 1e-6) - known(0.45 - 1e-6)) / 2e-6, atol=1e-6)


@pytest.mark.slow
def test_a_sum_has_a_joint_prox_with_the_sphere():
    term = jm.L1(0.3) + jm.NonNegative()
    problem = jm.Problem(jm.Sphere(6, 3), half_distance, (V,), regularizer=term)
    result = jm.solve(problem, np.ones(V.shape), jm.ProxSSN(), tol=1e-10)
    assert_allclose(result.x, (x := np.maximum(V - 0.3, 0)) / np.linalg.norm(x), atol=1e-9)


def test_traced_bounds_that_cross_are_a_bad_parameter():
    def status(low):
        problem = jm.Problem(jm.Euclidean(2), jnp.sum, regularizer=jm.Box(low, 1))
        return jm.solve(problem, np.zeros(2), tol=1e-8).status

    assert jax.vmap(status)(np.array([0.0, 2.0])).tolist() == [0, jm.Status.BAD_PARAMETER]


@pytest.mark.slow
def test_completion_under_the_nuclear_norm_passes_the_look_at_second_order():
    rng = np.random.default_rng(0)
    full = rng.standard_normal((20, 2)) @ rng.standard_normal((2, 15))
    seen = 1.0 * (rng.random(full.shape) < 0.6)
    term = jm.NuclearNorm(0.3)
    problem = jm.Problem(
        jm.Euclidean(20, 15), lambda x: half_distance(seen * x, seen * full), regularizer=term
    )
    result = jm.solve(problem, 0 * full, max_steps=300)
    u, s, vh = np.linalg.svd(result.x - seen * (result.x - full), full_matrices=False)
    assert result.converged
    assert_allclose(u * soft(s, 0.3) @ vh, result.x, atol=1e-8)
