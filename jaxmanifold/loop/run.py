"""The compiled program: stretches of the solver's loop, each followed by a measurement."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.loop.history import blank_history, record, steps_to_next_record
from jaxmanifold.loop.monitor import Monitor
from jaxmanifold.optimality.measure import Report, Tolerance, at_a_stall, blank_report, measure
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import Struct, in_range, replace
from jaxmanifold.result import History, Status
from jaxmanifold.runs.progress import open_step_bar, show_step
from jaxmanifold.solvers.base import RUNNING, Context, Solver, State
from jaxmanifold.solvers.parts.loop import iterate, work_between

Stop = Callable[..., Any]


class RunState(Struct):
    """Where a run stands."""

    solver: Solver[Any]
    solver_state: State
    monitor: Monitor
    report: Report
    steps: Array


class Request(Struct):
    """The caller's numbers for one call."""

    tolerance: Tolerance
    max_steps: Array


class Run(Struct):
    """A call in progress."""

    x: Tree  # as the caller sees it
    tol: Array
    run: RunState
    history: History | None
    status: Array
    first: Array
    last_step: Array
    work: Array
    steps_to_update: Array | None  # of the progress bar


def fresh_state(problem: Problem, solver: Solver[Any], x: Tree) -> RunState:
    """A state that `run` recognises as not begun, since its report matches no problem."""
    report, steps = blank_report(problem, x), jnp.int32(0)
    monitor = Monitor.start(report, steps, report.value)
    context = Context(report.value, report.value, jnp.bool_(True))
    shapes = jax.eval_shape(lambda: solver._init(problem, report.sample, context))
    solver_state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return RunState(solver, solver_state, monitor, report, steps)


def opened(x: Tree, state: RunState, request: Request, history: int, progress: bool) -> Run:
    last_step = state.steps + jnp.minimum(request.max_steps, 2**31 - 1 - state.steps)
    records = blank_history(history, state.steps, state.report) if history else None
    pace = open_step_bar(state.steps) if progress else None
    return Run(
        x,
        state.report.value,
        state,
        records,
        jnp.int32(RUNNING),
        jnp.bool_(True),
        last_step,
        jnp.int32(0),
        pace,
    )


def advanced(problem: Problem, run: Run, request: Request, stop: Stop | None, work: Array) -> Run:
    """`run` at its end, or after about this much `work`.

    The first round takes no steps and starts the solver, so that the start and all later points
    share one compiled measurement.
    """
    valid = in_range((problem.regularizer, run.run.solver))
    valid &= (request.tolerance.absolute >= 0) & (request.max_steps >= 0)
    return control.while_loop(
        lambda carry: (carry.status == RUNNING) & (carry.work < work),
        functools.partial(_round, problem, request.tolerance, work, valid, stop),
        replace(run, work=jnp.int32(0)),
    )


