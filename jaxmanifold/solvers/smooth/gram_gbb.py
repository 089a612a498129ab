"""The default on wide matrices of unit columns: GBB in a metric that it fits as it goes.

Such a matrix X is usually a factor of XᴴX, and the Hessian of the cost is then close to
V ↦ (a·XXᴴ + b)V. Where the rows of X differ in weight, inverting that small matrix saves most of
the steps; Tong, Ma and Chi's scaled gradient descent is the case b = 0. Every few steps a and b are
regressed on the changes in the gradient. Where XXᴴ explains little, as for a cost that is linear in
XᴴX, the steps stay GBB's.
"""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, matmul
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, Sample
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import Trial
from jaxmanifold.solvers.smooth.base import Point, descent_along, steepest_descent
from jaxmanifold.solvers.smooth.gbb import GBB, GBBState, turn_to

_STEPS_PER_FIT, _WEIGHT_OF_THE_PAST = 5, 0.75
# The share of the variance, beyond what b alone explains, that a must explain.
_WORTHWHILE = 0.3
# The least b/a, for solutions of lower rank than allowed. XXᴴ is scaled to a mean eigenvalue of 1.
_LEAST_SHIFT = 1e-4


class _Metric(Struct):
    moments: Array  # the inner products of the regression, summed over past fits
    inverse: Array
    worthwhile: Array


class GramGBBState(GBBState):
    metric: _Metric
    age: Array  # of the metric, in steps


class GramGBB(GBB):
    """It is not exported, so that the default is free to change."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.preconditioner is None and problem.manifold._is_wide_factor

    def _init(self, problem: Problem, start: Sample, context: Context) -> GramGBBState:
        identity = jnp.eye(len(start.x), dtype=start.x.dtype)
        metric = _Metric(jnp.zeros(6, start.value.dtype), identity, jnp.bool_(False))
        plain = super()._init(problem, start, context)
        return GramGBBState(**vars(plain), metric=metric, age=jnp.int32(0))

    def _turn(self, problem: Problem, state: GBBState, end: Trial) -> tuple[GBBState, Array, Array]:
        assert isinstance(state, GramGBBState)
        # A run may be resumed on another problem.
        if not self.suits(problem):
            return super()._turn(problem, state, end)
        point, age = end.point, (state.age + 1) % _STEPS_PER_FIT
        metric = control.cond(
            age == 0,
            lambda: _fitted(problem, state.metric, state.point, point),
            lambda: state.metric,
        )

        def scaled_descent() -> tuple[Tree, Array]:
            direction = problem.manifold._precondition_rows(
                point.x, metric.inverse, -point.gradient
            )
            return descent_along(problem, point, direction)

        descent = control.cond(
            metric.worthwhile, scaled_descent, lambda: steepest_descent(problem, point)
        )
        return turn_to(replace(state, metric=metric, age=age), end, *descent)


def _fitted(problem: Problem, last: _Metric, before: Point, after: Point) -> _Metric:
    """By least squares on y ≈ a·u + b·s, for the step s, u = XXᴴs and the gradient's change y."""
    x = after.x
    gram = matmul(x, adjoint(x)) * (x.shape[0] / x.shape[1])
    s, y = x - before.x, after.gradient - before.gradient
    u = problem.manifold.to_tangent(x, matmul(gram, s))
    latest = tree.inners((s, y), (s, s), (s, u), (u, u), (u, y), (y, y))
    latest /= jnp.abs(latest[0])
    moments = _WEIGHT_OF_THE_PAST * last.moments + jnp.where(tree.all_finite(latest), latest, 0)
    sy, ss, su, uu, uy, yy = moments

    covariance = uy - su / ss * sy
    a = covariance / (uu - su / ss * su)
    shift = jnp.maximum((sy / a - su) / ss, _LEAST_SHIFT)
    worthwhile = (a > 0) & (a * covariance > _WORTHWHILE * (yy - sy / ss * sy))
    identity = identity_like(gram)
    matrix = jnp.where(worthwhile, (gram + shift * identity) / (1 + shift), identity)
    return _Metric(moments, jnp.linalg.inv(matrix), worthwhile)
