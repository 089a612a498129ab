"""Regularizers on a Product, leaf by leaf."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.objective import Objective
from jaxmanifold.placement import factors_and_terms
from jaxmanifold.proximal.packed import Layout, packed
from tests import oracle

RNG = np.random.default_rng(0)
NESTED = jm.Product(
    {
        "a": jm.Sphere(6),
        "b": jm.Product((jm.Euclidean(2, 3), jm.Oblique(4, 2))),
        "c": jm.Euclidean(),
    }
)
TARGET = {
    "a": oracle.gaussian(RNG, 6, True),
    "b": (RNG.standard_normal((2, 3)), np.array([[1.0, -2], [-1, 3], [2, 4], [-3, -1]])),
    "c": np.array(0.3),
}


def soft(v, threshold):
    return v * np.maximum(1 - threshold / np.abs(v), 0)


def distance(x, target):
    gaps = jax.tree.map(jnp.subtract, x, target)
    return sum(jnp.sum(jnp.real(gap * jnp.conj(gap))) for gap in jax.tree.leaves(gaps)) / 2


@pytest.mark.parametrize(
    "solver", [None, pytest.param(jm.ProxSSN(), marks=pytest.mark.slow)], ids=["default", "ProxSSN"]
)
def test_each_leaf_gets_its_own_term(solver):
    terms = {"a": jm.L1(0.8), "b": (jm.MCP(0.5, 3), jm.NonNegative()), "c": None}
    problem = jm.Problem(NESTED, distance, (TARGET,), regularizer=terms)
    result = jm.solve(problem, TARGET, solver, tol=1e-10)
    a, (flat, columns) = soft(TARGET["a"], 0.8), TARGET["b"]
    firm, columns = np.where(abs(flat) > 1.5, flat, 1.5 * soft(flat, 0.5)), np.maximum(columns, 0)
    expected = {
        "a": a / np.linalg.norm(a),
        "b": (firm, columns / np.linalg.norm(columns, axis=0)),
        "c": TARGET["c"],
    }
    assert result.converged
    assert jax.tree.structure(result.x) == jax.tree.structure(expected)
    for found, wanted in zip(jax.tree.leaves(result.x), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9, strict=True)
        np.testing.assert_array_equal(found == 0, wanted == 0)


def factorisation(x, data):
    return jnp.sum((x[0] @ x[1] - data) ** 2) / 2


def test_coupled_factors_with_a_frame_among_them():
    data = RNG.standard_normal((8, 5))
    manifold = jm.Product((jm.Stiefel(8, 2), jm.Euclidean(2, 5)))
    problem = jm.Problem(manifold, factorisation, (data,), regularizer=(jm.L1(0.7), None))
    start = (data[:, :2], data[:2])
    part = jm.solve(problem, start, tol=1e-9, max_steps=3)
    result = jm.solve(problem, state=part.state, tol=1e-9)
    q, r = map(np.asarray, result.x)
    assert result.converged
    assert np.any(q == 0)
    assert oracle.least_residual(q, (q @ r - data) @ r.T, 0.7) <= 1e-9
    np.testing.assert_allclose(r, q.T @ data, atol=2e-9)
    assert result.value == pytest.approx(float(factorisation((q, r), data)) + 0.7 * abs(q).sum())
    assert jm.stationarity(problem, result.x) <= 1e-9 < jm.stationarity(problem, part.x)
    with pytest.raises(ValueError, match=r"ProxSSN .*Stiefel"):
        jm.solve(problem, start, jm.ProxSSN())


@pytest.mark.usefixtures("_as_within_solve")
def test_the_callers_functions_see_points():
    problem = jm.Problem(
        NESTED,
        distance,
        (TARGET,),
        regularizer=jm.L1(1.0),
        gradient=lambda x, target: jax.tree.map(jnp.subtract, x, target),
        hessian=lambda x, v, target: {**v, "c": 7 * v["c"]},
        hessian_diagonal=lambda x, target: {"a": 1, "b": (2, np.array([3, 4])), "c": 5},
    )
    flat = packed(Objective.of(problem), TARGET)
    x = Layout.of(TARGET).pack(TARGET)
    np.testing.assert_array_equal(flat.evaluate(2 * x).gradient, x)
    np.testing.assert_array_equal(flat.euclidean_hessian(x)(x), x.at[-1].multiply(7))
    diagonal = [1] * 6 + [2] * 6 + [3, 4] * 4 + [5]
    np.testing.assert_array_equal(flat.hessian_diagonal(x), diagonal)


def test_equal_problems_on_a_product_share_a_program(compilations):
    def solve(weight):
        manifold = jm.Product((jm.Euclidean(2), jm.Euclidean()))
        target = np.array([3.0, -0.5]), np.array(0.3)
        problem = jm.Problem(manifold, distance, (target,), regularizer=(jm.L1(weight), None))
        return jm.solve(problem, target, jm.ProxGD(), tol=1e-10).x[0]

    solve(0.1)
    compilations.clear()
    np.testing.assert_allclose(solve(1.0), [2, 0], atol=1e-9)
    assert not compilations


def test_a_prefix_covers_the_leaves_below_it():
    def terms(prefix):
        return [term for _, term in factors_and_terms(NESTED, prefix)]

    term = jm.L1(1.0)
    assert terms(term) == [term] * 4
    assert terms({"a": None, "b": term, "c": None}) == [None, term, term, None]
    nothing = {"a": None, "b": (None, None), "c": None}
    assert jm.Problem(NESTED, distance, regularizer=nothing).regularizer is None


@pytest.mark.parametrize(
    ("factor", "terms", "error", "message"),
    [
        (jm.Sphere(3), (jm.L1(1),), ValueError, "same containers"),
        (jm.Sphere(3), [jm.L1(1), None], ValueError, "same containers"),
        (jm.Sphere(3), (0.1, None), TypeError, r"term such as L1\(0.1\)"),
        (jm.Sphere(3), (None, jm.L1(np.ones(4))), ValueError, r"shape \(4,\)"),
        (jm.Grassmann(3, 2), jm.L1(1), ValueError, "L1 is not supported on Grassmann"),
    ],
)
def test_bad_prefixes_and_factors_are_named(factor, terms, error, message):
    with pytest.raises(error, match=message):
        jm.Problem(jm.Product((jm.Sphere(4), factor)), distance, regularizer=terms)