def _round(
    problem: Problem,
    tolerance: Tolerance,
    work: Array,
    valid: Array,
    stop: Stop | None,
    carry: Run,
) -> Run:
    before, first, active = carry.run, carry.first, carry.status == RUNNING
    solver, monitor, last_step = before.solver, before.monitor, carry.last_step
    active &= carry.work < work

    budget = jnp.minimum(last_step, monitor.checkpoint) - before.steps
    if carry.history is not None:
        budget = jnp.minimum(budget, steps_to_next_record(carry.history, before.steps))
    if carry.steps_to_update is not None:
        budget = jnp.minimum(budget, carry.steps_to_update)
    stretch = iterate(
        solver,
        problem,
        before.solver_state,
        monitor.context(tolerance, active & ~first),
        target=monitor.target(tolerance),
        max_steps=budget,
        stop=None if stop is None else functools.partial(_stops, stop, problem),
        max_work=work - carry.work,
    )
    state, steps = stretch.state, before.steps + stretch.steps
    monitor = replace(
        monitor, lowest_residual=jnp.fmin(monitor.lowest_residual, stretch.lowest_residual)
    )

    # Polishing far from a solution is dear, and a falling residual already rules out a stall.
    at_checkpoint = ~first & (steps == monitor.checkpoint)
    promised = state.residual <= monitor.target(tolerance)
    waved_on = at_checkpoint & monitor.improved & ~promised & (problem.regularizer is not None)
    at_checkpoint &= ~waved_on
    ending = (steps >= last_step) | stretch.stopped | (state.status != RUNNING)
    in_earnest = promised | at_checkpoint | ending | (carry.history is not None)

    x, subgradient = state.candidate()
    if problem.regularizer is None and subgradient is not None:
        x, subgradient = problem.manifold.project(x), None
    x, subgradient = tree.where(
        first, (before.report.sample.x, before.report.subgradient), (x, subgradient)
    )
    reach = jnp.where(first, problem.manifold._extent(x), monitor.reach)
    measured = measure(
        problem,
        x,
        subgradient,
        tolerance,
        curvature=monitor.curvature,
        reach=reach,
        as_given=first,
        polishing=in_earnest & ~first,
        active=active & (first | in_earnest | (carry.steps_to_update is not None)),
    )
    # A resumed run whose problem has changed starts again from its point, like a new one.
    begins = first & ~_same_problem(measured, before.report)
    report = tree.where(begins | (~first & measured.finite), measured, before.report)

    promised |= begins
    after_promise = monitor.after_promise(report, state.residual, tolerance)
    certified = tolerance.met(problem, report)
    monitor = tree.where(promised & ~first & ~certified, after_promise, monitor)
    monitor = tree.where(at_checkpoint, monitor.after_checkpoint(report, steps), monitor)
    monitor = tree.where(waved_on, monitor.with_next_window(steps), monitor)
    monitor = tree.where(begins, Monitor.start(report, steps, reach), monitor)
    context = monitor.context(tolerance, active & begins & report.finite)
    state = control.cond(
        begins, lambda: solver._init(problem, report.sample, context), lambda: state
    )

    status = _first_that_holds(
        (begins & ~tree.all_finite(x), Status.BAD_START),
        (begins & ~report.finite, Status.NONFINITE),
        (~valid, Status.BAD_PARAMETER),
        (state.status != RUNNING, state.status),
        (monitor.stalled, Status.STALLED),
        (stretch.stopped, Status.STOPPED),
        (steps >= last_step, jnp.where(measured.finite, Status.MAX_STEPS, Status.NONFINITE)),
    )
    relaxed = at_a_stall(problem, report)
    rescued = (status == int(Status.STALLED)) & ~certified & tolerance.met(problem, relaxed)
    report, certified = tree.where(rescued, relaxed, report), certified | rescued
    decisive = promised | at_checkpoint | (status != RUNNING)
    status = jnp.where(valid & certified & decisive, int(Status.CONVERGED), status)
    return replace(
        carry,
        run=RunState(solver, state, monitor, report, steps),
        history=None if carry.history is None else record(carry.history, steps, report, first),
        status=status,
        first=jnp.bool_(False),
        work=carry.work
        + stretch.steps
        + work_between(before.solver_state.stats, stretch.state.stats),
        steps_to_update=None
        if carry.steps_to_update is None
        else show_step(steps, report, status == RUNNING),
    )


def _first_that_holds(*cases: tuple[Array, Array | Status]) -> Array:
    status = jnp.int32(RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.asarray(outcome, jnp.int32), status)
    return status


def _same_problem(now: Report, then: Report) -> Array:
    """Whether two reports on one point agree up to rounding, so that the older one still holds."""
    eps, slack = tree.epsilon(now.value), 30 * then.rounding
    extent = jnp.maximum(1, tree.norm(now.sample.x))
    same = jnp.abs(now.value - then.value) <= 100 * eps * jnp.abs(then.value) + slack * extent
    drift = tree.norm(tree.subtract(now.sample.gradient, then.sample.gradient))
    same &= drift <= 3 * slack + 100 * eps * tree.norm(then.sample.gradient)
    # Only the certificate shows a new weight on an entry that is zero, or a new manifold.
    as_stationary = now.stationarity <= then.stationarity + slack
    if now.subgradient is not None and then.subgradient is not None:
        unmoved = tree.norm(now.subgradient - then.subgradient) <= slack
        as_stationary |= jnp.isinf(now.stationarity) & unmoved
    return same & as_stationary


def _stops(stop: Stop, problem: Problem, before: State, after: State) -> Array:
    previous, x = before.candidate()[0], after.candidate()[0]
    verdict = stop(previous, x, *problem.args)
    # A rejected step leaves the point where it was, which is no sign of having settled.
    moved = tree.norm(tree.subtract(x, previous)) > 0
    return verdict & moved
