"""A solve stacks the like factors of a `Product`, and the caller cannot tell."""

import collections
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs

import jaxmanifold as jm
from bench import products

TARGETS = np.random.default_rng(0).normal(size=(4, 3))
# Like factors lie apart, in nested products, and beside a lone one.
MANIFOLD = jm.Product(
    {
        "joints": [jm.Product({"axis": jm.Sphere(3), "shift": jm.Euclidean(3)})] * 4,
        "lone": jm.Sphere(2),
    }
)
START = {"joints": [{"axis": np.ones(3), "shift": np.zeros(3)}] * 4, "lone": np.ones(2)}
AXES = TARGETS / np.linalg.norm(TARGETS, axis=1, keepdims=True)


def misfit(x, targets):
    pairs = zip(x["joints"], targets, strict=True)
    return x["lone"][0] + sum(jnp.sum((j["shift"] - t) ** 2) - j["axis"] @ t for j, t in pairs)


def gathered(x, name):
    return np.array([joint[name] for joint in x["joints"]])


def operations(jaxpr):
    found = collections.Counter(equation.primitive.name for equation in jaxpr.eqns)
    return sum(map(operations, subjaxprs(jaxpr)), found)


@pytest.mark.parametrize(
    ("case", "growth"), [("The cost stacks the leaves", 1.1), ("It stacks them, with `L1`", 1.2)]
)
def test_a_program_hardly_grows_with_the_length_of_a_stack(case, growth):
    def program(leaves):
        problem = products.problem(case, leaves)
        return operations(
            jax.make_jaxpr(lambda key: jm.solve(problem, key=key))(jax.random.key(0)).jaxpr
        )

    few, many = program(10), program(100)
    assert many.total() <= growth * few.total()
    assert many["while"] == few["while"] > 0


def test_each_leaf_gets_its_own_answer_and_a_stored_run_resumes_unbroken():
    """The sample is from a release that stacked nothing: three steps, with tol=0."""
    problem = jm.Problem(MANIFOLD, misfit, (TARGETS,))
    with np.load(Path(__file__).parents[1] / "stored/format-2/like-factors/LBFGS.npz") as file:
        stored = dict(file)
    unmoved = jm.solve(problem, state=stored, tol=0, max_steps=0).state.to_arrays()
    assert unmoved.keys() == stored.keys() | {
        "remainder.review.flat_steps",
        "remainder.review.crawl",
    }
    for name in (name for name in stored if ".pairs." in name or name.startswith("x.")):
        np.testing.assert_array_equal(unmoved[name], stored[name])

    result = jm.solve(problem, state=stored, tol=1e-10)
    assert result.converged
    assert jax.tree.structure(result.x) == jax.tree.structure(START)
    np.testing.assert_allclose(gathered(result.x, "axis"), AXES, atol=1e-9)
    np.testing.assert_allclose(gathered(result.x, "shift"), TARGETS, atol=1e-9)


@pytest.mark.slow
def test_derivatives_reach_each_leaf():
    def height(targets):
        x = jm.solve(jm.Problem(MANIFOLD, misfit, (targets,)), START, tol=1e-11).x
        return x["joints"][1]["axis"][0] + x["joints"][2]["shift"][1]

    expected = jax.grad(lambda t: t[1, 0] / jnp.linalg.norm(t[1]) + t[2, 1])(TARGETS)
    np.testing.assert_allclose(jax.jit(jax.grad(height))(TARGETS), expected, atol=1e-9)


@pytest.mark.slow
def test_a_term_on_one_leaf_and_a_constraint_on_another():
    terms = {"joints": [None, None, {"axis": None, "shift": jm.L1(2.0)}, None], "lone": None}
    problem = jm.Problem(
        MANIFOLD,
        misfit,
        (TARGETS,),
        regularizer=terms,
        equalities=lambda x, _: x["joints"][1]["shift"],
    )
    result = jm.solve(problem, START)
    expected = TARGETS * [[1], [0], [1], [1]]
    expected[2] = np.sign(TARGETS[2]) * np.maximum(np.abs(TARGETS[2]) - 1, 0)
    assert result.converged
    np.testing.assert_allclose(gathered(result.x, "shift"), expected, atol=1e-8)
    np.testing.assert_array_equal(result.x["joints"][2]["shift"] == 0, expected[2] == 0)
    np.testing.assert_allclose(result.multipliers.equalities, 2 * TARGETS[1], atol=1e-7)


@pytest.mark.slow
def test_like_leaves_keep_their_own_terms_and_the_derivative_in_a_shared_weight():
    """Each answer is the soft threshold of its target, normalised."""
    targets = np.random.default_rng(1).normal(size=(10, 6))

    def solved(weight):
        terms = [jm.L1(weight)] * 4 + [jm.L1(0.5), None] + [jm.L1(np.linspace(0, 0.6, 6))] * 4
        problem = jm.Problem(
            jm.Product([jm.Sphere(6)] * 10),
            lambda x: -jnp.sum(jnp.stack(x) * targets),
            regularizer=terms,
        )
        return jnp.stack(jm.solve(problem, [np.ones(6)] * 10, tol=1e-10).x)

    def expected(weight):
        levels = [jnp.full(6, w) for w in [weight] * 4 + [0.5, 0.0]] + [np.linspace(0, 0.6, 6)] * 4
        shrunk = np.sign(targets) * jnp.maximum(np.abs(targets) - jnp.stack(levels), 0)
        return shrunk / jnp.linalg.norm(shrunk, axis=1, keepdims=True)

    found, wanted = (jax.jvp(f, (0.3,), (1.0,)) for f in (solved, expected))
    np.testing.assert_allclose(found, wanted, atol=1e-8)
    np.testing.assert_array_equal(found[0] == 0, wanted[0] == 0)


def test_real_and_complex_leaves_and_factored_ones_keep_their_kinds():
    manifold = jm.Product([jm.Sphere(2)] * 8 + [jm.FixedRank(3, 2, 1)] * 4)
    start = [np.ones(2), np.ones(2) * 1j] * 4 + [np.ones((3, 2))] * 4

    def cost(x):
        return sum(leaf[0].real for leaf in x[:8]) + sum(leaf.dense().sum() for leaf in x[8:])

    x = jax.eval_shape(lambda: jm.solve(jm.Problem(manifold, cost), start, tol=1e-6).x)
    assert [leaf.dtype for leaf in x[:8]] == [np.float64, np.complex128] * 4
    assert [leaf.u.shape for leaf in x[8:]] == [(3, 1)] * 4


def test_a_random_point_gives_each_factor_its_own_key():
    factors, key = [jm.Sphere(3), jm.Euclidean(2)] * 4 + [jm.Sphere(2)], jax.random.key(0)
    point = jm.Product(factors).random_point(key)
    for factor, own, leaf in zip(factors, jax.random.split(key, 9), point, strict=True):
        np.testing.assert_allclose(leaf, factor.random_point(own), atol=1e-15)
