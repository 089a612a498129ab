"""The manifold proximal gradient method."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.pytree import number, static
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.composite.base import CompositeState
from jaxmanifold.solvers.composite.descent import ProxGradient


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
        return ManPGState(**self._first_fields(objective, start, context), base=start)

    def _step(self, objective: Composite, state: ManPGState, context: Context) -> ManPGState:
        descent = self._descent(objective, state, state.base, state.multiplier, context.active)
        search = descent.search(context, decrease=0.5, shrink=self.shrink)
        if not self.adaptive:
            return descent.taken(state, search)
        shorter = jnp.maximum(self._first_step(state.inverse_lipschitz), state.step / self.growth)
        # While the term caps every entry of the step, t must not grow without limit.
        capped = jnp.all(descent.step == objective.term._capped(descent.step * self.growth))
        longer = jnp.where(capped, state.step, state.step * self.growth)
        return descent.taken(state, search, step=jnp.where(search.length == 1, longer, shorter))
