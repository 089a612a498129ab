"""What every regularizer promises. A new term adds a row to TERMS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from tests import oracle

SHAPE = (40, 3)


class ElasticNet(jm.Regularizer):
    """A user's own term, with only the two required methods."""

    weight: float

    def value(self, x):
        return jnp.sum(self.weight * (jnp.abs(x) + x**2 / 2))

    def prox(self, v, step):
        threshold = jnp.broadcast_to(self.weight, v.shape) * jnp.broadcast_to(step, v.shape)
        return (v - jnp.clip(v, -threshold, threshold)) / (1 + threshold)


def row_norms(x):
    return np.linalg.norm(x, axis=-1, keepdims=True)


def mcp(r, w):
    return np.where(r <= 3 * w, w * r - r**2 / 6, 3 * w**2 / 2)


def scad(r, w):
    middle = (7.4 * w * r - r**2 - w**2) / 5.4
    return np.select([r <= w, r <= 3.7 * w], [w * r, middle], 4.7 * w**2 / 2)


class Row(NamedTuple):
    """The term is Σ penalty(size(x), weight), and `slope` is the penalty's derivative."""

    make: Callable
    penalty: Callable
    slope: Callable
    size: Callable = np.abs
    modulus: float = 0.0
    complex_: bool = True
    weighted: bool = True
    built_in: bool = True
    floor: float = -np.inf


TERMS = {
    "L1": Row(jm.L1, lambda r, w: w * r, lambda r, w: w + 0 * r),
    "L21": Row(jm.L21, lambda r, w: w * r, lambda r, w: w + 0 * r, size=row_norms),
    "MCP": Row(lambda w: jm.MCP(w, 3), mcp, lambda r, w: np.maximum(w - r / 3, 0), modulus=1 / 3),
    "SCAD": Row(
        lambda w: jm.SCAD(w, 3.7),
        scad,
        lambda r, w: np.clip((3.7 * w - r) / 2.7, 0, w),
        modulus=1 / 2.7,
    ),
    "NonNegative": Row(
        lambda w: jm.NonNegative(),
        lambda r, w: 0 * r,
        lambda r, w: 0 * r,
        complex_=False,
        weighted=False,
        floor=0.0,
    ),
    "own": Row(
        ElasticNet,
        lambda r, w: w * (r + r**2 / 2),
        lambda r, w: w * (1 + r),
        complex_=False,
        built_in=False,
    ),
}


def rows(wanted=lambda row: True):
    chosen = [pytest.param(row, id=name) for name, row in TERMS.items() if wanted(row)]
    return pytest.mark.parametrize("row", chosen)


each_field = pytest.mark.parametrize(
    ("row", "complex_"),
    [
        pytest.param(row, complex_, id=f"{name}-{'complex' if complex_ else 'real'}")
        for name, row in TERMS.items()
        for complex_ in (False, True)[: 1 + row.complex_]
    ],
)

RNG = np.random.default_rng(0)
# One weight a row, among them zeros; a scalar step, one a row, one a column, and a full metric.
WEIGHTS = RNG.uniform(0.3, 1.5, (40, 1)) * (np.arange(40)[:, None] % 8 > 0)
STEPS = [0.9, *(RNG.uniform(0.05, 1.3, shape) for shape in [(40, 1), (3,), SHAPE])]


def points(complex_, seed=1):
    """Entries on every piece of every term, and a row of zeros."""
    v = oracle.gaussian(np.random.default_rng(seed), SHAPE, complex_)
    return v * np.linspace(0, 3, 40)[:, None] * (np.arange(40)[:, None] != 9)


def nearest_subgradient(row, x, target, weight):
    if row.floor == 0:
        return np.where(x == 0, np.minimum(target, 0), 0)
    size, reach = row.size(x), np.maximum(row.size(target), 1e-300)
    slope = row.slope(size, weight)
    return np.where(
        size > 0, slope * x / (size + (size == 0)), target * np.minimum(1, slope / reach)
    )


@jax.jit
def prox(term, v, step):
    return term.prox(v, step)


