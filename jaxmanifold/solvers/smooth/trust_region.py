"""The Riemannian trust-region method."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.cg import Krylov
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import number
from jaxmanifold.result import count
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.smooth.base import (
    Point,
    SmoothSolver,
    starting_at,
    steepest_descent,
    trial_along,
)
from jaxmanifold.solvers.smooth.newton import (
    NewtonState,
    judge,
    model_along,
    no_rejection,
    solve_newton,
)

_ACCEPTABLE, _POOR, _GOOD = 0.1, 0.25, 0.75


class TrustRegionState(NewtonState):
    radius: Array  # in the metric of the inverse preconditioner


class TrustRegion(SmoothSolver[TrustRegionState], kw_only=True):
    """Newton steps by truncated conjugate gradients, within a region where the model is trusted.

    The RTR method of Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds".
    It converges superlinearly near a nondegenerate minimum. A rejected step counts as a step.

    Args:
        radius: The first radius, as a share of the point's size (√p on `Stiefel(n, p)`).
        max_inner_steps: The most Hessian products in one step.
    """

    radius: ArrayLike = number(default=0.125, above=0)
    max_inner_steps: ArrayLike = number(default=1000, at_least=1, integer=True)

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> TrustRegionState:
        manifold, point = objective.manifold, Point.of(objective, start)
        direction, slope = steepest_descent(objective, point)
        # The preconditioner's metric has units of its own, which its first direction converts.
        units = safe_divide(jnp.sqrt(-slope), manifold.norm(start.x, direction), 1.0)
        return TrustRegionState(
            **starting_at(point),
            largest_gradient=point.gradient_norm,
            rejected=no_rejection(start.value),
            radius=units * self.radius * manifold._extent(start.x),
        )

    def _step(
        self, objective: Objective, state: TrustRegionState, context: Context
    ) -> TrustRegionState:
        manifold, origin = objective.manifold, state.point
        hessian = objective.riemannian_hessian(origin.evaluation)
        krylov = solve_newton(
            objective, state, hessian, context, max_steps=self.max_inner_steps, radius=state.radius
        )
        used = origin.gradient_norm * jnp.sqrt(krylov.solution_square)
        at_boundary = krylov.blocked & (krylov.descent > 0)
        extension = _to_boundary(krylov, origin.gradient_norm, used, state.radius)
        step, slope, curvature = model_along(
            objective, origin, krylov, jnp.where(at_boundary, extension, 0)
        )
        distance = manifold.norm(origin.x, step)
        verdict = judge(
            objective,
            state,
            trial_along(objective, origin, step, 1.0),
            context,
            slope=slope,
            predicted=slope + curvature / 2,
            distance=distance,
            threshold=_ACCEPTABLE,
        )
        grows = at_boundary & (verdict.ratio > _GOOD) & (distance < manifold._extent(origin.x))
        radius = jnp.where(grows, 2 * state.radius, state.radius)
        shrunk = jnp.where(at_boundary, state.radius, used) / 4
        return TrustRegionState(
            residual=verdict.point.gradient_norm,
            status=verdict.status,
            stats=count(state.stats, evaluations=1, inner_iterations=krylov.steps),
            point=verdict.point,
            largest_gradient=jnp.maximum(state.largest_gradient, verdict.point.gradient_norm),
            rejected=verdict.rejected,
            radius=jnp.where(verdict.ratio < _POOR, shrunk, radius),
        )


def _to_boundary(krylov: Krylov, gradient_norm: Array, used: Array, radius: Array) -> Array:
    """The multiple of CG's last direction that takes a step of length `used` to the boundary."""
    length = jnp.sqrt(krylov.direction_square)
    outward, room = gradient_norm * krylov.cross / length / radius, 1 - (used / radius) ** 2
    return radius / length * room / (outward + jnp.sqrt(outward**2 + room))
