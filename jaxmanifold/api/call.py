"""One solve: its checked arguments, and the compiled functions of them."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.api import functions, inputs
from jaxmanifold.api.defaults import chosen_solver
from jaxmanifold.autodiff.closures import without_derivatives
from jaxmanifold.autodiff.rules import differentiable
from jaxmanifold.backend.programs import UNLIMITED
from jaxmanifold.backend.tracing import Traced
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.loop.run import Request, Run, Stop, advanced, fresh_state, opened
from jaxmanifold.loop.thin_products import with_thin_products
from jaxmanifold.loop.working_form import admissible, working_form
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import Struct, replace, static
from jaxmanifold.result import Result, Status
from jaxmanifold.runs.progress import check_available
from jaxmanifold.runs.resume import ResumeState, check_fit, restored
from jaxmanifold.solvers.base import Solver


class Call(Struct):
    """The arguments of `solve`, in a form whose structure no new number changes."""

    problem: functions.TracedProblem
    solver: Solver[Any]
    start: Tree
    resumed: Any
    request: Request
    stop: Traced | None
    history: int = static()
    progress: bool = static()

    @property
    def reusable(self) -> bool:
        return self.problem.reusable and (self.stop is None or self.stop.reusable)


@contextlib.contextmanager
def entry_settings() -> Iterator[None]:
    """We mix real and complex arrays, and send options to the device, on purpose."""
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield


def entered(
    problem: Problem,
    x0: Any,
    solver: Solver[Any] | None,
    tol: ArrayLike | None,
    max_steps: ArrayLike,
    key: Array | None,
    state: Any,
    stop: Stop | None,
    history: int,
    progress: bool,
) -> Call:
    inputs.check_problem(problem)
    if isinstance(x0, Solver | Result):
        meant = "solver=..." if isinstance(x0, Solver) else "result.x, or state=result.state"
        raise TypeError(f"The second argument is the start x0; pass {meant} instead.")
    if isinstance(x0, jax.Array) and jnp.issubdtype(x0.dtype, jax.dtypes.prng_key):
        raise TypeError("The second argument is the start x0; pass key=... for a random one.")
    if stop is not None and not callable(stop):
        raise TypeError(f"stop must be a function stop(x_previous, x, *args), got {stop!r}.")
    if (history := checks.size("history", history, minimum=0)) == 1:
        raise ValueError("history holds the first and the last point: pass 0, or at least 2.")
    inputs.check_solver_type(solver)
    check_available(progress)
    if isinstance(state, Mapping):
        state = restored(problem, state)
    elif state is not None and not isinstance(state, ResumeState):
        raise TypeError(f"state must be an earlier result.state, got {type(state).__name__}.")
    if state is not None and x0 is not None:
        warnings.warn("x0 is ignored, since the run resumes from state.", stacklevel=3)

    solver = chosen_solver(problem, solver, state.run.solver if state else None)
    dtype = inputs.working_dtype(problem, state.x if state else x0)
    start = state.x if state else _start(problem, x0, key, dtype)
    problem, solver = inputs.cast_problem(problem, dtype), inputs.cast_parameters(solver, dtype)
    request = inputs.checked_request(tol, max_steps, jnp.finfo(dtype).dtype)
    start = functions.varying_like_the_cost(problem, start, solver, request)
    traced = functions.traced_problem(problem, start)
    stop = functions.traced_stop(stop, problem, start)
    return functions.detached(Call(traced, solver, start, state, request, stop, history, progress))


def at_point(problem: Problem, x: Any) -> tuple[functions.TracedProblem, Tree]:
    """The entry for the functions that judge one point."""
    inputs.check_problem(problem)
    dtype = inputs.working_dtype(problem, x)
    x, problem = inputs.cast_point(problem, "x", x, dtype), inputs.cast_problem(problem, dtype)
    x = functions.varying_like_the_cost(problem, x)
    # These calls do not wait for their program.
    return functions.detached((functions.traced_problem(problem, x), x), waited_for=False)


def _start(problem: Problem, x0: Any, key: Array | None, dtype: Any) -> Tree:
    if x0 is not None:
        return inputs.cast_point(problem, "x0", x0, dtype)
    if key is not None:
        checks.random_key(key)
        return problem.manifold.random_point(key, dtype)
    if problem.start is None:
        raise ValueError(
            "This problem has no start of its own. Pass x0, or key=jax.random.key(0) for a "
            "random one."
        )
    return inputs.cast_point(problem, "start", problem.start, dtype)


def begun(call: Call) -> Run:
    if call.resumed:
        check_fit(call.problem, call.solver, call.resumed)
    problem, form = working_form(call.problem, call.solver, call.start)
    x0 = form.pack(call.start)
    allowed = problem.manifold._rounding(x0)
    if call.resumed:
        # The point moves only if the manifold or the term's domain has changed.
        report = call.resumed.run.report
        x = admissible(problem, x0, allowed + report.feasibility)
        report = replace(report, sample=replace(report.sample, x=x))
        state = replace(call.resumed.run, solver=call.solver, report=report)
    else:
        state = fresh_state(problem, call.solver, admissible(problem, x0, allowed))
    return opened(call.start, state, call.request, call.history, call.progress)


def continued(call: Call, run: Run, work: ArrayLike) -> Run:
    """`run` at its end, or after about this much `work`."""
    problem, form = working_form(call.problem, call.solver, run.x)
    stop = None if call.stop is None else form.adapt(call.stop, 2)
    problem = with_thin_products(problem, run.run.report.sample.x)
    run = advanced(problem, run, call.request, stop, work)
    report = run.run.report
    x = tree.where(run.status == int(Status.BAD_START), run.x, form.unpack(report.sample.x))
    return replace(run, x=x, tol=call.request.tolerance.threshold(report.relative_tol))


def result_of(run: Run) -> Result:
    """It computes nothing, so it serves a batch of runs too."""
    report = run.run.report
    return Result(
        x=run.x,
        value=report.value,
        stationarity=report.stationarity,
        tol=run.tol,
        feasibility=report.feasibility,
        steps=run.run.steps,
        status=run.status,
        stats=run.run.solver_state.stats,
        history=run.history,
        state=ResumeState(run.x, run.run),
    )


def solved(call: Call) -> Result:
    """The whole solve as one program, with derivatives."""
    result = without_derivatives(lambda: result_of(continued(call, begun(call), UNLIMITED)))
    problem, form = working_form(call.problem, call.solver, result.x)
    packed = replace(result, x=form.pack(result.x))
    x, value = differentiable(problem, packed, result.state.run.report)
    return replace(result, x=form.unpack(x), value=value)