@each_field
def test_value(row, complex_):
    x = points(complex_) if row.floor < 0 else np.abs(points(complex_))
    for weight in (0.7, WEIGHTS):
        expected = np.sum(row.penalty(row.size(x), weight))
        assert row.make(weight).value(x) == pytest.approx(expected, rel=1e-14)


@each_field
def test_prox_meets_its_optimality_condition(row, complex_):
    v = points(complex_)
    for step in STEPS:
        y = np.asarray(prox(row.make(WEIGHTS), v, step))
        pull = (v - y) / step
        np.testing.assert_allclose(nearest_subgradient(row, y, pull, WEIGHTS), pull, atol=1e-12)
        assert np.any((y == 0) & (v != 0))
        assert np.all(y.real >= row.floor)


@each_field
def test_jacobian_matches_differences_and_is_symmetric_in_the_metric(row, complex_):
    term, v = row.make(WEIGHTS), points(complex_) + 0.01
    d, e = (oracle.gaussian(np.random.default_rng(seed), SHAPE, complex_) for seed in (2, 3))
    product = jax.jit(lambda step, d: term.prox_jacobian(v, step)(d))
    for step in (STEPS[0], STEPS[-1]):
        difference = (prox(term, v + 1e-6 * d, step) - prox(term, v - 1e-6 * d, step)) / 2e-6
        np.testing.assert_allclose(product(step, d), difference, atol=1e-7)
        forth, back = np.vdot(e / step, product(step, d)), np.vdot(d / step, product(step, e))
        assert forth.real == pytest.approx(back.real, rel=1e-11)


@each_field
def test_derivatives_in_the_weight_and_the_point(row, complex_):
    def figure(weight, v, step):
        term = row.make(weight)
        y = term.prox(v, step)
        return term.value(y) + jnp.sum(jnp.real(y * (1 + y)))

    both = jax.jit(jax.value_and_grad(figure, (0, 1)))
    d = oracle.gaussian(np.random.default_rng(2), SHAPE, complex_)
    for step in (STEPS[0], STEPS[-1]):
        at_kinks = both(WEIGHTS, points(complex_), step)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(at_kinks))
        weight, v = WEIGHTS + 0.1, points(complex_) + 0.01
        in_weight, in_v = both(weight, v, step)[1]
        ahead, behind = (both(weight + h, v + h * d, step)[0] for h in (1e-6, -1e-6))
        slope = np.sum(in_weight) + np.sum(in_v * d).real
        assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-6)
        if row.built_in:
            # A weight of 0 has a derivative from above.
            at_zero, (in_weight, _) = both(0 * weight, v, step)
            rise = float(both(0 * weight + 1e-7, v, step)[0] - at_zero)
            assert np.sum(in_weight) == pytest.approx(rise / 1e-7, rel=1e-4, abs=1e-3)


@each_field
def test_nearest_subgradient(row, complex_):
    term, target = row.make(WEIGHTS), points(complex_, seed=4)[::-1]
    x = np.asarray(prox(term, points(complex_), 0.9))
    found = term._nearest_subgradient(x, target)
    if row.built_in:
        np.testing.assert_allclose(found, nearest_subgradient(row, x, target, WEIGHTS), atol=1e-14)
    else:
        assert found is None


@rows(lambda row: row.weighted and row.built_in)
def test_zero_weight_is_no_term(row):
    term, v = row.make(0 * WEIGHTS), points(False)
    assert term.value(v) == 0
    for step in (STEPS[0], STEPS[-1]):
        np.testing.assert_allclose(prox(term, v, step), v, rtol=1e-15)
        np.testing.assert_allclose(term.prox_jacobian(v, step)(v + 1), v + 1, rtol=1e-15)


@rows(lambda row: row.built_in)
def test_precision_follows_the_point_and_integers_are_accepted(row):
    term, v = row.make(WEIGHTS), points(False)
    y = prox(term, v.astype(np.float32), STEPS[-1])
    assert y.dtype == term.value(y).dtype == np.float32
    np.testing.assert_allclose(y, prox(term, v, STEPS[-1]), atol=1e-5)
    whole = np.round(v).astype(int)
    np.testing.assert_allclose(prox(term, whole, 0.9), prox(term, 1.0 * whole, 0.9), atol=1e-15)


