"""`solve`: check the arguments, choose the start and the solver, and call the compiled program."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.api.call import Stop, entered, entry_settings
from jaxmanifold.api.phases import (
    Call,
    Stage,
    begun,
    begun_or_continued,
    continued,
    looked,
    result_of,
    solved,
    stepped,
    waiting,
    with_solver,
    without_solver,
)
from jaxmanifold.backend import control
from jaxmanifold.backend.programs import LIGHT, Program, compiled, program_for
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
    stage, program, stepping = _first_stage(call, keep)
    call = replace(call, start=None)
    programs: dict[Any, Program] = {}

    def run(phase: Any, *arguments: Any) -> Any:
        if phase not in programs:
            programs[phase] = program_for(phase, call, *arguments, keep=keep)
        return programs[phase](call, *arguments)

    def advance(stage: Stage, work: Any) -> tuple[Stage, Array, bool]:
        stage = program(stepping, stage, work)
        return stage, stage.run.work, _status(stage) != RUNNING

    status = RUNNING
    while status < 0:
        if status == RUNNING:
            stage = program.in_slices(advance, stage)
        elif status == TO_LOOK:
            seen, found = run(looked, without_solver(stage))
            stage = with_solver(seen, stage)
        else:
            stage = with_solver(run(stepped, seen, found), stage)
        status = _status(stage)
    return result_of(stage)


def _first_stage(call: Call, keep: bool) -> tuple[Stage, Program, Call]:
    """With the program that advances it, and the form of `call` that this takes."""
    start, opening = call.start, program_for(begun, call, keep=keep)
    leaves = jax.tree.leaves(call)
    placed = any(getattr(leaf, "committed", False) for leaf in leaves)
    placed |= not jax.sharding.get_abstract_mesh().empty
    if placed or call.progress or sum(leaf.nbytes for leaf in jax.tree.leaves(start.x)) > LIGHT:
        phase, stage, call = continued, opening(call), replace(call, start=None)
    elif any(part is not None for part in (start.remainder, start.duals, start.multipliers)):
        phase, stage = begun_or_continued, opening(call)
        call = replace(call, start=replace(start, duals=None, remainder=None, multipliers=None))
    else:
        # A second program would be a large share of a small solve's time.
        if opening.shortcut is None:
            shapes = opening.jitted.eval_shape(*leaves)
            zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
            stage = jax.device_put(waiting(zeros))
            program = program_for(begun_or_continued, call, stage, np.int32(0), keep=keep)
            opening.shortcut = stage, program
        stage, program = opening.shortcut
        return stage, program, call
    return stage, program_for(phase, call, stage, np.int32(0), keep=keep), call


def _status(stage: Stage) -> int:
    return int(np.asarray(stage.run.status))
