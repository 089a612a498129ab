"""What the Newton methods share: the truncated linear solve, and judging a step by its model."""

import functools
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import Krylov, conjugate_gradient
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.objective import Objective
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import (
    StepRecord,
    Trial,
    change_in_value,
    contradicts,
    search_status,
)
from jaxmanifold.solvers.smooth import base


class NewtonState(base.SmoothState):
    # CG's relative tolerance is √(‖grad‖/largest_gradient), which has no units.
    largest_gradient: Array
    # The last trial if it was rejected, with its length as the decrease that its slope promised.
    rejected: StepRecord


NewtonT = TypeVar("NewtonT", bound=NewtonState)


def first_fields(point: base.Point) -> dict[str, Any]:
    """The fields that every first `NewtonState` has."""
    rejected = _no_rejection(point.evaluation.value)
    return base.starting_at(point) | {"largest_gradient": point.gradient_norm, "rejected": rejected}


def _no_rejection(value: Array) -> StepRecord:
    return StepRecord(jnp.ones_like(value), jnp.zeros_like(value), jnp.zeros_like(value))


def solve_newton(
    objective: Objective, state: NewtonState, hessian: Operator, context: Context, **limits: Any
) -> Krylov:
    """Truncated CG on `hessian(v) = −grad/‖grad‖`, so that a step is ‖grad‖ times the solution.

    Without the division the curvatures, which are cubic in the cost's scale, overflow float32.
    The `limits` are CG's `max_steps` and `radius`, which is thus in units of ‖grad‖ too.
    """
    manifold, point = objective.manifold, state.point
    x, norm = point.x, point.gradient_norm
    inner = functools.partial(manifold.inner, x)
    # A small gradient is partly rounding error off the tangent space, which CG could never remove.
    downhill = tree.scale(-safe_divide(jnp.ones_like(norm), norm), point.gradient)
    rhs = manifold.to_tangent(x, downhill)
    usable = base.descends(-inner(rhs, objective.precondition(x, rhs)))

    # `forcing` makes the rate superlinear. A residual below `enough`, the tolerance plus rounding,
    # gains nothing, and where the cost has a symmetry it sends CG along the null space.
    forcing = jnp.minimum(0.1, jnp.sqrt(safe_divide(norm, state.largest_gradient)))
    size = manifold._ambient_norm(x, point.evaluation.gradient)
    size += context.curvature * manifold._extent(x)
    enough = safe_divide(0.3 * context.tol + tree.epsilon(x) * size, norm)
    return conjugate_gradient(
        hessian,
        rhs,
        tolerance=jnp.minimum(jnp.maximum(forcing, enough), 0.5),
        precondition=lambda v: tree.where(usable, objective.precondition(x, v), v),
        inner=inner,
        active=context.active,
        **limits,
    )


def model_along(
    objective: Objective, point: base.Point, krylov: Krylov, extension: Array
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


class Proposal(Struct):
    """A point that lowers the model."""

    x: Tree
    direction: Tree  # the tangent that leads there, to first order
    predicted: Array  # the change in the model
    products: Array  # with the Hessian, that it took


def judge(
    objective: Objective, state: NewtonT, proposal: Proposal, threshold: ArrayLike, context: Context
) -> tuple[NewtonT, Array]:
    """The next state, and the ratio of the change in the cost to that in the model.

    The state moves if the ratio reaches `threshold`. It is −inf if either change is unusable.
    """
    manifold, origin, step = objective.manifold, state.point, proposal.direction
    end = base.Point.of(objective, objective.evaluate(proposal.x))
    trial = base.trial_at(objective, origin, step, end)
    slope, predicted = manifold.inner(origin.x, origin.gradient, step), proposal.predicted
    noise = base.value_noise(objective, origin.evaluation, context)
    change = change_in_value(Trial(origin, origin.evaluation.value, slope), trial, 1.0, noise)
    ratio = jnp.where((predicted < 0) & ~jnp.isnan(change), change / predicted, -jnp.inf)
    accepted = ratio >= threshold

    record = StepRecord(-slope, change, trial.slope / -slope)
    contradicted = contradicts(jnp.full_like(slope, -1), state.rejected, record, noise)
    moves = manifold.norm(origin.x, step) > tree.epsilon(slope) ** 2 * manifold._extent(origin.x)
    point = tree.where(accepted & ~contradicted, end, origin)
    return replace(
        state,
        residual=point.gradient_norm,
        status=search_status(contradicted, ~moves & ~accepted, change),
        stats=state.counted(1, proposal.products),
        point=point,
        largest_gradient=jnp.maximum(state.largest_gradient, point.gradient_norm),
        rejected=tree.where(accepted, _no_rejection(slope), record),
    ), ratio