@rows()
def test_prox_passes_nan_on(row):
    assert np.isnan(prox(row.make(WEIGHTS), np.nan * points(False), 0.9)).all()


@rows()
def test_longest_step_is_below_the_inverse_modulus(row):
    longest = row.make(0.7)._longest_step()
    assert 0.25 <= longest * row.modulus <= 0.9 if row.modulus else longest == np.inf


@rows(lambda row: row.modulus)
def test_prox_is_the_global_minimiser_for_steps_of_any_length(row):
    v, grid = np.linspace(0, 6, 121), np.linspace(0, 6, 6001)[:, None]
    for step in (0.5, 1 / row.modulus, 3.5, 4.7, 20.0):
        y = np.asarray(prox(row.make(0.8), v, step))
        least = np.min(row.penalty(grid, 0.8) + (grid - v) ** 2 / (2 * step), axis=0)
        assert np.all(row.penalty(y, 0.8) + (y - v) ** 2 / (2 * step) <= least + 1e-13)


@rows(lambda row: row.weighted and row.built_in)
def test_bad_weights_are_named(row):
    name = type(row.make(1)).__name__
    for weight in (-1, np.nan, np.inf, [1, -1]):
        with pytest.raises(ValueError, match=f"{name}'s weight.* must be finite and at least 0"):
            row.make(weight)
    for weight in (1j, "1", None):
        with pytest.raises(TypeError, match=f"{name}'s weight"):
            row.make(weight)
    with pytest.raises(ValueError, match=rf"{name}'s weight has shape \(7,\)"):
        jm.Problem(jm.Oblique(*SHAPE), jnp.sum, regularizer=row.make(np.ones(7)))


def test_bad_shape_parameters_are_named():
    with pytest.raises(ValueError, match=r"MCP's theta is 0.*above 0"):
        jm.MCP(1, 0)
    with pytest.raises(ValueError, match=r"SCAD's a is 2.*above 2"):
        jm.SCAD(1, 2)


def test_row_weights_may_be_a_vector():
    v = points(False)
    np.testing.assert_array_equal(jm.L21(WEIGHTS[:, 0]).prox(v, 0.9), jm.L21(WEIGHTS).prox(v, 0.9))


def test_nonnegative_is_infinite_outside_and_refuses_complex_points():
    assert jm.NonNegative().value(np.array([1, -1e-300])) == np.inf
    with pytest.raises(TypeError, match="NonNegative needs real points"):
        jm.NonNegative().prox(points(True), 1.0)


@pytest.mark.parametrize(
    ("manifold", "term", "remedy"),
    [
        (jm.Grassmann(5, 1), jm.NonNegative(), "work on Stiefel"),
        (jm.Grassmann(5, 2), jm.L1(1), "use L21"),
        (jm.Grassmann(5, 2), jm.MCP(1, 3), "use L21"),
        (jm.Grassmann(5, 2), jm.Box(0, 1), "Composed"),
    ],
)
def test_unsupported_pairs_are_refused_by_name(manifold, term, remedy):
    names = f"{type(term).__name__} is not supported on {type(manifold).__name__}"
    with pytest.raises(ValueError, match=f"{names}.*{remedy}"):
        jm.Problem(manifold, jnp.sum, regularizer=term)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


@pytest.mark.slow
@rows()
def test_default_solver_finds_the_prox_from_a_start_outside_the_domain(row):
    target = points(False)
    term = row.make(WEIGHTS)
    problem = jm.Problem(jm.Euclidean(*SHAPE), distance, (target,), regularizer=term)
    result = jm.solve(problem, -np.ones(SHAPE), tol=1e-10)
    x = np.asarray(result.x)
    assert result.converged
    assert np.linalg.norm(nearest_subgradient(row, x, target - x, WEIGHTS) + x - target) <= 1e-10
