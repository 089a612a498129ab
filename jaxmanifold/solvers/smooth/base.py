"""What the smooth solvers share."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, Sample, evaluate, precondition
from jaxmanifold.pytree import Struct
from jaxmanifold.solvers.base import Context, Solver, State, StateT
from jaxmanifold.solvers.parts.backtracking import Trial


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


class SmoothSolver(Solver[StateT]):
    def _check(self, problem: Problem) -> None:
        if problem.regularizer is not None:
            raise ValueError(
                f"{type(self).__name__} cannot handle the nonsmooth term "
                f"{type(problem.regularizer).__name__}. Leave solver=None, or use ManPG or AManPG."
            )


def steepest_descent(problem: Problem, point: Point) -> tuple[Tree, Array]:
    """The preconditioned descent direction and its slope; the plain one if that is no descent."""
    plain = tree.scale(-1, point.gradient), -(point.gradient_norm**2)
    if problem.preconditioner is None:
        return plain
    direction = precondition(problem, point.x, plain[0])
    slope = problem.manifold.inner(point.x, point.gradient, direction)
    return tree.where((slope < 0) & (slope > -jnp.inf), (direction, slope), plain)


def trial_along(problem: Problem, origin: Point, direction: Tree, length: ArrayLike) -> Trial:
    manifold = problem.manifold
    y = manifold.retract(origin.x, tree.scale(length, direction))
    point = Point.of(problem, evaluate(problem, y))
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
