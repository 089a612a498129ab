"""Backtracking line search, monotone or not, that still works below the rounding of the cost."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import RUNNING

_MAX_TRIALS = 200  # only a guard: as many halvings shorten a step by 10⁶⁰


class Trial(Struct):
    """What a line search tried: a solver's own kind of point, with the value and slope there."""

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

    @staticmethod
    def start(origin: Trial, length: ArrayLike) -> "Search":
        length = jnp.asarray(length, origin.value.dtype)
        return Search(
            origin, length, length * jnp.nan, jnp.int32(0), jnp.bool_(False), jnp.int32(RUNNING)
        )

    @staticmethod
    def unbegun(length: Any) -> "Search":
        """A start without its origin, for a solver that keeps a search from step to step."""
        return Search.start(Trial(None, jnp.zeros_like(length), jnp.zeros_like(length)), length)

    def then(self, trial: Trial, length: Array, change: Array, contradicted: Array) -> "Search":
        """The search after one more trial."""
        evaluations, met_nonfinite = self.evaluations + 1, self.met_nonfinite | jnp.isnan(change)
        status = search_status(contradicted, evaluations >= _MAX_TRIALS, change)
        return Search(trial, length, change, evaluations, met_nonfinite, status)

    def next_length(self, shrink: ArrayLike) -> Array:
        return jnp.where(self.evaluations == 0, self.length, shrink * self.length)

    def with_trial(self, origin: Trial, trial: Trial, length: Array, noise: Array) -> "Search":
        """`then`, for a trial that is shorter than the last."""
        change = change_in_value(origin, trial, length, noise)
        longer = StepRecord(self.length, self.change, self.trial.slope)
        shorter = StepRecord(length, change, trial.slope)
        return self.then(trial, length, change, contradicts(origin.slope, longer, shorter, noise))

    def accepts(self, origin: Trial, decrease: ArrayLike, allowance: ArrayLike) -> Array:
        return self.change <= allowance + decrease * self.length * origin.slope

    def unless_failed(self, origin: Trial) -> "Search":
        failed = self.status != RUNNING
        trial, change = tree.where(failed, origin, self.trial), jnp.where(failed, 0, self.change)
        return replace(self, trial=trial, change=change)


def change_in_value(origin: Trial, trial: Trial, length: ArrayLike, noise: Array) -> Array:
    """The objective's change; from the two slopes where rounding would swamp the difference.

    Near a solution the decrease is quadratic in the gradient, so values stop telling steps apart
    at half the digits that slopes can reach. NaN if the trial is not finite.
    """
    measured = trial.value - origin.value
    integrated = length * (origin.slope + trial.slope) / 2
    change = jnp.where(jnp.abs(measured) > noise, measured, integrated)
    return jnp.where(jnp.isfinite(trial.value + trial.slope), change, jnp.nan)


class StepRecord(Struct):
    """The numbers that a search keeps of a past `Trial`, without its point."""

    length: Array
    change: Array
    slope: Array  # at its end


def contradicts(slope: Array, longer: StepRecord, shorter: StepRecord, noise: Array) -> Array:
    """Whether `slope`, at the origin, cannot be that of the cost.

    A gradient is wrong if it promises descent, hardly changes over the `shorter` step, whose gain
    is lost in rounding, and yet the cost rose over the `longer` one.
    """
    share = shorter.length / longer.length
    return (
        (longer.change > noise)
        & (jnp.abs(shorter.length * slope) <= noise)
        & (jnp.abs(shorter.slope - slope) < 0.01 * share * jnp.abs(slope))
        & (longer.length * jnp.abs(slope) > 1e-3 * longer.change)
    )


def search_status(contradicted: Array, exhausted: Array, change: Array) -> Array:
    """RUNNING, or why a search whose last trial changed the cost by `change` gives up."""
    status = jnp.where(contradicted | exhausted, int(Status.STALLED), RUNNING)
    return jnp.where(exhausted & jnp.isnan(change), int(Status.NONFINITE), status).astype(jnp.int32)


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

    def unfinished(search: Search) -> Array:
        return active & (search.status == RUNNING) & ~search.accepts(origin, decrease, allowance)

    def shorten(last: Search) -> Search:
        length = last.next_length(shrink)
        return last.with_trial(origin, attempt(length), length, noise)

    search = control.while_loop(unfinished, shorten, Search.start(origin, length))
    return search.unless_failed(origin)


def unchecked(origin: Trial, trial: Trial, length: ArrayLike, noise: Array) -> Search:
    """In place of a search: `trial` stands unless it is not finite, which ends the run."""
    first = Search.start(origin, length)
    search = first.with_trial(origin, trial, first.length, noise)
    status = search_status(jnp.bool_(False), search.met_nonfinite, search.change)
    return replace(search, status=status).unless_failed(origin)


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
