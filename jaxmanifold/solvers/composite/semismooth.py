"""One semismooth Newton step on the augmented Lagrangian of a split problem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.factored import lift, lift_tangent
from jaxmanifold.objective import Evaluation, Splitting
from jaxmanifold.optimality import kkt, scales
from jaxmanifold.optimality.kkt import Duals, Errors
from jaxmanifold.optimality.scales import over, times
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.parts.backtracking import Trial
from jaxmanifold.solvers.parts.leaps import leaps
from jaxmanifold.solvers.parts.wolfe import wolfe_search
from jaxmanifold.split import Blocks

# CG lowers the gradient to about the gap, but by a factor within this range.
_FORCING, _MAX_CG_STEPS = (0.03, 0.3), 300
_FLATNESS = 0.5


class Move(Struct):
    x: Tree
    blocks: Blocks
    duals: Duals  # with the next y
    errors: Errors
    radius: Array  # for the next step
    travel: Array  # the step's length, as a share of the point's size
    slope: Array  # for a step of the point's size, over the square of that size
    outward: Array
    moved: Array
    fell: Array  # by more than rounding
    status: Array  # of the search
    evaluations: Array
    products: Array


def semismooth_step(
    objective: Splitting, x: Tree, blocks: Blocks, duals: Duals, radius: Array, context: Context
) -> Move:
    """At the duals `duals.y`, where A(x) is `blocks`. A `radius` of 0 stands for none yet."""
    manifold, units = objective.manifold, duals.gauge.factors
    steps = duals.gauge.steps(objective, duals.penalty)

    def evaluated(x: Tree, amend: Operator = lambda a: a) -> tuple[Evaluation, Any, Duals]:
        at, blocks, z, y = kkt.augmented(objective, lift(manifold, x), duals.y, steps, amend)
        return Evaluation(x, *at), blocks, replace(duals, z=z, y=y)

    # The compiler then drops the forward pass, as far as the adjoint does not need it.
    origin = at, _, following = evaluated(x, lambda _: blocks)
    errors = Errors.of(objective, *origin)
    argument = tree.add(blocks, times(steps, duals.y))
    stiffen = kkt.stiffening(objective, argument, steps)
    euclidean = kkt.augmented_hessian(objective, lift(manifold, x), following.y, stiffen)
    gradient = manifold.riemannian_gradient(x, at.gradient)

    radius = jnp.where(
        radius > 0, radius, jnp.where(errors.size > 0, errors.size / 4, errors.slope)
    )
    active = context.active & (errors.slope > errors.least_slope / 4)
    chart = _Chart(objective, at, euclidean)
    sag = following.sag(errors.size)
    step, sags, products = _direction(
        chart, units, times(units, gradient), errors, radius, sag, active
    )
    length, step = manifold.norm(x, step), times(units, step)

    def attempt(share: Array) -> Trial:
        there = evaluated(manifold.retract(x, tree.scale(share, step)))
        y, arriving = there[0].x, there[0].gradient
        slope = manifold._inner_transported(x, y, manifold.riemannian_gradient(y, arriving), step)
        leapt = leaps(at, there[0], share * length / errors.size, inherent, by_model=True)
        return Trial(there, there[0].value, jnp.where(leapt, jnp.nan, slope))

    slope = manifold.inner(x, gradient, step)
    inherent = tree.epsilon(x) ** 0.75 * errors.size * (errors.size + errors.force)
    noise = inherent + tree.epsilon(x) ** 0.75 * jnp.abs(at.value)
    search = wolfe_search(
        attempt,
        Trial(origin, at.value, slope),
        1.0,
        longest=1 / jnp.maximum(_largest_turn(objective, x, step), jnp.where(sags, 1, 0.01)),
        flatness=_FLATNESS,
        noise=noise,
        active=(active := active & (slope < 0)),
    )
    moved = active & (search.status == RUNNING)
    covered = jnp.where(moved, search.length * length, 0)
    cut = moved & (search.length < 0.5)
    end = search.trial.point
    reached = Errors.of(objective, *end)
    return Move(
        x=end[0].x,
        blocks=end[1],
        duals=end[2],
        errors=reached,
        radius=jnp.maximum(2 * covered, jnp.where(cut, radius / 4, radius)),
        travel=safe_divide(covered, reached.size),
        slope=safe_divide(slope, length * errors.size),
        outward=reached.size > errors.size,
        moved=moved,
        fell=moved & (search.change < -noise),
        status=search.status,
        evaluations=1 + search.evaluations,
        products=products,
    )


class _Chart:
    """The tangents at a point in coordinates, where inner products are plain, if it has any."""

    def __init__(self, objective: Splitting, at: Evaluation, euclidean: Operator) -> None:
        manifold, x = objective.manifold, at.x

        def hessian(coordinates: Tree) -> Tree:
            v = manifold._from_coordinates(x, coordinates)
            image = euclidean(lift_tangent(manifold, x, v))
            return manifold._hessian_coordinates(x, at.gradient, image, v, coordinates)

        self.into: Operator = functools.partial(manifold.to_tangent, x)
        self.back, self.hessian = self.into, objective.riemannian_hessian(at, euclidean)
        self.inner: Callable[[Tree, Tree], Array] = functools.partial(manifold.inner, x)
        if manifold._compiles and not manifold._embedded:
            self.into = lambda v: manifold._to_coordinates(x, manifold.to_tangent(x, v))
            self.back = functools.partial(manifold._from_coordinates, x)
            self.hessian, self.inner = hessian, tree.inner


def _direction(
    chart: _Chart,
    units: Tree,
    gradient: Tree,
    errors: Errors,
    radius: Array,
    sag: Array,
    active: Array,
) -> tuple[Tree, Array, Array]:
    """Truncated CG in the gauge, whether it met what may be `sag`, and its products.

    Beyond a block it follows its last direction to the radius, but not along a mere sag.
    """
    norm = errors.slope
    shift = 0.1 * norm / radius
    downhill = tree.scale(-safe_divide(jnp.ones_like(norm), norm), gradient)
    forcing = jnp.clip(errors.gap / norm, *_FORCING)
    krylov = conjugate_gradient(
        lambda u: tree.add_scaled(times(units, chart.hessian(times(units, u))), shift, u),
        chart.into(downhill),
        tolerance=jnp.clip(0.1 * errors.least_slope / norm, forcing, 0.5),
        max_steps=_MAX_CG_STEPS,
        inner=chart.inner,
        radius=radius / norm,
        active=active,
    )
    room = radius - norm * jnp.sqrt(krylov.solution_square)
    onward = jnp.where(krylov.blocked, safe_divide(room, jnp.sqrt(krylov.direction_square)), 0)
    lifted = krylov.curvature + sag * krylov.direction_square
    sags = krylov.blocked & (krylov.curvature <= 0) & (lifted > 0)
    sags &= (cautious := norm * krylov.descent / lifted) < onward
    onward = jnp.where(sags, cautious, onward)
    step = tree.add_scaled(tree.scale(norm, krylov.solution), onward, krylov.direction)
    return chart.back(step), sags, krylov.steps


def _largest_turn(objective: Splitting, x: Tree, step: Tree) -> Array:
    """The largest share of its size by which `step` moves a curved factor."""
    manifold = objective.manifold
    shares = over(scales.norms(manifold, x, step), scales.sizes(manifold, x, step))
    free = scales.free_entries(manifold, x, step)
    return tree.largest_entry(jax.tree.map(lambda s, f: jnp.where(f > 0, 0, s), shares, free))
