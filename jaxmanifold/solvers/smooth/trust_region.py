"""The Riemannian trust-region method."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.cg import Krylov
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import number, replace
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.smooth import newton
from jaxmanifold.solvers.smooth.base import Point, SmoothSolver, steepest_descent

# The usual thresholds on the ratio of decreases: to accept, to shrink the radius, to double it.
_ACCEPTABLE, _POOR, _GOOD = 0.1, 0.25, 0.75


class TrustRegionState(newton.NewtonState):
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
        radius = units * self.radius * manifold._extent(start.x)
        return TrustRegionState(**newton.first_fields(point), radius=radius)

    def _step(
        self, objective: Objective, state: TrustRegionState, context: Context
    ) -> TrustRegionState:
        manifold, origin = objective.manifold, state.point
        hessian = objective.riemannian_hessian(origin.evaluation)
        limits = {"max_steps": self.max_inner_steps, "radius": state.radius / origin.gradient_norm}
        krylov = newton.solve_newton(objective, state, hessian, context, **limits)
        used = origin.gradient_norm * jnp.sqrt(krylov.solution_square)
        at_boundary = krylov.blocked & (krylov.descent > 0)
        extension = _to_boundary(krylov, origin.gradient_norm, used, state.radius)
        extension = jnp.where(at_boundary, extension, 0)
        step, slope, curvature = newton.model_along(objective, origin, krylov, extension)
        y, distance = manifold.retract(origin.x, step), manifold.norm(origin.x, step)
        proposal = newton.Proposal(y, step, slope + curvature / 2, krylov.steps)
        judged, ratio = newton.judge(objective, state, proposal, _ACCEPTABLE, context)
        grows = at_boundary & (ratio > _GOOD) & (distance < manifold._extent(origin.x))
        radius = jnp.where(grows, 2 * state.radius, state.radius)
        shrunk = jnp.where(at_boundary, state.radius, used) / 4
        return replace(judged, radius=jnp.where(ratio < _POOR, shrunk, radius))


def _to_boundary(krylov: Krylov, gradient_norm: Array, used: Array, radius: Array) -> Array:
    """The multiple of CG's last direction that takes a step of length `used` to the boundary."""
    length = jnp.sqrt(krylov.direction_square)
    outward, room = gradient_norm * krylov.cross / length / radius, 1 - (used / radius) ** 2
    return radius / length * room / (outward + jnp.sqrt(outward**2 + room))
