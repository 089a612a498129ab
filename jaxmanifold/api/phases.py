"""The compiled functions of a `Call`: its start, its steps and its result."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.api.functions import TracedProblem
from jaxmanifold.api.stacked import stacked_form
from jaxmanifold.autodiff.closures import hoisted_objective, without_derivatives
from jaxmanifold.autodiff.rules import differentiable
from jaxmanifold.backend import control
from jaxmanifold.backend.programs import UNLIMITED
from jaxmanifold.backend.tracing import Traced
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.loop import review
from jaxmanifold.loop.history import blank_history
from jaxmanifold.loop.layouts import laid_out_objective
from jaxmanifold.loop.run import Memory, Run, Task, advance, blank_memory
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.manifolds.product import Product
from jaxmanifold.objective import Objective, cost_value
from jaxmanifold.optimality.estimate import Estimate
from jaxmanifold.optimality.measure import Tolerance
from jaxmanifold.problem import Problem
from jaxmanifold.proximal.joint import admissible
from jaxmanifold.proximal.packed import Layout, packed
from jaxmanifold.pytree import Struct, replace, static
from jaxmanifold.result import Multipliers, Result, Stats, Status
from jaxmanifold.runs.progress import open_step_bar, show_step
from jaxmanifold.runs.state import RunState
from jaxmanifold.solvers.base import RUNNING, TO_BEGIN


class Call(Struct):
    """The arguments of `solve`, in a form whose structure no new number changes."""

    problem: TracedProblem
    stop: Traced | None
    start: RunState
    tolerance: Tolerance
    max_steps: Array
    history: int = static()
    progress: bool = static()
    proximal: bool = static()  # whether the solver takes proximal steps
    looks: bool = static()  # whether the program holds what `tol=None` needs

    @property
    def reusable(self) -> bool:
        return self.problem.reusable and (self.stop is None or self.stop.reusable)


class Stage(Struct):
    """A run, with its figures as the caller sees them."""

    run: Run
    core: RunState  # with no remainder
    tol: Array
    multipliers: Multipliers | None


def solvers_form(
    objective: Objective[Any], x: Tree, proximal: bool
) -> tuple[Objective[Any], Operator, Operator]:
    """The objective, and the ways to its points and back. Proximal steps work on one array."""
    if (proximal or objective.regularizer is not None) and objective.manifold._offers(Product):
        return packed(objective, x), Layout.of(x).pack, Layout.of(x).unpack
    return stacked_form(objective, x)


def _task(
    call: Call, make: Callable[[Problem, Tree], Objective[Any]] = lambda p, _: Objective.of(p)
) -> tuple[Task, Operator, Operator]:
    start, problem, given = call.start, call.problem, call.stop
    objective, pack, unpack = solvers_form(make(problem, start.x), start.x, call.proximal)
    stop = given and (lambda *points: given(*map(unpack, points), *problem.args))
    return (
        Task(objective, start.solver, start.is_default, call.tolerance, stop, show_step),
        pack,
        unpack,
    )


def blank(call: Call) -> Memory:
    task, pack, _ = _task(call)
    if task.objective.split is not None and not task.solver._splits:
        raise ValueError(
            f"{type(task.solver).__name__} cannot handle this problem: it has constraints, a term "
            f"of a map, or terms with no tangent prox on {call.problem.manifold}. Leave "
            f"solver=None, or use ALMSSN. To go on from a run of another solver, pass x0=result.x."
        )
    task.solver._check(task.objective)
    return blank_memory(task, pack(call.start.x))


def begun(call: Call) -> Stage:
    (task, pack, _), start = _task(call), call.start
    memory: Any = start.remainder or blank(call)
    x, report = pack(start.x), memory.report
    # A resumed point moves only if the manifold or the term's domain has changed.
    slack = jnp.fmin(jnp.nan_to_num(report.feasibility), tree.epsilon(x) ** 0.25)
    x = admissible(task.objective, x, task.objective.manifold._rounding(x) + slack)
    report = replace(report, evaluation=replace(report.evaluation, x=x))
    if start.duals is not None:
        report = replace(report, subgradient=pack(start.duals))
    if report.duals is not None and start.multipliers is not None:
        report = replace(report, duals=replace(report.duals, y=start.multipliers))
    steps = jnp.asarray(start.steps, jnp.int32)
    run = Run(
        # A failure is the solver's to find again, and no verdict comes from a file.
        solver_state=replace(memory.solver_state, status=jnp.int32(RUNNING)),
        # A checkpoint behind the step count would allow no step, for ever.
        monitor=replace(
            memory.monitor, checkpoint=jnp.maximum(memory.monitor.checkpoint, steps + 1)
        ),
        report=report,
        review=memory.review,
        steps=steps,
        last_step=steps + jnp.minimum(call.max_steps, 2**31 - 1 - steps),
        status=jnp.int32(RUNNING),
        outcome=jnp.int32(RUNNING),
        moved=jnp.bool_(False),
        stopped=jnp.bool_(False),
        opening=jnp.bool_(True),
        work=jnp.int32(0),
        history=blank_history(call.history, steps, report) if call.history else None,
        steps_to_update=open_step_bar(steps) if call.progress else None,
    )
    duals = None if report.subgradient is None else start.x
    core = replace(start, duals=duals, steps=steps, remainder=None)
    return _with_multipliers(task, run, core, report.value)


def continued(call: Call, stage: Stage, work: ArrayLike) -> Stage:
    """`stage` at its end, or after about this much `work`."""
    task, unpack = _running_task(call, stage)
    run = replace(stage.run, work=jnp.int32(0))
    return _staged(task, stage, (review.finish if call.looks else advance)(task, run, work), unpack)


def waiting(stage: Stage) -> Stage:
    """Marks `stage` as a placeholder for one that has yet to begin."""
    return replace(stage, run=replace(stage.run, status=stage.run.status * 0 + TO_BEGIN))


def begun_or_continued(call: Call, stage: Stage, work: ArrayLike) -> Stage:
    waits = stage.run.status == TO_BEGIN
    return continued(call, control.cond(waits, lambda: begun(call), lambda: stage), work)


class _Tally(Struct):
    """All that a look and its step need of a solver's state."""

    stats: Stats
    crawl: Array | float


