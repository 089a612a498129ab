"""`solve`: check the arguments, choose the start and the solver, and call the compiled program."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.driver import inputs, storage
from jaxmanifold.driver.defaults import default_solver
from jaxmanifold.driver.implicit.closures import without_derivatives
from jaxmanifold.driver.implicit.rules import differentiable
from jaxmanifold.driver.implicit.system import Quality
from jaxmanifold.driver.progress import check_available
from jaxmanifold.driver.run import Request, RunState, Stop, fresh_state, run
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem
from jaxmanifold.proximal.joint import into_domain
from jaxmanifold.pytree import hashable, replace
from jaxmanifold.result import Result, Status
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.base import parts

MAX_STEPS = 100_000


def solve(
    problem: Problem,
    x0: Any = None,
    solver: Solver[Any] | None = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = MAX_STEPS,
    key: Array | None = None,
    state: Any = None,
    stop: Stop | None = None,
    history: int = 0,
    progress: bool = False,
) -> Result:
    """Minimise `problem`, as one compiled program that runs under `jit`, `vmap` and `grad`.

    Args:
        problem: What to minimise.
        x0: The start, which is projected onto the manifold. Without it: a random point if `key`
            is given, else the problem's own start.
        solver: A method such as `AManPG()`. The default is the fastest measured for this kind of
            problem, and may change between releases.
        tol: The absolute threshold on `Result.stationarity`. None picks one in proportion to the
            problem's curvature, for an error in x of about 1e-9 in float64 and 1e-5 in float32.
        max_steps: The most steps that this call may take.
        key: A JAX random key, for a random start.
        state: `result.state` of an earlier run, or its `to_arrays()`, to resume in place of a
            start. Its solver is the default. k steps and then m equal k + m.
        stop: `stop(x_previous, x, *args)`, asked after each move; True ends the run.
        history: How many records to keep in `Result.history`: 0, or at least 2.
        progress: Show a tqdm bar.

    Returns:
        A `Result`. Trouble that shows only while running is reported in its `status`. `x` and
        `value` have derivatives in all that the problem depends on; NaN unless converged.
    """
    inputs.check_problem(problem)
    if isinstance(x0, Solver | Result):
        meant = "solver=..." if isinstance(x0, Solver) else "result.x, or state=result.state"
        raise TypeError(f"The second argument is the start x0; pass {meant} instead.")
    if stop is not None and not callable(stop):
        raise TypeError(f"stop must be a function stop(x_previous, x, *args), got {stop!r}.")
    if (history := checks.size("history", history, minimum=0)) == 1:
        raise ValueError("history holds the first and the last point: pass 0, or at least 2.")
    inputs.check_solver_type(solver)
    check_available(progress)
    if isinstance(state, Mapping):
        state = _restored(problem, state)
    elif state is not None and not isinstance(state, RunState):
        raise TypeError(f"state must be an earlier result.state, got {type(state).__name__}.")

    solver = solver or (state.solver if state else default_solver(problem))
    dtype = inputs.working_dtype(problem, state.report.sample.x if state else x0)
    return _solve(
        inputs.cast_problem(problem, dtype),
        inputs.cast_parameters(solver, dtype),
        state or checked_start(problem, x0, key, dtype),
        inputs.checked_request(tol, max_steps, jnp.finfo(dtype).dtype),
        hashable(stop),
        history,
        progress,
    )


def checked_start(problem: Problem, x0: Any, key: Array | None, dtype: Any) -> Tree:
    if x0 is not None:
        return inputs.cast_point(problem, "x0", x0, dtype)
    if key is not None:
        if not hasattr(key, "dtype"):
            raise TypeError(f"key must be a JAX random key, as jax.random.key(0); got {key!r}.")
        return problem.manifold.random_point(key, dtype)
    if problem.start is None:
        raise ValueError(
            "This problem has no start of its own. Pass x0, or key=jax.random.key(0) for a "
            "random one."
        )
    return inputs.cast_point(problem, "start", problem.start, dtype)


def _restored(problem: Problem, stored: storage.Stored) -> RunState:
    solver = storage.stored_solver(stored)
    x = storage.stored_point(
        stored, jax.eval_shape(problem.manifold.random_point, jax.random.key(0))
    )
    dtype = inputs.working_dtype(problem, x)
    solver._check(problem)
    parameters = inputs.cast_problem(problem, dtype), inputs.cast_parameters(solver, dtype)
    return storage.from_arrays(stored, jax.eval_shape(fresh_state, *parameters, x))


@functools.partial(jax.jit, static_argnames=("stop", "history", "progress"))
def _solve(
    problem: Problem,
    solver: Solver[Any],
    start: Tree | RunState,
    request: Request,
    stop: Stop | None,
    history: int,
    progress: bool,
) -> Result:
    solver._check(problem)

    def from_start() -> Result:
        if isinstance(start, RunState):
            _check_fit(problem, solver, start)
            return run(problem, replace(start, solver=solver), request, stop, history, progress)
        x = _admissible(problem, start)
        result = run(problem, fresh_state(problem, solver, x), request, stop, history, progress)
        return replace(result, x=tree.where(result.status == Status.BAD_START, start, result.x))

    result = without_derivatives(from_start)
    report = result.state.report
    extent = jax.lax.stop_gradient(problem.manifold._extent(result.x))
    error = jnp.maximum(report.stationarity, report.rounding) / extent
    quality = Quality(result.converged, error, report.curvature)
    x, value = differentiable(problem, result.x, report.subgradient, result.value, quality)
    return replace(result, x=x, value=value)


def _admissible(problem: Problem, x: Tree) -> Tree:
    """A feasible `x` is kept bit for bit, since projecting would fill in its zeros."""
    manifold = problem.manifold
    x = tree.where(manifold.feasibility(x) <= manifold._rounding(x), x, manifold.project(x))
    return x if problem.regularizer is None else into_domain(*parts(problem), x)


def _check_fit(problem: Problem, solver: Solver[Any], state: RunState) -> None:
    if type(state.solver) is not type(solver):
        raise ValueError(
            f"This state belongs to another solver than {type(solver).__name__}. Leave "
            f"solver=None to resume it, or pass x0=result.x to switch."
        )
    x = problem.manifold._as_point("The state's point", state.report.sample.x)
    expected = jax.eval_shape(fresh_state, problem, solver, x)

    def layout(run: RunState) -> Any:
        leaves, structure = jax.tree.flatten((run.solver_state, run.report))
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

    if layout(state) != layout(expected):
        raise ValueError(
            "This state was made for another kind of problem, or other solver options. "
            "Pass x0=result.x to start from its point."
        )
