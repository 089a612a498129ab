"""The loop that runs every solver."""

from collections.abc import Callable
from typing import Generic

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold.problem import Problem
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import RUNNING, Context, Solver, StateT


class Stretch(Struct, Generic[StateT]):
    """A stretch of consecutive steps."""

    state: StateT
    steps: Array
    lowest_residual: Array
    stopped: Array


def iterate(
    solver: Solver[StateT],
    problem: Problem,
    state: StateT,
    context: Context,
    *,
    target: ArrayLike,
    max_steps: ArrayLike,
    stop: Callable[[StateT, StateT], Array] | None = None,
) -> Stretch[StateT]:
    """Step until the residual reaches `target`, the budget ends, `stop` holds or the solver fails.

    An active run with a budget takes at least one step.
    """

    def unfinished(last: Stretch[StateT]) -> Array:
        wanted = (last.steps == 0) | ~(last.state.residual <= target)
        able = (last.steps < max_steps) & (last.state.status == RUNNING) & ~last.stopped
        return context.active & wanted & able

    def step(last: Stretch[StateT]) -> Stretch[StateT]:
        # Under vmap this body also runs for members that have finished.
        state = solver._step(problem, last.state, replace(context, active=unfinished(last)))
        return Stretch(
            state,
            last.steps + 1,
            jnp.fmin(last.lowest_residual, state.residual),
            last.stopped if stop is None else stop(last.state, state),
        )

    start = Stretch(state, jnp.int32(0), jnp.full_like(state.residual, jnp.inf), jnp.bool_(False))
    return lax.while_loop(unfinished, step, start)
