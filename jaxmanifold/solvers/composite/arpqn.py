"""The adaptive regularised proximal quasi-Newton method."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.pytree import number, replace, static
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.composite.base import start_fields
from jaxmanifold.solvers.composite.descent import Descent, curvature_scale, inverse_lipschitz
from jaxmanifold.solvers.composite.regularized import Regularized, RegularizedState
from jaxmanifold.solvers.composite.row_metric import RowMetric


class ARPQNState(RegularizedState):
    metric: RowMetric
    base_curvature: Array  # the paper's ϑ
    heights: Array  # each recent value minus the current one, oldest first


class ARPQN(Regularized[ARPQNState], kw_only=True):
    """Tangent prox steps in a diagonal quasi-Newton metric (Wang and Yang, Algorithm 1).

    V minimises ⟨∇f, V⟩ + ½⟨V, (diag B + σ)V⟩ + h(X + V) over tangents. B is a damped limited-memory
    BFGS matrix with one row for each row of X, of which only the diagonal is formed. After a
    search along V, the ratio of the objective's decrease to the model's decides whether the step
    stands, and how σ changes. A rejected step counts as a step.

    The retraction is the manifold's: `Stiefel(n, p, retraction="qr")` or `"cayley"` gives the
    paper's variants. Curvatures are shares of the one measured at the start, so that the cost's
    scale does not matter.

    Args:
        memory: The number of pairs behind B.
        window: The paper's m, the number of earlier values that the search may compare with. 0 is
            the monotone ARPQN, more is NLS-ARPQN.
        adaptive: False gives ManPQN: no σ, no ratio test, and B built on L at the start.
        curvature_floor: The paper's ϑ₀, the least curvature that B is built on.
        regularization: The first σ.
        accept_ratio: η₁. A lower ratio rejects the step.
        good_ratio: η₂. From this ratio on, σ falls.
        relax: γ₁, the factor by which σ falls.
        tighten: γ₂, the factor on σ after a rejection.
        decrease: The search asks for a decrease of `decrease`·α·⟨V, (diag B + σ)V⟩/2.
        shrink: The paper's γ, the factor on a rejected α.
    """

    memory: int = static(default=5)
    window: int = static(default=10)
    adaptive: bool = static(default=True, choices=(False, True))
    curvature_floor: ArrayLike = number(default=1e-3, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            memory=checks.size("ARPQN's memory", self.memory),
            window=checks.size("ARPQN's window", self.window, minimum=0),
        )

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> ARPQNState:
        fields = start_fields(objective, start)
        if self.adaptive:
            scale = curvature_scale(objective, start, fields["residual"], context)
        else:
            # Without σ, a lower base lets the search accept an endless oscillation.
            scale = 1 / inverse_lipschitz(objective, start, fields["residual"], context)
        return ARPQNState(
            **fields,
            base=start,
            scale=scale,
            regularization=scale * (self.regularization if self.adaptive else 0),
            metric=RowMetric.empty(start.x, self.memory),
            base_curvature=scale,
            heights=jnp.zeros(self.window + 1, scale.dtype),
        )

    def _step(self, objective: Composite, state: ARPQNState, context: Context) -> ARPQNState:
        manifold, term, base = objective.manifold, objective.term, state.base
        weights = state.metric.diagonal(state.base_curvature, base.x) + state.regularization
        step = term._capped(1 / weights)
        descent = Descent.of(objective, base, state.multiplier, step, context.active)
        allowance, decrease = jnp.max(state.heights), self.decrease / 2
        search = descent.search(context, decrease=decrease, shrink=self.shrink, allowance=allowance)
        reached = search.trial.point

        accepted, regularization = search.status == RUNNING, state.regularization
        if self.adaptive:
            v = search.length * descent.v
            linear = tree.inner(descent.prox.reduced_gradient, v)
            linear += term.value(base.x + v) - term.value(base.x)
            # Where rounding hides the first-order change, its bound stands in, as in the search.
            hidden = jnp.abs(linear) <= descent.noise(context)
            linear = jnp.where(hidden, descent.slope(v) / search.length, linear)
            predicted = linear + tree.inner(v, v / step) / 2
            ratio = jnp.where(predicted < 0, (search.change - allowance) / predicted, 1)
            passed, regularization = self._judge(ratio, state)
            accepted &= passed

        move = reached.x - base.x
        change = manifold.to_tangent(reached.x, reached.gradient)
        change -= manifold.to_tangent(base.x, base.gradient)
        curvature = self._base_curvature(move, change, state.scale)
        moved = descent.taken(
            state,
            search,
            metric=state.metric.remember(move, change, curvature),
            base_curvature=curvature,
            heights=jnp.append(state.heights[1:] - search.change, jnp.zeros_like(allowance)),
        )
        stayed = replace(state, status=moved.status, stats=moved.stats, multiplier=moved.multiplier)
        return replace(tree.where(accepted, moved, stayed), regularization=regularization)

    def _base_curvature(self, move: Array, change: Array, scale: Array) -> Array:
        if not self.adaptive:
            return scale
        change /= scale
        secant = tree.inner(change, change) / tree.inner(move, change)
        return scale * jnp.fmax(jnp.where(secant < jnp.inf, secant, 0), self.curvature_floor)
