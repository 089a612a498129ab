"""The augmented Lagrangian method with semismooth Newton steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.tree import Operator
from jaxmanifold.objective import Composite, Evaluation, Objective
from jaxmanifold.pytree import number, replace
from jaxmanifold.result import count
from jaxmanifold.solvers.base import RUNNING, Context, Solver, State, first_fields
from jaxmanifold.solvers.composite.base import CompositeSolver, start_fields
from jaxmanifold.solvers.composite.descent import curvature_scale
from jaxmanifold.solvers.composite.multipliers import MethodOfMultipliers
from jaxmanifold.solvers.parts.backtracking import Trial, backtrack
from jaxmanifold.solvers.parts.loop import iterate
from jaxmanifold.solvers.smooth.base import (
    Point,
    SmoothSolver,
    SmoothState,
    trial_along,
    value_noise,
)
from jaxmanifold.solvers.smooth.gbb import GBB

# A subproblem need not be finished, since the next one goes on from its end.
_MAX_GRADIENT_STEPS, _MAX_NEWTON_STEPS, _MAX_CG_STEPS = 200, 20, 300
_MAX_FAILURES = 5  # a new multiplier may mend a failed subproblem, so one failure ends nothing
# Where the Hessian vanishes, a Newton step is this share of the point's size.
_REACH = 0.1


class ALMSSNState(State):
    base: Array  # X, which is feasible
    split: Array  # Y, which is sparse
    dual: Array  # U, a subgradient at Y
    penalty: Array
    gap: Array  # the largest entry of |X − Y|
    accuracy: Array  # asked of the next subproblem
    failures: Array  # of subproblems in a row

    def candidate(self) -> tuple[Array, Array]:
        return self.split, self.dual


class ALMSSN(CompositeSolver[ALMSSNState], kw_only=True):
    """The method of multipliers on the splitting X = Y (Zhou, Bao, Ding and Zhu).

    A step minimises f(X) + h(Y) + ⟨U, X − Y⟩ + σ‖X − Y‖²/2 over X on the manifold and a free Y,
    and then adds σ(X − Y) to U. Y has a closed form, which leaves a once differentiable problem
    in X. `GBB` starts on that, and semismooth Newton-CG finishes it. One step is a whole
    subproblem, so a run takes tens of steps, and `Result.stats` shows the work.

    With constraints, a term of a map, or a term that has no tangent prox, it runs the general form
    of this method, as the default does there. A step is then one Newton step, and of the options
    only `penalty` applies.

    Args:
        penalty: The first σ, as a multiple of the curvature at the start.
        growth: The factor on σ when X − Y lags, as long as rounding allows.
        progress: X − Y lags unless its largest entry shrinks by this factor in a step. It also
            lags when it outweighs the error in the subproblem.
        newton_below: The gradient norm at which Newton takes over, as a share of the curvature
            times the point's size.
    """

    penalty: ArrayLike = number(default=4.0, above=0)
    growth: ArrayLike = number(default=1.25, at_least=1)
    progress: ArrayLike = number(default=0.97, above=0, below=1)
    newton_below: ArrayLike = number(default=1e-3, at_least=0)

    _splits = True

    def _check(self, objective: Composite) -> None:
        if objective.split is None:
            super()._check(objective)

    @property
    def _general(self) -> MethodOfMultipliers:
        return replace(MethodOfMultipliers(), penalty=self.penalty)

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> Any:
        if objective.split is not None:
            return self._general._init(objective, start, context)
        fields = start_fields(objective, start)
        scale = curvature_scale(objective, start, fields["residual"], context)
        return ALMSSNState(
            **first_fields(fields["residual"]),
            base=start.x,
            split=start.x,
            dual=fields["subgradient"],
            penalty=scale * self.penalty,
            gap=jnp.full_like(scale, jnp.inf),
            accuracy=0.1 * fields["residual"],
            failures=jnp.int32(0),
        )

    def _step(self, objective: Composite, state: Any, context: Context) -> Any:
        if objective.split is not None:
            return self._general._step(objective, state, context)
        step = objective.term._capped(1 / state.penalty)
        extent = objective.manifold._extent(state.base)
        rounding = tree.epsilon(step) * extent * (context.curvature + 1 / step)
        target = jnp.maximum(state.accuracy, jnp.maximum(0.3 * context.tol, rounding))
        subproblem = _subproblem(objective, state.dual, step)
        inner = self._minimise(subproblem, state.base, target, context)

        x = inner.point.x
        split, dual = _split(objective, x, state.dual, step)
        gap, mismatch = tree.largest_entry(x - split), context.curvature * tree.norm(x - split)
        slow = (gap > self.progress * state.gap) | (mismatch > 2.5 * inner.residual)
        # σ multiplies the rounding error of X into the gradient.
        affordable = 10 * rounding < jnp.maximum(context.tol, mismatch)
        failures = jnp.where(inner.status == RUNNING, 0, state.failures + 1)
        return ALMSSNState(
            residual=inner.residual + mismatch,
            status=jnp.where(failures >= _MAX_FAILURES, inner.status, RUNNING),
            stats=tree.add(state.stats, inner.stats),
            base=x,
            split=split,
            dual=dual,
            penalty=jnp.where(slow & affordable, self.growth, 1) / step,
            gap=gap,
            accuracy=jnp.clip(mismatch, 0.1 * state.accuracy, 0.95 * state.accuracy),
            failures=failures,
        )

    def _minimise(
        self, smooth: Composite, x: Array, target: Array, context: Context
    ) -> SmoothState:
        """Gradient steps while they are the cheaper way, then Newton steps."""
        switch = self.newton_below * context.curvature * smooth.manifold._extent(x)
        at, stats = smooth.evaluate(x), count()
        phases: tuple[tuple[Solver[Any], Array, int], ...] = (
            (GBB(), jnp.maximum(target, switch), _MAX_GRADIENT_STEPS),
            (_ShiftedNewton(), target, _MAX_NEWTON_STEPS),
        )
        for solver, goal, max_steps in phases:
            state = solver._init(smooth, at, context)
            phase = replace(context, tol=goal, active=context.active & (state.residual > goal))
            state = iterate(solver, smooth, state, phase, target=goal, max_steps=max_steps).state
            at, stats = state.point.evaluation, tree.add(stats, state.stats)
        return replace(state, stats=stats)


def _split(objective: Composite, x: Array, dual: Array, step: Array) -> tuple[Array, Array]:
    """The Y that minimises the augmented Lagrangian at `x`, and the multiplier that follows."""
    split = objective.term.prox(x + step * dual, step)
    return split, dual + (x - split) / step


def _subproblem(objective: Composite, dual: Array, step: Array) -> Composite:
    """The augmented Lagrangian with Y eliminated: the cost plus a Moreau envelope of the term."""

    def value_and_gradient(x: Array) -> tuple[Array, Array]:
        cost, (split, next_dual) = objective.evaluate(x), _split(objective, x, dual, step)
        coupling = tree.inner(dual + next_dual, x - split) / 2
        return cost.value + objective.term.value(split) + coupling, cost.gradient + next_dual

    def generalised_hessian(x: Array) -> Operator:
        product = objective.euclidean_hessian(x)
        jacobian = objective.term.prox_jacobian(x + step * dual, step)
        return lambda v: product(v) + (v - jacobian(v)) / step

    return Objective(objective.manifold, None, jax.jit(value_and_gradient), generalised_hessian)


class _ShiftedNewton(SmoothSolver[SmoothState]):
    """Newton-CG on a `_subproblem`, with a shift in proportion to the gradient."""

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> SmoothState:
        point = Point.of(objective, start)
        return SmoothState(point.gradient_norm, jnp.int32(RUNNING), count(), point)

    def _step(self, objective: Composite, state: SmoothState, context: Context) -> SmoothState:
        manifold, origin = objective.manifold, state.point
        hessian = objective.riemannian_hessian(origin.evaluation)
        shift = origin.gradient_norm / (_REACH * manifold._extent(origin.x))
        krylov = conjugate_gradient(
            lambda v: manifold.to_tangent(origin.x, hessian(v) + shift * v),
            -manifold.to_tangent(origin.x, origin.gradient),
            tolerance=jnp.maximum(0.01 * origin.gradient_norm, 0.3 * context.tol),
            max_steps=_MAX_CG_STEPS,
            active=context.active,
        )
        # Curvature that is negative from the first step on leaves only the gradient.
        steepest = tree.scale(-1 / (context.curvature + shift), origin.gradient)
        direction = jnp.where(krylov.solution_square > 0, krylov.solution, steepest)
        search = backtrack(
            lambda length: trial_along(objective, origin, direction, length),
            Trial(origin, origin.evaluation.value, tree.inner(origin.gradient, direction)),
            1.0,
            decrease=0.1,
            shrink=0.5,
            noise=value_noise(objective, origin.evaluation, context),
            active=context.active,
        )
        return state.after(search, krylov.steps)
