"""Backtracking line search, monotone or not, that still works below the rounding of the cost."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.pytree import Struct
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import RUNNING

_MAX_TRIALS = 200


class Trial(Struct):
    """A point on the search curve."""

    point: Any
    value: Array
    slope: Array  # NaN where the gradient is not finite


class Search(Struct):
    """The outcome. Unless `status` is RUNNING, `trial` is the origin."""

    trial: Trial
    length: Array
    change: Array  # in the objective, by `change_in_value`
    evaluations: Array
    met_nonfinite: Array
    status: Array


def change_in_value(origin: Trial, trial: Trial, length: ArrayLike, noise: Array) -> Array:
    """The objective's change; from the two slopes where rounding would swamp the difference.

    Near a solution the decrease is quadratic in the gradient, so values stop telling steps apart
    at half the digits that slopes can reach. NaN if the trial is not finite.
    """
    measured = trial.value - origin.value
    integrated = length * (origin.slope + trial.slope) / 2
    change = jnp.where(jnp.abs(measured) > noise, measured, integrated)
    return jnp.where(jnp.isfinite(trial.value + trial.slope), change, jnp.nan)


def backtrack(
    attempt: Callable[[Array], Trial],
    origin: Trial,
    length: ArrayLike,
    *,
    decrease: ArrayLike,
    shrink: ArrayLike,
    noise: Array,
    active: Array | bool,
    allowance: ArrayLike = 0.0,
) -> Search:
    """Shrink `length` until the change is at most `allowance + decrease·length·origin.slope`."""

    def accepted(search: Search) -> Array:
        return search.change <= allowance + decrease * search.length * origin.slope

    def unfinished(search: Search) -> Array:
        return active & (search.status == RUNNING) & ~accepted(search)

    def shorten(last: Search) -> Search:
        first = last.evaluations == 0
        length = jnp.where(first, last.length, shrink * last.length)
        trial = attempt(length)
        change = change_in_value(origin, trial, length, noise)
        nonfinite = jnp.isnan(change)
        # If the cost rose just beyond a step over which the slope is still unchanged, then the
        # slope is not that of the cost.
        inconsistent = (
            (last.change > noise)
            & (jnp.abs(length * origin.slope) <= noise)
            & (jnp.abs(trial.slope - origin.slope) < 0.01 * shrink * jnp.abs(origin.slope))
            & (last.length * jnp.abs(origin.slope) > 1e-3 * last.change)
        )
        exhausted = last.evaluations + 1 >= _MAX_TRIALS
        status = jnp.where(inconsistent | exhausted, int(Status.STALLED), RUNNING)
        status = jnp.where(exhausted & nonfinite, int(Status.NONFINITE), status)
        return Search(
            trial,
            length,
            change,
            last.evaluations + 1,
            last.met_nonfinite | nonfinite,
            status.astype(jnp.int32),
        )

    length = jnp.asarray(length, origin.value.dtype)
    start = Search(
        origin, length, length * jnp.nan, jnp.int32(0), jnp.bool_(False), jnp.int32(RUNNING)
    )
    search = lax.while_loop(unfinished, shorten, start)
    failed = search.status != RUNNING
    return Search(
        tree.where(failed, origin, search.trial),
        search.length,
        jnp.where(failed, 0, search.change),
        search.evaluations,
        search.met_nonfinite,
        search.status,
    )


class Reference(Struct):
    """Zhang and Hager's weighted mean of past values, as its height above the current value."""

    allowance: Array
    weight: Array

    @staticmethod
    def start(value: Array) -> "Reference":
        return Reference(jnp.zeros_like(value), jnp.ones_like(value))

    def after(self, change: Array, memory: ArrayLike) -> "Reference":
        past = memory * self.weight
        return Reference(past * (self.allowance - change) / (past + 1), past + 1)
