"""PenCF, PCAL and PenCPG: steps off the Stiefel manifold, held near it by a penalty."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.manifolds.spheres import Oblique
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.pytree import number, replace
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import Context, State, first_fields
from jaxmanifold.solvers.composite.base import CompositeSolver, least_subgradient, start_fields
from jaxmanifold.solvers.composite.descent import curvature_scale

_RADIUS = 1.001  # of the ball, as a multiple of a point's norm
_FAR = 0.1  # the violation beyond which SLPG's normal step follows


class PenaltyState(State):
    x: Array
    subgradient: Array
    direction: Array  # D
    step: Array
    penalty: Array  # β

    def candidate(self) -> tuple[Array, Array]:
        return self.x, self.subgradient


class PenCF(CompositeSolver[PenaltyState], kw_only=True):
    """X − ηD within a ball, for D = ∇f − XΛ + βX(XᴴX − I) and Λ = sym(Xᴴ∇f) (Xiao, Liu and Yuan).

    η is a Barzilai-Borwein step, with no search. `solve` orthonormalises the last point.

    Args:
        penalty: β, as a share of ‖∇f‖ at the start.
    """

    penalty: ArrayLike = number(default=0.1, above=0)

    def _check(self, objective: Composite) -> None:
        super()._check(objective)
        if objective.regularizer is not None:
            raise ValueError(f"{type(self).__name__} takes no term. For L21, use PenCPG.")

    def _direction(self, objective: Composite, at: Evaluation, penalty: Array) -> Array:
        manifold, x = objective.manifold, at.x
        multiplier = manifold._normal_part(x, at.gradient + least_subgradient(objective, x))
        return at.gradient - manifold._normal(x, multiplier - penalty * manifold._violation(x))

    def _bounded(self, objective: Composite, y: Array) -> Array:
        return y * jnp.minimum(1, _RADIUS * objective.manifold._extent(y) / tree.norm(y))

    def _secant_step(self, move: Array, change: Array) -> Array:
        return jnp.abs(tree.inner(move, change)) / tree.inner(change, change)

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> PenaltyState:
        fields, penalty = start_fields(objective, start), self.penalty * tree.norm(start.gradient)
        return PenaltyState(
            **first_fields(fields["residual"]),
            x=start.x,
            subgradient=fields["subgradient"],
            direction=self._direction(objective, start, penalty),
            step=1 / curvature_scale(objective, start, fields["residual"], context),
            penalty=penalty,
        )

    def _step(self, objective: Composite, state: PenaltyState, context: Context) -> PenaltyState:
        manifold, target = objective.manifold, state.x - state.step * state.direction
        shrunk = objective.term.prox(target, state.step)
        y = self._bounded(objective, shrunk)
        violation = manifold._violation(y)
        x = control.cond(
            tree.norm(violation) > _FAR, lambda: y - manifold._normal(y, violation / 2), lambda: y
        )
        direction = self._direction(objective, objective.evaluate(x), state.penalty)
        subgradient = (target - shrunk) / state.step
        step = self._secant_step(x - state.x, direction - state.direction)
        moved = replace(
            state,
            residual=tree.norm(direction + subgradient),
            stats=state.counted(1),
            x=x,
            subgradient=subgradient,
            direction=direction,
            step=jnp.where(jnp.isfinite(step) & (step > 0), step, state.step),
        )
        failed = replace(state, status=jnp.int32(Status.NONFINITE))
        return tree.where(jnp.isfinite(moved.residual), moved, failed)


class PCAL(PenCF, kw_only=True):
    """PenCF with unit columns in place of the ball, and their multipliers (Gao, Liu and Yuan)."""

    def _direction(self, objective: Composite, at: Evaluation, penalty: Array) -> Array:
        return Oblique(*at.x.shape).to_tangent(at.x, super()._direction(objective, at, penalty))

    def _bounded(self, objective: Composite, y: Array) -> Array:
        return Oblique(*y.shape)._project_nearby(y)


class PenCPG(PenCF, kw_only=True):
    """PenCF with the prox of `L21`, whose share Xᴴ∂h(X) of the multiplier is a single matrix."""

    def _check(self, objective: Composite) -> None:
        if objective.term._kind != "row_norms":
            raise ValueError("PenCPG needs an L21 term, whose multiplier has a closed form.")

    def _secant_step(self, move: Array, change: Array) -> Array:
        # D holds the smooth part of a prox step alone, and the short step is then far slower.
        return tree.inner(move, move) / jnp.abs(tree.inner(move, change))
