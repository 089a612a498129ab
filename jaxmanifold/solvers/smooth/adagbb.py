"""GBB with Adagrad's step for each entry."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.objective import Objective
from jaxmanifold.pytree import number, replace
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import Search, Trial, unchecked
from jaxmanifold.solvers.smooth.base import Point, descent_along, trial_at, value_noise
from jaxmanifold.solvers.smooth.gbb import BarzilaiBorwein, GBBState, Turn


class AdaGBB(BarzilaiBorwein, kw_only=True):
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
        step: The paper's η, in the units of the point. If given, the method is (2.6) as printed,
            plain Adagrad: x⁺ is the projection of x − η·grad/√(sums + ε), with no search and no
            preconditioner. Too long a step never settles.
    """

    floor: ArrayLike = number(default=1e-6, above=0)
    step: ArrayLike | None = number(default=None, above=0)

    def _first_direction(
        self, objective: Objective, point: Point, context: Context
    ) -> tuple[Tree, Array, Tree]:
        squares = jax.tree.map(abs_squared, point.gradient)
        scaled = self._scaled(objective, point.x, squares, tree.scale(-1, point.gradient))
        return *descent_along(objective, point, scaled), squares

    def _step(self, objective: Objective, state: GBBState, context: Context) -> GBBState:
        if self.step is None:
            return super()._step(objective, state, context)
        manifold, point, squares = objective.manifold, state.point, state.metric
        peak = tree.largest_entry(squares)
        length = -jax.lax.rsqrt(peak) * self.step
        move = jax.tree.map(
            lambda g, s: length * g * jax.lax.rsqrt(s / peak + self.floor), point.gradient, squares
        )
        tangent = manifold.to_tangent(point.x, move)
        if manifold._embedded:
            y = manifold.project(tree.add(point.x, move))
        else:
            y = manifold.retract(point.x, tangent)
        slope = manifold.inner(point.x, point.gradient, tangent)
        trial = trial_at(objective, point, tangent, Point.of(objective, objective.evaluate(y)))
        noise = value_noise(objective, point.evaluation, context)
        search = unchecked(Trial(point, point.evaluation.value, slope), trial, 1.0, noise)
        return state.after(search, metric=_with_squares(squares, search.trial.point))

    def _turn(self, objective: Objective, state: GBBState, search: Search) -> Turn:
        end = search.trial
        manifold, origin, point = objective.manifold, state.point, end.point
        squares = _with_squares(state.metric, point)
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


def _with_squares(sums: Tree, point: Point) -> Tree:
    return tree.add(sums, jax.tree.map(abs_squared, point.gradient))
