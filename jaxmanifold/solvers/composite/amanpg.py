"""The accelerated manifold proximal gradient method."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.pytree import number, replace
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.composite.base import CompositeState
from jaxmanifold.solvers.composite.descent import ProxGradient


class AManPGState(CompositeState):
    iterate: Array  # the paper's x
    ahead: Evaluation  # y
    anchor: Evaluation  # z
    anchor_multiplier: Array
    momentum: Array
    step: Array
    inverse_lipschitz: Array
    until_safeguard: Array


class AManPG(ProxGradient[AManPGState], kw_only=True):
    """FISTA on a manifold, with a safeguard (Huang and Wei, Algorithms 1 and 2).

    Every `period` steps, one ManPG step is taken from the iterate of a period ago. If that beats
    the accelerated iterate, the method restarts from it. The extrapolation inverts the polar
    retraction, so it uses that one whatever the manifold's choice.

    Args:
        step: The paper's μ. By default 1/L, with L estimated at the start, or 1 when `weighted`;
            that default is lowered if the run meets more curvature than momentum can bear.
        period: The paper's N.
        decrease: The paper's σ, here relative to ‖η‖²/μ so that the cost's scale does not matter.
        weighted: Measure steps with the diagonal of the Riemannian Hessian (AManPG-D).
            Needs `Problem.hessian_diagonal`.
        weight_floor: The paper's τ, as a share of L.
        shrink: The paper's ν, the factor on a rejected step of the safeguard.
    """

    period: ArrayLike = number(default=5, at_least=1, integer=True)
    decrease: ArrayLike = number(default=1e-4, above=0, below=1)

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> AManPGState:
        fields = self._first_fields(objective, start, context)
        return AManPGState(
            **fields,
            iterate=start.x,
            ahead=start,
            anchor=start,
            anchor_multiplier=fields["multiplier"],
            momentum=jnp.ones_like(start.value),
            until_safeguard=jnp.int32(0),
        )

    def _step(self, objective: Composite, state: AManPGState, context: Context) -> AManPGState:
        due = state.until_safeguard <= 0
        # Under vmap both branches run, so the safeguard's loops must know when they are not due.
        guard = replace(context, active=context.active & due)
        state = control.cond(due, lambda: self._safeguard(objective, state, guard), lambda: state)
        running = state.status == RUNNING
        return tree.where(running, self._accelerate(objective, state, context.active), state)

    def _accelerate(self, objective: Composite, state: AManPGState, active: Array) -> AManPGState:
        manifold, y = objective.manifold, state.ahead
        descent = self._descent(objective, state, y, state.multiplier, active)
        prox, step, multiplier = descent.prox, descent.step, descent.multiplier
        iterate = manifold._project_nearby(prox.point)
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2  # Nesterov's sequence
        weight = (state.momentum - 1) / momentum
        back = jnp.where(weight > 0, manifold._unproject(iterate, state.iterate), 0)
        ahead = objective.evaluate(manifold._project_nearby(iterate - weight * back))

        move = ahead.x - y.x
        change = ahead.gradient - manifold._normal(ahead.x, multiplier) - prox.reduced_gradient
        rounding = 100 * tree.epsilon(move) * jnp.abs(y.x)
        size = tree.norm((jnp.abs(move) + rounding) / step**0.5)
        stiffness = tree.inner(change, move) / size**2
        next_step = state.step
        if self.step is None:
            # Momentum is unstable once step·curvature passes 4/3.
            next_step /= jnp.where(stiffness > 1.25, jnp.minimum(stiffness, 2), 1)

        stats = state.counted(1, prox.iterations)
        moved = replace(
            state,
            residual=tree.norm(descent.v / step),
            stats=stats,
            x=prox.point,
            subgradient=prox.subgradient(y.x, step),
            multiplier=multiplier,
            iterate=iterate,
            ahead=ahead,
            momentum=momentum,
            step=next_step,
            until_safeguard=state.until_safeguard - 1,
        )
        # Outside the cost's domain, stay and let the safeguard's search shorten the step.
        stayed = replace(
            state, stats=stats, momentum=jnp.ones_like(momentum), until_safeguard=jnp.int32(0)
        )
        return tree.where(jnp.isfinite(ahead.value + tree.norm(change)), moved, stayed)

    def _safeguard(self, objective: Composite, state: AManPGState, context: Context) -> AManPGState:
        z, warm_start = state.anchor, state.anchor_multiplier
        descent = self._descent(objective, state, z, warm_start, context.active)
        search = descent.search(context, decrease=self.decrease, shrink=self.shrink)
        current, safe = objective.evaluate(state.iterate), search.trial.point
        lead = search.trial.value - objective.total(current)
        residual = tree.norm(descent.v / descent.step)
        # Where rounding hides which value is lower, the residuals decide.
        hidden = jnp.abs(lead) <= descent.noise(context)
        keep = jnp.where(hidden, state.residual < 2 * residual, lead >= 0)
        keep &= (state.momentum > 1) | (lead > 0)
        keep &= tree.all_finite(current) & (search.status == RUNNING)

        restarted = replace(
            state,
            x=safe.x,
            multiplier=descent.multiplier,
            iterate=safe.x,
            ahead=safe,
            anchor=safe,
            momentum=jnp.ones_like(state.momentum),
        )
        state = tree.where(keep, replace(state, anchor=current), restarted)
        return replace(
            state,
            status=search.status,
            stats=state.counted(search.evaluations + 1, descent.prox.iterations),
            anchor_multiplier=state.multiplier,
            until_safeguard=jnp.asarray(self.period).astype(jnp.int32),
        )
