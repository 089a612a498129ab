"""What the smooth solvers share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.problem import Problem, Sample, evaluate, precondition
from jaxmanifold.pytree import Struct
from jaxmanifold.result import count
from jaxmanifold.solvers.base import RUNNING, Context, Solver, State, StateT
from jaxmanifold.solvers.parts.backtracking import Search, Trial
from jaxmanifold.solvers.parts.wolfe import wolfe_search


class Point(Struct):
    """A sample with its Riemannian gradient."""

    sample: Sample
    gradient: Tree
    gradient_norm: Array

    @property
    def x(self) -> Tree:
        return self.sample.x

    @staticmethod
    def of(problem: Problem, sample: Sample) -> "Point":
        gradient = problem.manifold.riemannian_gradient(sample.x, sample.gradient)
        return Point(sample, gradient, problem.manifold.norm(sample.x, gradient))


class SmoothState(State):
    point: Point

    def candidate(self) -> tuple[Tree, None]:
        return self.point.x, None


def starting_at(point: Point) -> dict[str, Any]:
    """The fields that every first `SmoothState` has."""
    status, stats = jnp.int32(RUNNING), count(evaluations=1)
    return {"residual": point.gradient_norm, "status": status, "stats": stats, "point": point}


class SmoothSolver(Solver[StateT]):
    def _check(self, problem: Problem) -> None:
        if problem.regularizer is not None:
            raise ValueError(
                f"{type(self).__name__} cannot handle the nonsmooth term "
                f"{type(problem.regularizer).__name__}. Leave solver=None, or use ManPG or AManPG."
            )


def descent_along(problem: Problem, point: Point, direction: Tree) -> tuple[Tree, Array]:
    """`direction` and its slope; the negative gradient instead if it is no descent."""
    slope = problem.manifold.inner(point.x, point.gradient, direction)
    plain = tree.scale(-1, point.gradient), -(point.gradient_norm**2)
    return tree.where(descends(slope), (direction, slope), plain)


def descends(slope: Array) -> Array:
    return (slope < 0) & (slope > -jnp.inf)


def steepest_descent(problem: Problem, point: Point) -> tuple[Tree, Array]:
    """The preconditioned descent direction and its slope."""
    downhill = tree.scale(-1, point.gradient)
    if problem.preconditioner is None:
        return downhill, -(point.gradient_norm**2)
    return descent_along(problem, point, precondition(problem, point.x, downhill))


def first_length(problem: Problem, point: Point, direction: Tree, context: Context) -> Array:
    """The multiple of `direction` that is as long as a gradient step at typical curvature."""
    manifold, norm = problem.manifold, point.gradient_norm
    step = first_step(context.curvature, norm, manifold._extent(point.x))
    return step * safe_divide(norm, manifold.norm(point.x, direction))


def trial_along(problem: Problem, origin: Point, direction: Tree, length: ArrayLike) -> Trial:
    y = problem.manifold.retract(origin.x, tree.scale(length, direction))
    return trial_at(problem, origin, direction, Point.of(problem, evaluate(problem, y)))


def trial_at(problem: Problem, origin: Point, direction: Tree, point: Point) -> Trial:
    manifold, y = problem.manifold, point.x
    slope = manifold._inner_transported(origin.x, y, point.gradient, direction)
    usable = jnp.isfinite(point.gradient_norm + manifold._extent(y))
    return Trial(point, point.sample.value, jnp.where(usable, slope, jnp.nan))


def value_noise(problem: Problem, sample: Sample, context: Context) -> Array:
    magnitudes = jax.tree.map(jnp.abs, (sample.gradient, problem.manifold._lift(sample.x)))
    return context.noise(sample.value, tree.inner(*magnitudes), problem.manifold._extent(sample.x))


def longest_step(problem: Problem, x: Tree, direction: Tree) -> Array:
    """The multiple of `direction` that no search starts beyond: ten times the point's size."""
    norm = jnp.maximum(problem.manifold.norm(x, direction), tree.tiny(x) ** 0.5)
    return 10 * problem.manifold._extent(x) / norm


def wolfe_step(
    problem: Problem,
    origin: Point,
    direction: Tree,
    slope: Array,
    length: ArrayLike,
    flatness: ArrayLike,
    context: Context,
) -> Search:
    return wolfe_search(
        lambda length: trial_along(problem, origin, direction, length),
        Trial(origin, origin.sample.value, slope),
        length,
        longest=longest_step(problem, origin.x, direction),
        flatness=flatness,
        noise=value_noise(problem, origin.sample, context),
        active=context.active,
    )
