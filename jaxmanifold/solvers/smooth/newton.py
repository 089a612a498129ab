"""What the Newton methods share: the truncated linear solve, and judging a step by its model."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import Krylov, conjugate_gradient
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.objective import Objective
from jaxmanifold.pytree import Struct
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import (
    StepRecord,
    Trial,
    change_in_value,
    contradicts,
    search_status,
)
from jaxmanifold.solvers.smooth.base import Point, SmoothState, descends, value_noise


class NewtonState(SmoothState):
    # What the gradient is small against, when it comes to solving more accurately.
    largest_gradient: Array
    # The last trial if it was rejected, with its length as the decrease that its slope promised.
    rejected: StepRecord


def no_rejection(value: Array) -> StepRecord:
    return StepRecord(jnp.ones_like(value), jnp.zeros_like(value), jnp.zeros_like(value))


def solve_newton(
    objective: Objective,
    state: NewtonState,
    hessian: Operator,
    context: Context,
    *,
    max_steps: ArrayLike,
    radius: ArrayLike = jnp.inf,
) -> Krylov:
    """Truncated CG on `hessian(v) = −grad/‖grad‖`, so that a step is ‖grad‖ times the solution.

    Without the division the curvatures, which are cubic in the cost's scale, overflow float32.
    """
    manifold, point = objective.manifold, state.point
    x, norm = point.x, point.gradient_norm
    inner = functools.partial(manifold.inner, x)
    # A small gradient is partly rounding error off the tangent space, which CG could never remove.
    rhs = manifold.to_tangent(
        x, tree.scale(-safe_divide(jnp.ones_like(norm), norm), point.gradient)
    )
    usable = descends(-inner(rhs, objective.precondition(x, rhs)))

    # The first term makes the rate superlinear. Going below the others gains nothing, and where
    # the cost has a symmetry it sends CG along the null space.
    forcing = jnp.minimum(0.1, jnp.sqrt(safe_divide(norm, state.largest_gradient)))
    size = manifold._ambient_norm(x, point.evaluation.gradient)
    size += context.curvature * manifold._extent(x)
    enough = safe_divide(0.3 * context.tol + tree.epsilon(x) * size, norm)
    return conjugate_gradient(
        hessian,
        rhs,
        tolerance=jnp.minimum(jnp.maximum(forcing, enough), 0.5),
        max_steps=max_steps,
        precondition=lambda v: tree.where(usable, objective.precondition(x, v), v),
        inner=inner,
        radius=radius / norm,
        active=context.active,
    )


def model_along(
    objective: Objective, point: Point, krylov: Krylov, extension: Array
) -> tuple[Tree, Array, Array]:
    """The step that goes on by `extension` along CG's last direction, its slope and curvature."""
    manifold, x, norm = objective.manifold, point.x, point.gradient_norm
    inner = functools.partial(manifold.inner, x)
    newton = tree.scale(norm, krylov.solution)
    extended = extension > 0
    step = tree.where(extended, tree.add_scaled(newton, extension, krylov.direction), newton)
    # CG's residual gives the Hessian's product with its solution, to which the last direction is
    # conjugate.
    curvature = -inner(newton, tree.add_scaled(point.gradient, norm, krylov.residual))
    curvature += jnp.where(extended, extension * krylov.curvature * extension, 0)
    return step, inner(point.gradient, step), curvature


class Verdict(Struct):
    """The outcome of a trial step."""

    point: Point
    ratio: Array  # of the change in the cost to that in the model; −inf if either is unusable
    rejected: StepRecord
    status: Array


def judge(
    objective: Objective,
    state: NewtonState,
    trial: Trial,
    context: Context,
    *,
    slope: Array,
    predicted: Array,
    distance: Array,
    threshold: ArrayLike,
) -> Verdict:
    """Move to `trial` if the cost fell by `threshold` times what the model `predicted`."""
    origin = state.point
    noise = value_noise(objective, origin.evaluation, context)
    change = change_in_value(Trial(origin, origin.evaluation.value, slope), trial, 1.0, noise)
    ratio = jnp.where((predicted < 0) & ~jnp.isnan(change), change / predicted, -jnp.inf)
    accepted = ratio >= threshold

    probe = StepRecord(-slope, change, trial.slope / -slope)
    contradicted = contradicts(jnp.full_like(slope, -1), state.rejected, probe, noise)
    negligible = ~(distance > tree.epsilon(slope) ** 2 * objective.manifold._extent(origin.x))
    return Verdict(
        point=tree.where(accepted & ~contradicted, trial.point, origin),
        ratio=ratio,
        rejected=tree.where(accepted, no_rejection(slope), probe),
        status=search_status(contradicted, negligible & ~accepted, change),
    )
