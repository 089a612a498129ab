"""GBB with Adagrad's step for each entry."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import number, replace
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import Trial
from jaxmanifold.solvers.smooth.base import descent_along, first_length
from jaxmanifold.solvers.smooth.gbb import GBB, GBBState


class AdaGBB(GBB, kw_only=True):
    """`GBB` along the gradient divided, entry by entry, by the root of its summed past squares.

    Formula (2.6) of Hu, Milzarek, Wen and Yuan, "Adaptive regularized Newton method for Riemannian
    optimization", with GBB's steps and search. It suits costs whose variables differ in scale. The
    direction is projected onto the tangent space, so that any retraction serves. Half of the
    division comes before a preconditioner and half after.

    Args:
        decrease: As for `GBB`.
        shrink: As for `GBB`.
        memory: As for `GBB`.
        floor: The paper's ε, added to each sum of squares, as a share of the largest of them.
    """

    floor: ArrayLike = number(default=1e-6, above=0)

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> GBBState:
        state = super()._init(objective, start, context)
        point = state.point
        squares = jax.tree.map(abs_squared, point.gradient)
        scaled = self._scaled(objective, point.x, squares, tree.scale(-1, point.gradient))
        direction, slope = descent_along(objective, point, scaled)
        length = first_length(objective, point, direction, context)
        return replace(state, direction=direction, slope=slope, length=length, metric=squares)

    def _turn(
        self, objective: Objective, state: GBBState, end: Trial
    ) -> tuple[GBBState, Array, Array]:
        manifold, origin, point = objective.manifold, state.point, end.point
        squares = tree.add(state.metric, jax.tree.map(abs_squared, point.gradient))
        # The BB formulas hold in any fixed metric, so both gradients are scaled by the new one.
        before = manifold.transport(origin.x, point.x, origin.gradient)
        change = tree.subtract(point.gradient, before)
        # One call for both: the preconditioner is then traced and compiled once.
        both = jax.tree.map(lambda g, y: jnp.stack([-g, y]), point.gradient, change)
        both = jax.vmap(lambda v: self._scaled(objective, point.x, squares, v))(both)
        direction, slope = descent_along(objective, point, jax.tree.map(lambda v: v[0], both))
        yy = manifold.inner(point.x, change, jax.tree.map(lambda v: v[1], both))
        sy = jnp.abs(end.slope - state.slope)
        turned = replace(state, direction=direction, slope=slope, metric=squares)
        return turned, -state.slope / sy, sy / yy

    def _scaled(self, objective: Objective, x: Tree, squares: Tree, v: Tree) -> Tree:
        peak = tree.largest_entry(squares)
        roots = jax.tree.map(lambda s: jnp.sqrt(jax.lax.rsqrt(s / peak + self.floor)), squares)
        half = jax.tree.map(jnp.multiply, roots, v)
        if objective.preconditioner is not None:
            half = objective.precondition(x, objective.manifold.to_tangent(x, half))
        return objective.manifold.to_tangent(x, jax.tree.map(jnp.multiply, roots, half))
