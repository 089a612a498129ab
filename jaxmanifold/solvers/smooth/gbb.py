"""The Riemannian gradient method with Barzilai-Borwein steps."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.spheres import WideFactor
from jaxmanifold.manifolds.stiefel import retract_closely
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import number, replace
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.parts.backtracking import Reference, Search, Trial, backtrack
from jaxmanifold.solvers.parts.gram_metric import GramMetric
from jaxmanifold.solvers.smooth.base import (
    Point,
    SmoothSolver,
    SmoothState,
    descent_along,
    first_length,
    longest_step,
    starting_at,
    steepest_descent,
    trial_along,
    trial_at,
    value_noise,
)


class GBBState(SmoothState):
    direction: Tree
    slope: Array
    length: Array
    long_step_next: Array
    reference: Reference
    metric: Tree  # what a variable metric has learnt from past steps; None for a fixed one
    search: Search | None  # the trials rejected at this point; None if the solver was named


class GBB(SmoothSolver[GBBState], kw_only=True):
    """Gradient descent with alternating Barzilai-Borwein steps and a nonmonotone search.

    Algorithm 1 of Hu, Milzarek, Wen and Yuan, "Adaptive regularized Newton method for Riemannian
    optimization". The step t is accepted when f(R(−t·grad)) ≤ C − decrease·t·‖grad‖², where C is a
    weighted mean of past values. On `Stiefel(n, p, retraction="cayley")` it is Wen and Yin's OptM,
    with the gradient of the embedded metric.

    Args:
        decrease: The paper's ρ.
        shrink: The paper's δ, by which a rejected step is multiplied.
        memory: The paper's ϱ, the weight of past values in C. 0 gives a monotone search.
    """

    decrease: ArrayLike = number(default=1e-4, above=0, below=1)
    shrink: ArrayLike = number(default=0.2, above=0, below=1)
    memory: ArrayLike = number(default=0.85, at_least=0, below=1)

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> GBBState:
        point = Point.of(objective, start)
        direction, slope = steepest_descent(objective, point)
        fits_metric = context.is_default and objective.manifold._offers(WideFactor)
        length = first_length(objective, point, direction, context)
        return GBBState(
            **starting_at(point),
            direction=direction,
            slope=slope,
            length=length,
            long_step_next=jnp.bool_(True),
            reference=Reference.start(start.value),
            metric=GramMetric.start(start.x) if fits_metric else None,
            search=Search.unbegun(length) if context.is_default else None,
        )

    def _step(self, objective: Objective, state: GBBState, context: Context) -> GBBState:
        origin = Trial(state.point, state.point.evaluation.value, state.slope)
        noise = value_noise(objective, state.point.evaluation, context)
        if state.search is not None:
            return self._one_trial(objective, state, state.search, origin, noise)
        search = backtrack(
            lambda length: trial_along(objective, state.point, state.direction, length),
            origin,
            state.length,
            decrease=self.decrease,
            shrink=self.shrink,
            allowance=state.reference.allowance,
            noise=noise,
            active=context.active,
        )
        return self._moved(objective, state, search, search.evaluations)

    def _one_trial(
        self, objective: Objective, state: GBBState, last: Search, origin: Trial, noise: Array
    ) -> GBBState:
        """The default's step: one trial of the search, so that it needs no inner loop."""
        manifold, point, direction = objective.manifold, state.point, state.direction
        length = last.next_length(self.shrink)
        y, reached = retract_closely(manifold, point.x, tree.scale(length, direction))
        trial = trial_at(objective, point, direction, Point.of(objective, objective.evaluate(y)))
        trial = replace(trial, slope=jnp.where(reached, trial.slope, jnp.nan))
        search = last.with_trial(origin, trial, length, noise)
        moved = self._moved(objective, state, search, 1)
        pending = replace(search, trial=replace(trial, point=None))
        return tree.where(
            search.accepts(origin, self.decrease, state.reference.allowance)
            & (search.status == RUNNING),
            replace(moved, search=Search.unbegun(moved.length)),
            replace(state, status=search.status, stats=moved.stats, search=pending),
        )

    def _moved(
        self, objective: Objective, state: GBBState, search: Search, evaluations: ArrayLike
    ) -> GBBState:
        point = search.trial.point
        turned, long, short = self._turn(objective, state, search.trial)
        ratio = jnp.where(state.long_step_next, long, short)
        length = search.length * jnp.where(ratio > 0, ratio, 10)
        longest = longest_step(objective, point.x, turned.direction)
        return replace(
            turned,
            residual=point.gradient_norm,
            status=search.status,
            stats=state.counted(evaluations),
            point=point,
            length=jnp.minimum(length, longest),
            long_step_next=~state.long_step_next,
            reference=state.reference.after(search.change, self.memory),
        )

    def _turn(
        self, objective: Objective, state: GBBState, end: Trial
    ) -> tuple[GBBState, Array, Array]:
        """`state` with the direction at `end`, and both BB steps as multiples of the last step."""
        before, point, metric = state.point, end.point, state.metric
        if metric is None or objective.preconditioner is not None:
            return _turn_to(state, end, *steepest_descent(objective, point))
        manifold, x = objective.manifold, point.x
        metric = metric.after(manifold, x, x - before.x, point.gradient - before.gradient)

        def scaled_descent() -> tuple[Tree, Array]:
            direction = manifold._precondition_rows(x, metric.inverse, -point.gradient)
            return descent_along(objective, point, direction)

        descent = control.cond(
            metric.worthwhile, scaled_descent, lambda: steepest_descent(objective, point)
        )
        return _turn_to(replace(state, metric=metric), end, *descent)


def _turn_to(
    state: GBBState, end: Trial, direction: Tree, slope: Array
) -> tuple[GBBState, Array, Array]:
    # With s = length·direction and y the change in the gradient, the three products of the BB
    # formulas, in the preconditioner's metric, all follow from slopes.
    sy = jnp.abs(end.slope - state.slope)
    yy = 2 * end.slope - state.slope - slope
    return replace(state, direction=direction, slope=slope), -state.slope / sy, sy / yy
