"""The nonlinear conjugate gradient method."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import number
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.smooth.base import (
    Point,
    SmoothSolver,
    SmoothState,
    first_length,
    starting_at,
    steepest_descent,
    wolfe_step,
)


class CGState(SmoothState):
    direction: Tree
    slope: Array
    length: Array


class ConjugateGradient(SmoothSolver[CGState], kw_only=True):
    """Descent along the gradient plus a share of the last direction, with a Wolfe line search.

    The share is the smaller of Hestenes and Stiefel's and of Dai and Yuan's, and never negative.
    It keeps only one direction in memory, and needs no Hessian.

    Args:
        flatness: A search ends once the slope's size is below this share of its first value. A
            smaller one means fewer steps, with more evaluations in each.
    """

    flatness: ArrayLike = number(default=0.1, above=0, below=1)

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> CGState:
        point = Point.of(objective, start)
        direction, slope = steepest_descent(objective, point)
        length = first_length(objective, point, direction, context)
        return CGState(**starting_at(point), direction=direction, slope=slope, length=length)

    def _step(self, objective: Objective, state: CGState, context: Context) -> CGState:
        manifold, origin = objective.manifold, state.point
        search = wolfe_step(
            objective, origin, state.direction, state.slope, state.length, self.flatness, context
        )
        point, end_slope = search.trial.point, search.trial.slope
        downhill, steepest = steepest_descent(objective, point)
        overlap = manifold._inner_transported(origin.x, point.x, downhill, origin.gradient)
        rise = end_slope - state.slope
        share = (jnp.minimum(overlap, 0) - steepest) / rise
        # Restart unless the new direction keeps a tenth of the steepest one's slope.
        usable = (rise > 0) & (share > 0) & (share * end_slope < -0.9 * steepest)
        share = jnp.where(usable, share, 0)
        carried = manifold.transport(origin.x, point.x, state.direction)
        direction, slope = tree.add_scaled(downhill, share, carried), steepest + share * end_slope

        # The next search starts at the minimum for the curvature that this one met.
        growth = manifold.norm(point.x, direction) / manifold.norm(origin.x, state.direction)
        ratio = -slope / rise / growth**2
        length = search.length * jnp.where(ratio > 0, ratio, 1)
        return state.after(search, direction=direction, slope=slope, length=length)
