"""The loop: stretches of a solver's steps, each followed by a measurement and a decision."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.loop.history import record, steps_to_next_record
from jaxmanifold.loop.layouts import laid_out_iterate, laid_out_polish
from jaxmanifold.loop.termination import (
    Monitor,
    Progress,
    Review,
    decide,
    first_that_holds,
    is_ending,
    is_scheduled,
)
from jaxmanifold.objective import Objective
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.estimate import SMALL
from jaxmanifold.optimality.measure import Report, Tolerance, blank_report, measure
from jaxmanifold.optimality.plateau import can_have_plateaus
from jaxmanifold.optimality.split_measure import measure_split
from jaxmanifold.pytree import Struct, in_range, replace
from jaxmanifold.result import History, Status, count
from jaxmanifold.solvers.base import RUNNING, TO_LOOK, Context, Solver, State
from jaxmanifold.solvers.composite.base import least_subgradient
from jaxmanifold.solvers.parts.loop import work_between

# A fit can follow a curved valley for hundreds of steps, which Newton steps do no better.
_GAUSS_NEWTON_STEPS = 1000


class Memory(Struct):
    """What a run knows beyond its point. A resumed run that has it goes on as if unbroken."""

    solver_state: State
    monitor: Monitor
    report: Report
    review: Review


class Run(Memory):
    steps: Array
    last_step: Array
    status: Array
    outcome: Array  # the status by the gradient test alone
    moved: Array  # by a Newton step, which the next round measures
    stopped: Array  # by the caller's function, after that step
    opening: Array  # the point has yet to be measured as it was given
    work: Array  # done in the present slice
    history: History | None
    steps_to_update: Array | None  # of the progress bar


class Task(Struct):
    """What stays fixed during a run."""

    objective: Objective[Any]
    solver: Solver[Any]
    is_default: bool
    tolerance: Tolerance
    stop: Callable[[Tree, Tree], Array] | None
    show: Callable[[Array, Report, Array], Array]  # returns the steps until its next call

    def as_strict_as(self, review: Review) -> "Task":
        return replace(self, tolerance=replace(self.tolerance, strictness=review.strictness))

    def due(self, review: Review) -> Array:
        """Only the default turns to Newton steps before the gradient test has passed."""
        first_order = self.is_default and self.objective.split is None
        return jnp.where(first_order & self.tolerance.is_relative, review.due, 2**31 - 1)

    def context(self, monitor: Monitor, active: Array) -> Context:
        tol = self.tolerance.threshold(monitor.relative_tol)
        is_relative = self.tolerance.is_relative
        return Context(tol, monitor.curvature, active, self.is_default, is_relative=is_relative)


def blank_memory(task: Task, x: Tree) -> Memory:
    """Its report matches no problem, so the first round starts the solver."""
    report = blank_report(task.objective, x)
    monitor = Monitor.start(report, jnp.int32(0))
    context = task.context(monitor, jnp.bool_(True))
    shapes = jax.eval_shape(lambda: task.solver._init(task.objective, report.evaluation, context))
    return Memory(
        jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes),
        monitor,
        report,
        _first_review(task, 0, x),
    )


def advance(given: Task, run: Run, work: ArrayLike) -> Run:
    """`run` at its end, or once it has done about this much `work`."""

    def unfinished(run: Run) -> Array:
        return (run.status == RUNNING) & (run.work < work)

    # An opening round takes no steps, so that all points share one compiled measurement.
    def one_round(run: Run) -> Run:
        task = given.as_strict_as(run.review)
        active, dear = unfinished(run), task.objective.regularizer is not None
        run, progress = _stretch(task, run, work, active & ~run.opening)
        scheduled = is_scheduled(run.monitor, progress, task.tolerance, dear)
        report = _measure(task, run, scheduled | is_ending(progress), active)
        now = task.tolerance.judge(task.objective, report)
        # A resumed run whose problem has changed starts again from its point, like a new one.
        starts = run.opening & ~report.agrees_with(run.report)
        claimed = replace(now, certified=now.certified & ~_under_way(task, run, run.solver_state))
        monitor, status = decide(run.monitor, progress, claimed, task.tolerance, scheduled)
        run = replace(run, monitor=monitor, status=status)
        run = control.cond(
            starts, lambda: _started(task, run, report, active & starts), lambda: run
        )
        return _recorded(task, run, tree.where(run.opening | now.finite, report, run.report))

    return control.while_loop(unfinished, one_round, run)


def _stretch(task: Task, run: Run, work: ArrayLike, active: Array) -> tuple[Run, Progress]:
    """Steps until the next reason to measure."""
    budgets = [jnp.minimum(run.last_step, run.monitor.checkpoint) - run.steps]
    budgets += [jnp.maximum(task.due(run.review) - run.steps, 1)]
    budgets += [] if run.history is None else [steps_to_next_record(run.history, run.steps)]
    budgets += [] if run.steps_to_update is None else [run.steps_to_update]
    end = laid_out_iterate(
        task.solver,
        task.objective,
        run.solver_state,
        task.context(run.monitor, active),
        task.stop,
        target=run.monitor.target(task.tolerance),
        max_steps=functools.reduce(jnp.minimum, budgets),
        max_work=work - run.work,
    )
    state, steps = end.state, run.steps + end.steps
    work = run.work + end.steps + work_between(run.solver_state.stats, state.stats)
    ending = state.status, end.stopped, steps >= run.last_step, steps >= task.due(run.review)
    progress = Progress(steps, state.residual, end.lowest_residual, *ending)
    return replace(run, solver_state=state, steps=steps, work=work), progress


def _measure(task: Task, run: Run, decisive: Array, active: Array) -> Report:
    objective, given = task.objective, (run.report.evaluation.x, run.report.subgradient)
    x, subgradient = run.solver_state.candidate()
    if objective.split is not None:
        candidate = tree.where(run.opening, (given[0], run.report.duals), (x, subgradient))
        return measure_split(objective, *candidate)
    if objective.regularizer is None and subgradient is not None:
        x, subgradient = objective.manifold.project(x), None
    x, subgradient = tree.where(run.opening, given, (x, subgradient))
    decisive |= run.history is not None
    return measure(
        objective,
        x,
        subgradient,
        task.tolerance,
        curvature=run.monitor.curvature,
        as_given=run.opening,
        polish=functools.partial(laid_out_polish, task.solver, objective),
        polishing=decisive & ~run.opening,
        active=active & (run.opening | decisive | (run.steps_to_update is not None)),
    )


def _started(task: Task, run: Run, first: Report, active: Array) -> Run:
    x, monitor = first.evaluation.x, Monitor.start(first, run.steps)
    context = task.context(monitor, active & first.finite)
    if first.subgradient is not None:
        known = jnp.where(run.moved, first.subgradient, least_subgradient(task.objective, x))
        context = replace(context, subgradient=known)
    if (duals := run.report.duals) is not None:
        # The duals serve a changed problem too, but its penalty starts afresh.
        context = replace(context, duals=replace(duals, penalty=run.moved * duals.penalty))
    state = task.solver._init(task.objective, first.evaluation, context)
    earlier = tree.where(run.moved, run.solver_state.stats, count())
    review = _first_review(task, run.steps + _first_look(task, x), x)
    certified = task.tolerance.judge(task.objective, first).certified
    status = first_that_holds(
        (~tree.all_finite(x), Status.BAD_START),
        (~first.finite, Status.NONFINITE),
        (run.stopped, Status.STOPPED),
        (certified & ~_under_way(task, run, state), Status.CONVERGED),
        (run.steps >= run.last_step, Status.MAX_STEPS),
    )
    return replace(
        run,
        solver_state=replace(state, stats=tree.add(earlier, state.stats)),
        monitor=monitor,
        review=tree.where(run.moved, run.review, review),
        status=status,
    )


def _first_review(task: Task, due: ArrayLike, x: Tree) -> Review:
    origin = x if can_have_plateaus(task.objective, x) else None
    return replace(Review.start(due, x), origin=origin)


def _under_way(task: Task, run: Run, state: State) -> Array:
    """Whether a least-squares solver, which knows the units, overrules the gradient test."""
    if task.objective.squares is None:
        return jnp.bool_(False)
    return jnp.isinf(state.residual) & task.tolerance.is_relative & (run.steps < run.last_step)


def steps_before_newton(task: Task, x: Tree) -> int:
    """After this many, first-order progress counts as slow. Most runs that go well end sooner."""
    return (100 if tree.size(x) <= SMALL else 500) * (
        1 if task.objective.regularizer is None else 2
    )


def _first_look(task: Task, x: Tree) -> Array:
    if task.objective.squares is not None:
        return jnp.where(task.tolerance.thorough, 0, _GAUSS_NEWTON_STEPS)
    # Of parameters in unlike units, gradient steps would move only the stiffest, and may throw it
    # onto a plateau.
    at_once = task.tolerance.thorough | scales.has_parameters(task.objective.manifold, x)
    return jnp.where(at_once, 0, steps_before_newton(task, x))


def _recorded(task: Task, run: Run, report: Report) -> Run:
    split = task.objective.split
    terms = task.objective.regularizer, split and split.terms, task.objective.squares
    valid = in_range((terms, task.solver))
    valid &= (task.tolerance.absolute >= 0) & (run.last_step >= run.steps)
    outcome = jnp.where(valid | ~report.finite, run.status, int(Status.BAD_PARAMETER))
    due = (outcome == RUNNING) & (run.steps >= task.due(run.review))
    ended = (Status.CONVERGED, Status.STALLED, Status.NONFINITE)
    looks = due | jnp.isin(outcome, jnp.array(ended, jnp.int32))
    looks &= task.tolerance.is_relative & report.finite & jnp.isfinite(report.stationarity)
    if split is not None:
        looks &= task.tolerance.judge(task.objective, report).feasible
    no = jnp.bool_(False)
    run = replace(
        run,
        report=report,
        review=replace(run.review, error=jnp.full_like(report.value, jnp.nan)),
        outcome=outcome,
        status=jnp.where(looks, TO_LOOK, outcome),
        history=run.history and record(run.history, run.steps, report, run.opening & ~run.moved),
    )
    return shown(task, replace(run, opening=no, moved=no, stopped=no))


def shown(task: Task, run: Run) -> Run:
    """`run`, once its progress bar has been updated, if it has one."""
    if run.steps_to_update is None:
        return run
    return replace(run, steps_to_update=task.show(run.steps, run.report, run.status < 0))