def without_solver(stage: Stage) -> Stage:
    """For `looked` and `stepped`, whose programs then serve every solver."""
    state = stage.run.solver_state
    run = replace(stage.run, solver_state=_Tally(state.stats, state.crawl))
    return replace(stage, run=run, core=replace(stage.core, solver=None))


def with_solver(stage: Stage, before: Stage) -> Stage:
    state = replace(before.run.solver_state, stats=stage.run.solver_state.stats)
    core = replace(stage.core, solver=before.core.solver)
    return replace(stage, run=replace(stage.run, solver_state=state), core=core)


def looked(call: Call, stage: Stage) -> tuple[Stage, Estimate]:
    task, _ = _running_task(call, stage)
    run, found = review.look(task, stage.run)
    return _with_tol(task, run, stage.core), found


def stepped(call: Call, stage: Stage, found: Estimate) -> Stage:
    """A run that moves goes on, so `continued` can bring the caller's point up to date."""
    task, _ = _running_task(call, stage)
    return _with_tol(task, review.step(task, stage.run, found), stage.core)


def _running_task(call: Call, stage: Stage) -> tuple[Task, Operator]:
    task, _, unpack = _task(replace(call, start=stage.core), laid_out_objective)
    return task, unpack


def _staged(task: Task, before: Stage, run: Run, unpack: Operator) -> Stage:
    report = run.report
    x = tree.where(run.status == int(Status.BAD_START), before.core.x, unpack(report.evaluation.x))
    duals = None if report.subgradient is None else unpack(report.subgradient)
    return _with_tol(task, run, replace(before.core, x=x, duals=duals, steps=run.steps))


def _with_tol(task: Task, run: Run, core: RunState) -> Stage:
    report, errors, converged = run.report, run.report.errors, run.status == int(Status.CONVERGED)
    relative = report.relative_tol if errors is None else errors.relative_slope / errors.unit
    tol = task.tolerance.threshold(relative)
    # A gradient that is all rounding error passes, however large that is.
    tol = jnp.where(converged, jnp.maximum(tol, report.stationarity), tol)
    return _with_multipliers(task, run, core, tol)


def _with_multipliers(task: Task, run: Run, core: RunState, tol: Array) -> Stage:
    if (duals := run.report.duals) is None:
        return Stage(run, core, tol, None)
    lifted = lift(task.objective.manifold, run.report.evaluation.x)
    shown = task.objective.split.arranged(lifted, duals.y)
    return Stage(run, replace(core, multipliers=duals.y), tol, shown)


def result_of(stage: Stage) -> Result:
    """It computes nothing, so it serves a batch too."""
    run, report = stage.run, stage.run.report
    return Result(
        x=stage.core.x,
        value=report.value,
        stationarity=report.stationarity,
        tol=stage.tol,
        feasibility=report.feasibility,
        steps=run.steps,
        status=run.status,
        stats=run.solver_state.stats,
        history=run.history,
        state=replace(
            stage.core, remainder=Memory(run.solver_state, run.monitor, report, run.review)
        ),
        error=run.review.error,
        multipliers=stage.multipliers,
    )


def solved(call: Call) -> Result:
    """The whole solve as one program, with derivatives."""
    result = without_derivatives(lambda: result_of(continued(call, begun(call), UNLIMITED)))
    return with_derivatives(call, result)


def with_derivatives(call: Call, result: Result) -> Result:
    task, pack, unpack = _task(call)
    x, report = pack(result.x), review.for_derivatives(result.state.remainder)
    objective = hoisted_objective(task.objective, lambda y: cost_value(call.problem, unpack(y)), x)
    x, value = differentiable(objective, x, report, result.converged)
    return replace(result, x=unpack(x), value=value)
