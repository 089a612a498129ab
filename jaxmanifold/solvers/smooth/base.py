"""What the smooth solvers share."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import Context, Solver, State, StateT, first_fields
from jaxmanifold.solvers.parts.backtracking import Search, Trial
from jaxmanifold.solvers.parts.wolfe import wolfe_search


class Point(Struct):
    """A smooth solver's iterate: an `Evaluation`, plus the Riemannian gradient and its norm."""

    evaluation: Evaluation
    gradient: Tree
    gradient_norm: Array

    @property
    def x(self) -> Tree:
        return self.evaluation.x

    @staticmethod
    def of(objective: Objective, at: Evaluation) -> "Point":
        gradient = objective.manifold.riemannian_gradient(at.x, at.gradient)
        return Point(at, gradient, objective.manifold.norm(at.x, gradient))


class SmoothState(State):
    point: Point

    def candidate(self) -> tuple[Tree, None]:
        return self.point.x, None

    def after(self, search: Search, products: ArrayLike = 0, **fields: Any) -> Self:
        """The state where `search` ended, with a solver's own `fields` changed too."""
        point, stats = search.trial.point, self.counted(search.evaluations, products)
        fields |= {"residual": point.gradient_norm, "status": search.status}
        return replace(self, point=point, stats=stats, **fields)


def starting_at(point: Point) -> dict[str, Any]:
    """The fields that every first `SmoothState` has."""
    return {**first_fields(point.gradient_norm), "point": point}


class SmoothSolver(Solver[StateT]):
    def _check(self, objective: Objective) -> None:
        if objective.regularizer is not None:
            raise ValueError(
                f"{type(self).__name__} cannot handle the nonsmooth term "
                f"{objective.term._name}. Leave solver=None, or use ManPG or AManPG."
            )


def descent_along(objective: Objective, point: Point, direction: Tree) -> tuple[Tree, Array]:
    """`direction` and its slope; the negative gradient instead if it is no descent."""
    slope = objective.manifold.inner(point.x, point.gradient, direction)
    plain = tree.scale(-1, point.gradient), -(point.gradient_norm**2)
    return tree.where(descends(slope), (direction, slope), plain)


def descends(slope: Array) -> Array:
    return (slope < 0) & (slope > -jnp.inf)


def steepest_descent(objective: Objective, point: Point) -> tuple[Tree, Array]:
    """The preconditioned descent direction and its slope."""
    downhill = tree.scale(-1, point.gradient)
    if objective.preconditioner is None:
        return downhill, -(point.gradient_norm**2)
    return descent_along(objective, point, objective.precondition(point.x, downhill))


def first_length(objective: Objective, point: Point, direction: Tree, context: Context) -> Array:
    """The multiple of `direction` that is as long as a gradient step at typical curvature."""
    manifold, norm = objective.manifold, point.gradient_norm
    step = first_step(context.curvature, norm, manifold._extent(point.x))
    return step * safe_divide(norm, manifold.norm(point.x, direction))


def trial_along(objective: Objective, origin: Point, direction: Tree, length: ArrayLike) -> Trial:
    y = objective.manifold.retract(origin.x, tree.scale(length, direction))
    return trial_at(objective, origin, direction, Point.of(objective, objective.evaluate(y)))


def trial_at(objective: Objective, origin: Point, direction: Tree, point: Point) -> Trial:
    manifold, y = objective.manifold, point.x
    slope = manifold._inner_transported(origin.x, y, point.gradient, direction)
    usable = jnp.isfinite(point.gradient_norm + manifold._extent(y))
    return Trial(point, point.evaluation.value, jnp.where(usable, slope, jnp.nan))


def value_noise(objective: Objective, at: Evaluation, context: Context) -> Array:
    magnitudes = jax.tree.map(jnp.abs, (at.gradient, lift(objective.manifold, at.x)))
    return context.noise(at.value, tree.inner(*magnitudes), objective.manifold._extent(at.x))


def longest_step(objective: Objective, x: Tree, direction: Tree) -> Array:
    """The multiple of `direction` that no search starts beyond: ten times the point's size."""
    norm = jnp.maximum(objective.manifold.norm(x, direction), tree.tiny(x) ** 0.5)
    return 10 * objective.manifold._extent(x) / norm


def wolfe_step(
    objective: Objective,
    origin: Point,
    direction: Tree,
    slope: Array,
    length: ArrayLike,
    flatness: ArrayLike,
    context: Context,
) -> Search:
    return wolfe_search(
        lambda length: trial_along(objective, origin, direction, length),
        Trial(origin, origin.evaluation.value, slope),
        length,
        longest=longest_step(objective, origin.x, direction),
        flatness=flatness,
        noise=value_noise(objective, origin.evaluation, context),
        active=context.active,
    )
