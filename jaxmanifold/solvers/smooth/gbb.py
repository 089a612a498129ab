"""The Riemannian gradient method with Barzilai-Borwein steps."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, matmul
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.spheres import WideFactor
from jaxmanifold.manifolds.stiefel import Frames, retract_closely
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import number, replace, static
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.parts.backtracking import Reference, Search, Trial, backtrack
from jaxmanifold.solvers.parts.factor_metric import FactorMetric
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


# A state with its next direction, and both BB steps as multiples of the last step.
Turn = tuple[GBBState, Array, Array]


class BarzilaiBorwein(SmoothSolver[GBBState], kw_only=True):
    """The steps and the search of GBB and AdaGBB, which differ in their directions."""

    decrease: ArrayLike = number(default=1e-4, above=0, below=1)
    shrink: ArrayLike = number(default=0.2, above=0, below=1)
    memory: ArrayLike = number(default=0.85, at_least=0, below=1)

    @abc.abstractmethod
    def _first_direction(
        self, objective: Objective, point: Point, context: Context
    ) -> tuple[Tree, Array, Tree]:
        """A direction, its slope, and the state's first `metric`."""

    @abc.abstractmethod
    def _turn(self, objective: Objective, state: GBBState, search: Search) -> Turn:
        """The turn where `search` ended."""

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> GBBState:
        point = Point.of(objective, start)
        direction, slope, metric = self._first_direction(objective, point, context)
        length = first_length(objective, point, direction, context)
        return GBBState(
            **starting_at(point),
            direction=direction,
            slope=slope,
            length=length,
            long_step_next=jnp.bool_(True),
            reference=Reference.start(start.value),
            metric=metric,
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
        turned, long, short = self._turn(objective, state, search)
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


class GBB(BarzilaiBorwein, kw_only=True):
    """Gradient descent with alternating Barzilai-Borwein steps and a nonmonotone search.

    Algorithm 1 of Hu, Milzarek, Wen and Yuan, "Adaptive regularized Newton method for Riemannian
    optimization". The step t is accepted when f(R(−t·grad)) ≤ C − decrease·t·‖grad‖², where C is a
    weighted mean of past values.

    `GBB(metric="canonical", shrink=0.1)` on `Stiefel(n, p, retraction="cayley")` is Wen and Yin's
    OptM.

    Args:
        decrease: The paper's ρ.
        shrink: The paper's δ, by which a rejected step is multiplied.
        memory: The paper's ϱ, the weight of past values in C. 0 gives a monotone search.
        metric: `"manifold"` for the manifold's own. `"canonical"`, on `Stiefel` and `Grassmann`,
            descends along D = ∇f − X∇fᴴX, the gradient in the metric ⟨V, (I − XXᴴ/2)V⟩. It takes
            its steps from the changes in X and D, and uses no preconditioner.
    """

    metric: str = static(default="manifold", choices=("manifold", "canonical"))

    def _check(self, objective: Objective) -> None:
        super()._check(objective)
        if self.metric == "canonical" and not objective.manifold._offers(Frames):
            raise ValueError(
                f"GBB(metric='canonical') is defined on Stiefel and Grassmann, not on "
                f"{objective.manifold}. Use GBB()."
            )

    def _first_direction(
        self, objective: Objective, point: Point, context: Context
    ) -> tuple[Tree, Array, Tree]:
        if self.metric == "canonical":
            return *_canonical_descent(point), None
        metric = _first_metric(objective.manifold, point.x) if context.is_default else None
        return *steepest_descent(objective, point), metric

    def _turn(self, objective: Objective, state: GBBState, search: Search) -> Turn:
        if self.metric == "canonical":
            return _canonical_turn(state, search)
        end = search.trial
        before, point, metric = state.point, end.point, state.metric
        if metric is None or objective.preconditioner is not None:
            return _turn_to(state, end, *steepest_descent(objective, point))
        manifold, x = objective.manifold, point.x
        if isinstance(metric, FactorMetric):
            return _factorwise_turn(manifold, state, point)
        metric = metric.after(manifold, x, x - before.x, point.gradient - before.gradient)

        def scaled_descent() -> tuple[Tree, Array]:
            direction = manifold._precondition_rows(x, metric.inverse, -point.gradient)
            return descent_along(objective, point, direction)

        descent = control.cond(
            metric.worthwhile, scaled_descent, lambda: steepest_descent(objective, point)
        )
        return _turn_to(replace(state, metric=metric), end, *descent)


def _first_metric(manifold: Manifold, x: Tree) -> GramMetric | FactorMetric | None:
    return GramMetric.start(x) if manifold._offers(WideFactor) else FactorMetric.start(manifold, x)


def _factorwise_turn(manifold: Any, state: GBBState, point: Point) -> Turn:
    """The BB formulas in the metric that this step has just changed."""
    origin, lengths = state.point, state.metric.lengths
    before, after = (
        manifold._figures("inner", p.x, p.gradient, p.gradient) for p in (origin, point)
    )
    arguments = origin.x, point.x, point.gradient, state.direction
    overlaps = -manifold._figures("_inner_transported", *arguments) / lengths
    changes = jnp.abs(before - 2 * overlaps + after)
    metric = state.metric.after(changes / before, state.stats.evaluations)
    ss = jnp.sum(lengths * before * (lengths / metric.lengths))
    sy, yy = jnp.abs(jnp.sum(lengths * (before - overlaps))), jnp.sum(metric.lengths * changes)
    direction, slope = metric.descent(manifold, point.gradient), -jnp.sum(metric.lengths * after)
    return replace(state, direction=direction, slope=slope, metric=metric), ss / sy, sy / yy


def _canonical_descent(point: Point) -> tuple[Array, Array]:
    """−D and its slope. D is the embedded gradient, with the part that turns the frame doubled."""
    x, gradient = point.x, point.gradient
    direction = -gradient - matmul(x, matmul(adjoint(x), gradient))
    return direction, tree.inner(gradient, direction)


def _canonical_turn(state: GBBState, search: Search) -> Turn:
    point = search.trial.point
    direction, slope = _canonical_descent(point)
    s, y = point.x - state.point.x, search.length * (state.direction - direction)
    sy, turned = jnp.abs(tree.inner(s, y)), replace(state, direction=direction, slope=slope)
    return turned, tree.inner(s, s) / sy, sy / tree.inner(y, y)


def _turn_to(state: GBBState, end: Trial, direction: Tree, slope: Array) -> Turn:
    # With s = length·direction and y the change in the gradient, the three products of the BB
    # formulas, in the preconditioner's metric, all follow from slopes.
    sy = jnp.abs(end.slope - state.slope)
    yy = 2 * end.slope - state.slope - slope
    return replace(state, direction=direction, slope=slope), -state.slope / sy, sy / yy
