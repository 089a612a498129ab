"""One semismooth Newton step on the augmented Lagrangian of a split problem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import Krylov, conjugate_gradient
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Splitting
from jaxmanifold.optimality import kkt, scales
from jaxmanifold.optimality.kkt import Duals, Errors
from jaxmanifold.optimality.scales import over, times
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.parts.backtracking import Trial
from jaxmanifold.solvers.parts.wolfe import wolfe_search

_FORCING, _MAX_CG_STEPS = 0.03, 300
_FLATNESS = 0.5


class Move(Struct):
    x: Tree
    duals: Duals  # with the next y
    errors: Errors
    radius: Array  # for the next step
    travel: Array  # the step's length, as a share of the point's size
    moved: Array
    fell: Array  # by more than rounding
    status: Array  # of the search
    evaluations: Array
    products: Array


def semismooth_step(
    objective: Splitting, x: Tree, duals: Duals, radius: Array, context: Context
) -> Move:
    """At the duals `duals.y`. A `radius` of 0 stands for none yet."""
    manifold, units = objective.manifold, duals.gauge.factors
    steps = duals.gauge.steps(objective, duals.penalty)

    @jax.jit
    def evaluated(x: Tree) -> tuple[Evaluation, Any, Duals]:
        at, blocks, z, y = kkt.augmented(objective, lift(manifold, x), duals.y, steps)
        return Evaluation(x, *at), blocks, replace(duals, z=z, y=y)

    origin = at, blocks, following = evaluated(x)
    errors = Errors.of(objective, *origin)
    argument = tree.add(blocks, times(steps, duals.y))
    stiffen = kkt.stiffening(objective, argument, steps)
    euclidean = kkt.augmented_hessian(objective, lift(manifold, x), following.y, stiffen)
    hessian = objective.riemannian_hessian(at, euclidean)
    gradient = manifold.riemannian_gradient(x, at.gradient)

    radius = jnp.where(
        radius > 0, radius, jnp.where(errors.size > 0, errors.size / 4, errors.slope)
    )
    active = context.active & (errors.slope > errors.least_slope / 4)
    step, krylov = _direction(
        objective,
        x,
        lambda u: times(units, hessian(times(units, u))),
        times(units, gradient),
        errors,
        radius,
        active,
    )
    length, step = manifold.norm(x, step), times(units, step)

    def attempt(share: Array) -> Trial:
        there = evaluated(manifold.retract(x, tree.scale(share, step)))
        y, arriving = there[0].x, there[0].gradient
        slope = manifold._inner_transported(x, y, manifold.riemannian_gradient(y, arriving), step)
        return Trial(there, there[0].value, slope)

    slope = manifold.inner(x, gradient, step)
    magnitude = jnp.abs(at.value) + errors.size * (errors.size + errors.force)
    noise = tree.epsilon(x) ** 0.75 * magnitude
    search = wolfe_search(
        attempt,
        Trial(origin, at.value, slope),
        1.0,
        longest=1 / jnp.maximum(_largest_turn(objective, x, step), 0.01),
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
        duals=end[2],
        errors=reached,
        radius=jnp.maximum(2 * covered, jnp.where(cut, radius / 4, radius)),
        travel=safe_divide(covered, reached.size),
        moved=moved,
        fell=moved & (search.change < -noise),
        status=search.status,
        evaluations=1 + search.evaluations,
        products=krylov.steps,
    )


def _direction(
    objective: Splitting,
    x: Tree,
    hessian: Operator,
    gradient: Tree,
    errors: Errors,
    radius: Array,
    active: Array,
) -> tuple[Tree, Krylov]:
    """Truncated CG, in the gauge. Beyond a block it follows its last direction to the radius."""
    manifold, norm = objective.manifold, errors.slope
    shift = 0.1 * norm / radius
    inner: Callable[[Tree, Tree], Array] = functools.partial(manifold.inner, x)
    into = back = functools.partial(tree.scale, 1)
    # In coordinates the inner products are plain. A caller's manifold need not have any.
    if manifold._compiles and not manifold._embedded:
        into, inner = functools.partial(manifold._to_coordinates, x), tree.inner
        back = functools.partial(manifold._from_coordinates, x)
    downhill = tree.scale(-safe_divide(jnp.ones_like(norm), norm), gradient)
    krylov = conjugate_gradient(
        lambda u: tree.add_scaled(into(hessian(back(u))), shift, u),
        into(manifold.to_tangent(x, downhill)),
        tolerance=jnp.clip(0.1 * errors.least_slope / norm, _FORCING, 0.5),
        max_steps=_MAX_CG_STEPS,
        inner=inner,
        radius=radius / norm,
        active=active,
    )
    room = radius - norm * jnp.sqrt(krylov.solution_square)
    onward = jnp.where(krylov.blocked, safe_divide(room, jnp.sqrt(krylov.direction_square)), 0)
    step = tree.add_scaled(tree.scale(norm, krylov.solution), onward, krylov.direction)
    return manifold.to_tangent(x, back(step)), krylov


def _largest_turn(objective: Splitting, x: Tree, step: Tree) -> Array:
    """The largest share of its size by which `step` moves a curved factor."""
    manifold = objective.manifold
    shares = over(scales.norms(manifold, x, step), scales.sizes(manifold, x, step))
    free = scales.free_entries(manifold, x, step)
    return tree.largest_entry(jax.tree.map(lambda s, f: jnp.where(f > 0, 0, s), shares, free))
