"""`solve`: check the arguments, choose the start and the solver, and call the compiled program."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.driver import inputs
from jaxmanifold.driver.defaults import chosen_solver
from jaxmanifold.driver.implicit.closures import without_derivatives
from jaxmanifold.driver.implicit.rules import differentiable
from jaxmanifold.driver.progress import check_available
from jaxmanifold.driver.resume import ResumeState, check_fit, restored
from jaxmanifold.driver.run import Request, Stop, fresh_state, run
from jaxmanifold.driver.thin_products import with_thin_products
from jaxmanifold.driver.working_form import admissible, working_form
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import hashable, replace
from jaxmanifold.result import Result, Status
from jaxmanifold.solvers.base import Solver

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
            problem's typical curvature. Along directions of that curvature, the error in x is then
            about 1e-9 in float64 and 1e-5 in float32; along flatter ones it is larger.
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

    Examples:
        >>> problem = jm.problems.compressed_modes(128, 4, 0.1)
        >>> part = jm.solve(problem, max_steps=5)
        >>> print(jm.Status(int(part.status)).name)
        MAX_STEPS
        >>> result = jm.solve(problem, state=part.state)
        >>> print(result.converged, result.x.shape)
        True (128, 4)
    """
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

    solver = chosen_solver(problem, solver, state.run.solver if state else None)
    dtype = inputs.working_dtype(problem, state.x if state else x0)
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
        checks.random_key(key)
        return problem.manifold.random_point(key, dtype)
    if problem.start is None:
        raise ValueError(
            "This problem has no start of its own. Pass x0, or key=jax.random.key(0) for a "
            "random one."
        )
    return inputs.cast_point(problem, "start", problem.start, dtype)


@functools.partial(jax.jit, static_argnames=("stop", "history", "progress"))
def _solve(
    problem: Problem,
    solver: Solver[Any],
    start: Tree | ResumeState,
    request: Request,
    stop: Stop | None,
    history: int,
    progress: bool,
) -> Result:
    if isinstance(start, ResumeState):
        check_fit(problem, solver, start)
    x0 = start.x if isinstance(start, ResumeState) else start
    problem, form = working_form(problem, solver, x0)
    x0, stop = form.pack(x0), None if stop is None else form.adapt(stop, 2)

    def from_start() -> Result:
        allowed = problem.manifold._rounding(x0)
        if isinstance(start, ResumeState):
            # The point moves only if the manifold or the term's domain has changed.
            report = start.run.report
            x = admissible(problem, x0, allowed + report.feasibility)
            report = replace(report, sample=replace(report.sample, x=x))
            state = replace(start.run, solver=solver, report=report)
        else:
            state = fresh_state(problem, solver, admissible(problem, x0, allowed))
        result = run(with_thin_products(problem, x0), state, request, stop, history, progress)
        x = tree.where(result.status == int(Status.BAD_START), x0, result.x)
        return replace(result, x=x, state=ResumeState(form.unpack(x), result.state))

    result = without_derivatives(from_start)
    x, value = differentiable(problem, result, result.state.run.report)
    return replace(result, x=form.unpack(x), value=value)
