"""`solve`: check the arguments, choose the start and the solver, and call the compiled program."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.api.call import Stop, entered, entry_settings
from jaxmanifold.api.phases import Stage, begun, continued, result_of, solved
from jaxmanifold.backend import control
from jaxmanifold.backend.programs import compiled, program_for
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import replace
from jaxmanifold.result import Result
from jaxmanifold.solvers.base import RUNNING, Solver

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
    with entry_settings():
        call = entered(problem, x0, solver, tol, max_steps, key, state, stop, history, progress)
        if control.is_transformed():
            return compiled(solved, call, keep=call.reusable)
        stage, call = compiled(begun, call, keep=call.reusable), replace(call, start=None)
        program = program_for(continued, call, stage, np.int32(0), keep=call.reusable)

        def advance(stage: Stage, work: Any) -> tuple[Stage, Array, Any]:
            stage = program(call, stage, work)
            return stage, stage.run.work, np.asarray(stage.run.status) != RUNNING

        return result_of(program.in_slices(advance, stage))
