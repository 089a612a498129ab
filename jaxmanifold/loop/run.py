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
from jaxmanifold.loop.layouts import laid_out_iterate
from jaxmanifold.loop.termination import (
    Monitor,
    Progress,
    decide,
    first_that_holds,
    is_ending,
    is_scheduled,
)
from jaxmanifold.objective import Objective
from jaxmanifold.optimality.measure import Report, Tolerance, blank_report, measure
from jaxmanifold.pytree import Struct, in_range, replace
from jaxmanifold.result import History, Status
from jaxmanifold.solvers.base import RUNNING, Context, Solver, State
from jaxmanifold.solvers.parts.loop import work_between


class Memory(Struct):
    """What a run knows beyond its point. A resumed run that has it goes on as if unbroken."""

    solver_state: State
    monitor: Monitor
    report: Report


class Run(Memory):
    steps: Array
    last_step: Array
    status: Array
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

    def context(self, monitor: Monitor, active: Array) -> Context:
        tol = self.tolerance.threshold(monitor.relative_tol)
        return Context(tol, monitor.curvature, active, self.is_default)


def blank_memory(task: Task, x: Tree) -> Memory:
    """Its report matches no problem, so the first round starts the solver."""
    report = blank_report(task.objective, x)
    monitor = Monitor.start(report, jnp.int32(0), report.value)
    context = task.context(monitor, jnp.bool_(True))
    shapes = jax.eval_shape(lambda: task.solver._init(task.objective, report.evaluation, context))
    return Memory(jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes), monitor, report)


def advance(task: Task, run: Run, work: ArrayLike) -> Run:
    """`run` at its end, or after about this much `work`."""

    def unfinished(run: Run) -> Array:
        return (run.status == RUNNING) & (run.work < work)

    # The opening round takes no steps, so that all points share one compiled measurement.
    def one_round(run: Run) -> Run:
        active, dear = unfinished(run), task.objective.regularizer is not None
        run, progress = _stretch(task, run, work, active & ~run.opening)
        scheduled = is_scheduled(run.monitor, progress, task.tolerance, dear)
        report = _measure(task, run, scheduled | is_ending(progress), active)
        now = task.tolerance.judge(task.objective, report)
        # A resumed run whose problem has changed starts again from its point, like a new one.
        starts = run.opening & ~report.agrees_with(run.report)
        monitor, status = decide(run.monitor, progress, now, task.tolerance, scheduled)
        run = replace(run, monitor=monitor, status=status)
        run = control.cond(
            starts, lambda: _started(task, run, report, active & starts), lambda: run
        )
        return _recorded(task, run, tree.where(run.opening | now.finite, report, run.report))

    return control.while_loop(unfinished, one_round, replace(run, work=jnp.int32(0)))


def _stretch(task: Task, run: Run, work: ArrayLike, active: Array) -> tuple[Run, Progress]:
    """Steps until the next reason to measure."""
    budgets = [jnp.minimum(run.last_step, run.monitor.checkpoint) - run.steps]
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
    ending = state.status, end.stopped, steps >= run.last_step
    progress = Progress(steps, state.residual, end.lowest_residual, *ending)
    return replace(run, solver_state=state, steps=steps, work=work), progress


def _measure(task: Task, run: Run, decisive: Array, active: Array) -> Report:
    objective, given = task.objective, (run.report.evaluation.x, run.report.subgradient)
    x, subgradient = run.solver_state.candidate()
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
        reach=jnp.where(run.opening, objective.manifold._extent(x), run.monitor.reach),
        as_given=run.opening,
        polishing=decisive & ~run.opening,
        active=active & (run.opening | decisive | (run.steps_to_update is not None)),
    )


def _started(task: Task, run: Run, first: Report, active: Array) -> Run:
    x = first.evaluation.x
    reach = jnp.asarray(task.objective.manifold._extent(x), first.value.dtype)
    monitor = Monitor.start(first, run.steps, reach)
    context = task.context(monitor, active & first.finite)
    state = task.solver._init(task.objective, first.evaluation, context)
    status = first_that_holds(
        (~tree.all_finite(x), Status.BAD_START),
        (~first.finite, Status.NONFINITE),
        (task.tolerance.judge(task.objective, first).certified, Status.CONVERGED),
        (run.steps >= run.last_step, Status.MAX_STEPS),
    )
    return replace(run, solver_state=state, monitor=monitor, status=status)


def _recorded(task: Task, run: Run, report: Report) -> Run:
    valid = in_range((task.objective.regularizer, task.solver))
    valid &= (task.tolerance.absolute >= 0) & (run.last_step >= run.steps)
    status = jnp.where(valid | ~report.finite, run.status, int(Status.BAD_PARAMETER))
    history, pace = run.history, run.steps_to_update
    return replace(
        run,
        report=report,
        status=status,
        opening=jnp.bool_(False),
        history=history and record(history, run.steps, report, run.opening),
        steps_to_update=None if pace is None else task.show(run.steps, report, status == RUNNING),
    )
