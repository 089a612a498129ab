"""The manifold proximal gradient method."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.pytree import number, static
from jaxmanifold.result import count
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.composite.base import CompositeState, start_fields
from jaxmanifold.solvers.composite.descent import (
    ProxGradient,
    candidate_after,
    inverse_lipschitz,
    prox_direction,
    search_along,
)


class ManPGState(CompositeState):
    base: Evaluation
    step: Array
    inverse_lipschitz: Array


class ManPG(ProxGradient[ManPGState], kw_only=True):
    """Tangent proximal gradient steps with a monotone search (Chen, Ma, So and Zhang, 2020).

    V minimises ⟨∇f, V⟩ + ‖V‖²/(2t) + h(X + V) over tangents, and α shrinks from 1 until
    F(R(αV)) ≤ F(X) − α‖V‖²/(2t).

    Args:
        step: t. By default 1/L, with L estimated at the start; 1 when `weighted`.
        adaptive: ManPG-Ada: t grows after a full step, and otherwise falls back towards `step`.
        growth: The factor by which an adaptive t changes.
        weighted: Measure V with the diagonal of the Riemannian Hessian, as Huang and Wei do.
            Needs `Problem.hessian_diagonal`.
        weight_floor: The least weight, as a share of L.
        shrink: The factor on a rejected α.
    """

    adaptive: bool = static(default=False, choices=(False, True))
    growth: ArrayLike = number(default=1.01, at_least=1)

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> ManPGState:
        fields = start_fields(objective, start)
        safe_step = inverse_lipschitz(objective, start, fields["residual"], context)
        return ManPGState(
            **fields, base=start, step=self._first_step(safe_step), inverse_lipschitz=safe_step
        )

    def _step(self, objective: Composite, state: ManPGState, context: Context) -> ManPGState:
        base = state.base
        step = self._metric_step(objective, base, state.step, state.inverse_lipschitz)
        prox = prox_direction(objective, base, state.multiplier, step, context.active)
        multiplier = state.multiplier + prox.correction
        search = search_along(
            objective, base, prox, multiplier, step, context, decrease=0.5, shrink=self.shrink
        )
        next_step = state.step
        if self.adaptive:
            shorter = jnp.maximum(
                self._first_step(state.inverse_lipschitz), state.step / self.growth
            )
            # A step that the term cuts throughout must not grow on unseen.
            cut = jnp.all(step == objective.term._capped(step * self.growth))
            longer = jnp.where(cut, state.step, state.step * self.growth)
            next_step = jnp.where(search.length == 1, longer, shorter)
        return ManPGState(
            **candidate_after(objective, base, prox, step, search),
            status=search.status,
            stats=count(
                state.stats, evaluations=search.evaluations, inner_iterations=prox.iterations
            ),
            multiplier=multiplier,
            base=search.trial.point,
            step=next_step,
            inverse_lipschitz=state.inverse_lipschitz,
        )
