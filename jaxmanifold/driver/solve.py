"""`solve`: check the arguments, choose the start and the solver, and call the compiled program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.driver import inputs
from jaxmanifold.driver.measure import Tolerance
from jaxmanifold.driver.run import Request, RunState, Stop, fresh_state, run
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import hashable, replace
from jaxmanifold.result import Result, Status
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.restarted import RestartedProxGradient
from jaxmanifold.solvers.smooth.gbb import GBB


def solve(
    problem: Problem,
    x0: Any = None,
    solver: Solver[Any] | None = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 100_000,
    key: Array | None = None,
    state: Any = None,
    stop: Stop | None = None,
    history: int = 0,
) -> Result:
    """Minimise `problem`, as one compiled program that also runs under `jit` and `vmap`.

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
        state: `result.state` of an earlier run to resume, in place of a start. Its solver is the
            default. k steps and then m equal k + m.
        stop: `stop(x_previous, x, *args)`, asked after each move; True ends the run.
        history: How many records to keep in `Result.history`: 0, or at least 2.

    Returns:
        A `Result`. Trouble that shows only while running is reported in its `status`.
    """
    inputs.check_problem(problem)
    if state is not None and not isinstance(state, RunState):
        raise TypeError(f"state must be an earlier result.state, got {type(state).__name__}.")
    if isinstance(x0, Solver | Result):
        meant = "solver=..." if isinstance(x0, Solver) else "result.x, or state=result.state"
        raise TypeError(f"The second argument is the start x0; pass {meant} instead.")
    if stop is not None and not callable(stop):
        raise TypeError(f"stop must be a function stop(x_previous, x, *args), got {stop!r}.")
    if (history := checks.size("history", history, minimum=0)) == 1:
        raise ValueError(
            "history holds the first and the last point, so it must be 0 or at least 2."
        )

    solver = _checked_solver(problem, state.solver if solver is None and state else solver)
    dtype = inputs.working_dtype(problem, state.report.sample.x if state else x0)
    start = state or _checked_start(problem, x0, key, dtype)
    return _solve(
        inputs.cast_problem(problem, dtype),
        inputs.cast_parameters(solver, dtype),
        start,
        _request(tol, max_steps, jnp.finfo(dtype).dtype),
        hashable(stop),
        history,
    )


def _checked_solver(problem: Problem, solver: Any) -> Solver[Any]:
    if solver is None:
        solver = GBB() if problem.regularizer is None else RestartedProxGradient()
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as GBB() or AManPG(), got {solver!r}.")
    solver._check(problem)
    return solver


def _checked_start(problem: Problem, x0: Any, key: Array | None, dtype: Any) -> Tree:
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


def _request(tol: ArrayLike | None, max_steps: ArrayLike, dtype: Any) -> Request:
    absolute = checks.Range(at_least=0).check("tol", 0.0 if tol is None else tol)
    budget = checks.Range(at_least=0, integer=True).check("max_steps", max_steps)
    if not checks.is_traced(budget):
        budget = min(int(budget), 2**31 - 1)
    tolerance = Tolerance(inputs.cast(absolute, dtype), inputs.cast(tol is None, bool))
    return Request(tolerance, inputs.cast(budget, np.int32))


@functools.partial(jax.jit, static_argnames=("stop", "history"))
def _solve(
    problem: Problem,
    solver: Solver[Any],
    start: Tree | RunState,
    request: Request,
    stop: Stop | None,
    history: int,
) -> Result:
    if isinstance(start, RunState):
        _check_fit(problem, solver, start)
        x0 = x = start.report.sample.x
        state = replace(start, solver=solver)
    else:
        x0, x = start, onto_manifold(problem, start)
        state = fresh_state(problem, solver, x)
    result = run(problem, state, request, stop, history)
    unusable = ~tree.all_finite(x)
    return replace(
        result,
        x=tree.where(unusable, x0, result.x),
        status=jnp.where(unusable, int(Status.BAD_START), result.status),
    )


def onto_manifold(problem: Problem, x: Tree) -> Tree:
    """A feasible `x` is kept bit for bit, since projecting would fill in its zeros."""
    manifold = problem.manifold
    return tree.where(manifold.feasibility(x) <= manifold._rounding(x), x, manifold.project(x))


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
