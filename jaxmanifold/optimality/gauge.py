"""Units for a split problem, in which its curvature and the slopes of its maps are all about 1.

Penalties and tolerances are pure numbers in these units. So nothing depends on the scale of the
cost, of a factor, or of one row of a constraint.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.factored import lift, lift_tangent
from jaxmanifold.objective import Evaluation, Objective, Splitting
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.scales import larger, over, times
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.split import Blocks

# Probes of the rows go through a map together, since a batch reads its data only once. More of them
# leave fewer rows with a penalty that is noise, so small blocks get as many as fit in a batch.
_FEWEST_PROBES, _MOST_PROBES, _ENTRIES_PER_BATCH = 8, 24, 2**19
# Random signs undo the cancellation among the duals. A free entry may feel only two of them, which
# still cancel in every other draw. A lone factor feels them all.
_SIGN_DRAWS, _DRAWS_IF_ALONE = 24, 1
# Probes are noisy, so scales within this factor of the typical one count as equal to it.
_FACTOR_NOISE, _ROW_NOISE = 4.0, 1.7


class Gauge(Struct):
    factors: Tree  # like a tangent: the length of a unit step in each factor
    rows: Blocks  # what such a step changes each entry of a block by
    least_sizes: Tree  # a free entry that has shrunk this far from the start counts as 0

    @staticmethod
    def blank(objective: Splitting, x: Tree) -> "Gauge":
        split, lifted = objective.split, lift(objective.manifold, x)
        like = jax.eval_shape(objective.manifold.riemannian_gradient, x, lifted)
        blocks = jax.eval_shape(lambda: split.blocks(lifted))
        rows = split.each(lambda term, ones: term._pooled(ones), scales.filled(1, blocks))
        return Gauge(scales.filled(1, like), rows, scales.filled(0, like))

    def size(self, manifold: Manifold, x: Tree) -> Array:
        """Of the point, in these units."""
        sizes = scales.sizes(manifold, x, self.factors)
        return scales.total(manifold, x, over(larger(sizes, self.least_sizes), self.factors))

    def differs_from(self, other: "Gauge") -> Array:
        ratios = over(self.factors, other.factors), over(other.factors, self.factors)
        return tree.largest_entry(ratios) > _FACTOR_NOISE**2

    def steps(self, objective: Splitting, penalty: Array) -> Blocks:
        """The prox steps that stand for this `penalty`."""
        return objective.split.each(lambda term, row: term._capped(row**2 / penalty), self.rows)


def lagrangian(objective: Splitting, y: Blocks) -> Splitting:
    """f + ⟨y, A⟩."""

    def coupling(lifted: Tree) -> tuple[Array, Tree]:
        blocks, adjoint = objective.split.with_adjoint(lifted)
        return tree.inner(y, blocks), adjoint(y)

    def curvature(lifted: Tree) -> Operator:
        parts = objective, Objective(objective.manifold, None, coupling)
        own, coupled = (part.lifted_hessian(lifted) for part in parts)
        return lambda v: tree.add(own(v), coupled(v))

    def value_and_gradient(lifted: Tree) -> tuple[Array, Tree]:
        return tree.add(objective.value_and_gradient(lifted), coupling(lifted))

    return replace(objective, value_and_gradient=value_and_gradient, curvature=curvature)


def forces(objective: Splitting, at: Evaluation, y: Blocks) -> Tree:
    """For each factor, the size of what the gradient of the Lagrangian is a sum of."""
    manifold, x = objective.manifold, at.x
    adjoint = objective.split.with_adjoint(lift(manifold, x))[1]
    like = manifold.riemannian_gradient(x, at.gradient)

    def size(pull: Tree) -> Tree:
        return scales.projection_errors(manifold, x, pull, like)

    def draw(index: Array, largest: Tree) -> Tree:
        return larger(largest, size(adjoint(times(y, scales.signs(y, index)))))

    draws = _SIGN_DRAWS if scales.kinds(manifold, x)[0] else _DRAWS_IF_ALONE
    errors = control.fori_loop(draws, draw, larger(size(at.gradient), size(adjoint(y))))
    return tree.scale(1 / tree.epsilon(x), errors)


def measured_gauge(objective: Splitting, x: Tree, y: Blocks, last: Gauge, active: Array) -> Gauge:
    manifold, lifted = objective.manifold, lift(objective.manifold, x)
    blocks, adjoint = objective.split.with_adjoint(lifted)
    derivative = objective.split.derivative(lifted)

    def push(v: Tree) -> Blocks:
        return derivative(lift_tangent(manifold, x, v))

    def pull(y: Blocks) -> Tree:
        return manifold.riemannian_gradient(x, adjoint(y))

    # A free entry is taken to be as large as they are on average, in the last gauge.
    sizes, free = (of(manifold, x, last.factors) for of in (scales.sizes, scales.free_entries))
    mean = _root_mean_square(times(free, over(sizes, last.factors)), free)
    usual = tree.scale(mean, times(free, last.factors))
    vanished = tree.scale(tree.epsilon(x) ** 1.5, usual)
    least = jax.tree.map(lambda old, new: jnp.where(old > 0, old, new), last.least_sizes, vanished)
    # Before the first, that average is in raw units, and would let a small entry leap.
    usual = jax.tree.map(
        lambda usual, size, old: usual * ((old > 0) | (size == 0)), usual, sizes, last.least_sizes
    )
    sizes = larger(sizes, larger(usual, least))
    factors = _factors(objective, x, y, blocks, sizes, push, pull, active)
    rows = _rows(objective, x, factors, blocks, push, pull)
    return Gauge(factors, rows, least)


def _factors(
    objective: Splitting,
    x: Tree,
    y: Blocks,
    blocks: Blocks,
    sizes: Tree,
    push: Operator,
    pull: Operator,
    active: Array,
) -> Tree:
    """They balance the curvature of the Lagrangian, and what its slopes amount to over `sizes`."""
    manifold, split = objective.manifold, objective.split
    like = manifold.riemannian_gradient(x, (at := objective.evaluate(x)).gradient)

    def probe(index: Any) -> Tree:
        return scales.probe(manifold, x, like, functools.partial(manifold.to_tangent, x), index)

    def stiffness(term: Any, leaf: int | None, slope: Array, a: Array, swing: Array) -> Array:
        """A kink of a map turns the slope round within the range that the map sweeps."""
        spread = jnp.sum(jnp.abs(slope) * (jnp.abs(a) + jnp.abs(swing)))
        # Each row has its own, since rows may differ in their units.
        own = jnp.abs(jnp.where(slope == 0, _slope(term, a + swing), slope))
        return (
            (leaf is None) * own * safe_divide(own * jnp.sum(slope != 0, dtype=own.dtype), spread)
        )

    slopes = split.each(_slope, blocks)
    stiff = split.each(stiffness, split.leaves, slopes, blocks, push(times(sizes, probe(0))))
    y = split.each(lambda _, slope, y: jnp.where(slope == 0, y, slope), slopes, y)
    whole = lagrangian(objective, y)
    hessian, force = whole.riemannian_hessian(whole.evaluate(x)), forces(objective, at, y)

    def respond(d: Tree, index: Array) -> Tree:
        v = times(d, probe(index))
        parts = (
            scales.norms(manifold, x, part) for part in (hessian(v), pull(times(stiff, push(v))))
        )
        curvature = tree.add(*parts)
        # From a start at 0, a linear cost gives no length, and 1 must do.
        flat = tree.largest_entry(curvature) <= tree.tiny(x)
        lengths = jax.tree.map(lambda size: jnp.where((size == 0) & flat, 1, size), sizes)
        return tree.add(curvature, times(over(force, lengths), d))

    return _evened(
        scales.balanced(respond, like, scales.kinds(manifold, x)[0], active), 1.0, _FACTOR_NOISE
    )


def _slope(term: Regularizer, a: Array) -> Array:
    """The least subgradient, or 0 where there is none."""
    least = term._nearest_subgradient(a, jnp.zeros_like(a))
    if least is None:
        least = jnp.conj(jax.grad(lambda a: jnp.asarray(term.value(a), tree.real_dtype(a)))(a))
    return jnp.where(jnp.isfinite(least), least, 0)


def _rows(
    objective: Splitting, x: Tree, factors: Tree, blocks: Blocks, push: Operator, pull: Operator
) -> Blocks:
    manifold, split = objective.manifold, objective.split
    like = manifold.riemannian_gradient(x, lift(manifold, x))

    def direction(factor: Manifold, x: Tree, signs: Tree) -> Tree:
        # A row that the manifold holds constant still has a scale across it.
        return signs if factor._embedded else factor._from_coordinates(x, signs)

    def probe(index: Array) -> Blocks:
        return push(times(factors, manifold._per_factor(direction, x, scales.signs(like, index))))

    width = min(max(_ENTRIES_PER_BATCH // tree.size((like, blocks)), 1), _MOST_PROBES)
    batches = math.ceil(_FEWEST_PROBES / width)

    def sample(batch: Array, carry: tuple[Blocks, Blocks]) -> tuple[Blocks, Blocks]:
        changes = jax.vmap(probe)(batch * width + jnp.arange(width))
        # On CPU a product takes a fifth of the time of a sum over the first axis.
        shares = jnp.full(width, 1 / (width * batches), tree.real_dtype(x))
        means = tuple(jnp.tensordot(shares, abs_squared(each), 1) for each in changes)
        return tree.add(carry[0], means), tuple(each[0] for each in changes)

    start = scales.filled(0, blocks), tree.zeros_like(blocks)
    squares, change = control.fori_loop(batches, sample, start)

    def of(term: Regularizer, index: int, square: Array, a: Array, change: Array) -> Array:
        reach = jnp.max(jnp.abs(a), initial=0) * typical(factors)
        row = _evened(jnp.sqrt(term._pooled(square)), jnp.where(reach > 0, reach, 1), _ROW_NOISE)
        # Many rows on few variables add up, and the penalty is meant for their sum.
        zeros = tree.zeros_like(blocks)
        pulled = times(factors, pull((*zeros[:index], change / row**2, *zeros[index + 1 :])))
        gain = safe_divide(manifold.norm(x, pulled), tree.norm(change / row))
        return row * jnp.fmax(gain, 1)

    return split.each(of, range(len(blocks)), squares, blocks, change)


def typical(figures: Tree) -> Array:
    """The geometric mean of the positive, finite entries; NaN if there are none."""
    usable = jax.tree.map(lambda a: (a > 0) & (a < jnp.inf), figures)
    logs = jax.tree.map(lambda a, on: jnp.sum(jnp.log(jnp.where(on, a, 1))), figures, usable)
    count = tree.total(jax.tree.map(lambda on: jnp.sum(on, dtype=tree.real_dtype(figures)), usable))
    return jnp.exp(tree.total(logs) / count)


def _evened(figures: Tree, fallback: Any, noise: float) -> Tree:
    middle = typical(figures)
    middle = jnp.where(jnp.isnan(middle), fallback, middle)

    def of(a: Array) -> Array:
        apart = (a > noise * middle) | (a < middle / noise)
        return jnp.where(apart & (a > 0) & (a < jnp.inf), a, middle)

    return jax.tree.map(of, figures)


def _root_mean_square(figures: Tree, counted: Tree) -> Array:
    peak = tree.largest_entry(figures)
    return peak * safe_divide(tree.norm(tree.scale(1 / peak, figures)), tree.norm(counted))
