"""The limited-memory BFGS method."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import replace, static
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.secant_memory import SecantMemory
from jaxmanifold.solvers.smooth.base import (
    Point,
    SmoothSolver,
    SmoothState,
    descends,
    first_length,
    starting_at,
    steepest_descent,
    wolfe_step,
)

_FLATNESS = 0.9  # loose, as is usual for quasi-Newton steps, so that length 1 mostly passes


class LBFGSState(SmoothState):
    pairs: SecantMemory
    scale: Array  # of the preconditioner, in the inverse Hessian that the pairs update


class LBFGS(SmoothSolver[LBFGSState], kw_only=True):
    """Quasi-Newton steps from the last few changes in the gradient, with a Wolfe line search.

    The recursion is Algorithm 7.4 of Nocedal and Wright, "Numerical Optimization", started from a
    multiple of the preconditioner. It needs no Hessian.

    Args:
        memory: How many past steps to keep. Each takes the space of two tangents. More of them
            usually mean fewer steps, but dearer ones.
    """

    memory: int = static(default=8)

    def __post_init__(self) -> None:
        self._set(memory=checks.size("LBFGS's memory", self.memory))

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> LBFGSState:
        point = Point.of(objective, start)
        return LBFGSState(
            **starting_at(point),
            pairs=SecantMemory.empty(self.memory, point.gradient),
            scale=first_length(objective, point, steepest_descent(objective, point)[0], context),
        )

    def _step(self, objective: Objective, state: LBFGSState, context: Context) -> LBFGSState:
        manifold, origin = objective.manifold, state.point
        direction, slope, pairs = _direction(objective, state, context)
        search = wolfe_step(objective, origin, direction, slope, 1.0, _FLATNESS, context)
        point = search.trial.point

        step, before = tree.scale(search.length, direction), origin.gradient
        # Embedded pairs stay as they are: projecting the direction is cheaper than moving them all.
        if not manifold._embedded:
            transport = functools.partial(manifold.transport, origin.x, point.x)
            step, before, pairs = transport(step), transport(before), pairs.carried(transport)
        change = tree.subtract(point.gradient, before)
        sy = manifold.inner(point.x, step, change)
        scale = sy / manifold.inner(point.x, change, _smoothed(objective, point.x, change))
        convex = (sy > tree.tiny(sy)) & (sy < jnp.inf)
        pairs = pairs.add(step, change, jnp.where(convex, 1 / sy, 0))
        scale = jnp.where(convex & jnp.isfinite(scale), scale, state.scale)
        return state.after(search, pairs=pairs, scale=scale)


def _smoothed(objective: Objective, x: Tree, v: Tree) -> Tree:
    """The preconditioner, unless it is not positive on `v`."""
    if objective.preconditioner is None:
        return v
    v = objective.manifold.to_tangent(x, v)  # old pairs take it off the tangent space
    smoothed = objective.precondition(x, v)
    return tree.where(descends(-objective.manifold.inner(x, v, smoothed)), smoothed, v)


def _direction(
    objective: Objective, state: LBFGSState, context: Context
) -> tuple[Tree, Array, SecantMemory]:
    """The quasi-Newton step and its slope; if it is no descent, a gradient step and no pairs."""
    manifold, point = objective.manifold, state.point
    inner = functools.partial(manifold.inner, point.x)
    downhill = tree.scale(-1, point.gradient)
    direction = state.pairs.apply(
        downhill, lambda v: tree.scale(state.scale, _smoothed(objective, point.x, v)), inner
    )
    direction = manifold.to_tangent(point.x, direction)
    slope = inner(point.gradient, direction)
    length, usable = first_length(objective, point, downhill, context), descends(slope)
    return (
        tree.where(usable, direction, tree.scale(length, downhill)),
        jnp.where(usable, slope, -length * point.gradient_norm**2),
        replace(state.pairs, count=jnp.where(usable, state.pairs.count, 0)),
    )
