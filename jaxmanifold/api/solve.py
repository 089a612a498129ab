"""`solve`: check the arguments, choose the start and the solver, and call the compiled program."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.api.call import Stop, entered, entry_settings
from jaxmanifold.api.phases import (
    Call,
    Stage,
    begun,
    continued,
    looked,
    result_of,
    solved,
    stepped,
    with_solver,
    without_solver,
)
from jaxmanifold.backend import control
from jaxmanifold.backend.programs import Program, compiled, program_for
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import replace
from jaxmanifold.result import Result
from jaxmanifold.solvers.base import RUNNING, TO_LOOK, Solver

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
        tol: The absolute threshold on `Result.stationarity`. None asks for a point near a
            minimiser in every direction, whatever the units, and checks that at second order.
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
    with entry_settings():
        call = entered(problem, x0, solver, tol, max_steps, key, state, stop, history, progress)
        return completed(call)


def completed(call: Call) -> Result:
    keep = call.reusable
    if control.is_transformed():
        return compiled(solved, call, keep=keep)
    # A plain call runs each phase as a program of its own, compiled when it is first needed.
    call = replace(call, looks=False)
    stage, call = compiled(begun, call, keep=keep), replace(call, start=None)
    program = program_for(continued, call, stage, np.int32(0), keep=keep)
    programs: dict[Any, Program] = {}

    def run(phase: Any, *arguments: Any) -> Any:
        if phase not in programs:
            programs[phase] = program_for(phase, call, *arguments, keep=keep)
        return programs[phase](call, *arguments)

    def advance(stage: Stage, work: Any) -> tuple[Stage, Array, bool]:
        stage = program(call, stage, work)
        return stage, stage.run.work, _status(stage) != RUNNING

    while (status := _status(stage)) < 0:
        if status == RUNNING:
            stage = program.in_slices(advance, stage)
        elif status == TO_LOOK:
            seen, found = run(looked, without_solver(stage))
            stage = with_solver(seen, stage)
        else:
            stage = with_solver(run(stepped, seen, found), stage)
    return result_of(stage)


def _status(stage: Stage) -> int:
    return int(np.asarray(stage.run.status))
