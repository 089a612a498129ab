"""A line search that also lengthens steps, for the methods that learn from changes in slope."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.pytree import Struct
from jaxmanifold.solvers.base import RUNNING
from jaxmanifold.solvers.parts.backtracking import (
    Search,
    StepRecord,
    Trial,
    change_in_value,
    contradicts,
)

_DECREASE = 1e-4  # the usual constant of Armijo's condition
# A transported slope is only near the curve's own, so no step may be flat enough. After this many
# trials the search just backtracks.
_PATIENCE = 10


class _Bracket(Struct):
    search: Search
    short: StepRecord
    long: StepRecord  # of infinite length until a step overshoots
    next_length: Array
    accepted: Array


def wolfe_search(
    attempt: Callable[[Array], Trial],
    origin: Trial,
    length: ArrayLike,
    *,
    longest: Array,
    flatness: ArrayLike,
    noise: Array,
    active: Array | bool,
) -> Search:
    """A step up to `longest` that lowers the cost, and |slope| by the factor `flatness`."""

    def refine(last: _Bracket) -> _Bracket:
        length = last.next_length
        trial = attempt(length)
        record = StepRecord(length, change_in_value(origin, trial, length, noise), trial.slope)
        contradicted = contradicts(origin.slope, last.long, record, noise)
        search = last.search.then(trial, length, record.change, contradicted)

        lower = record.change <= _DECREASE * length * origin.slope
        flat = jnp.abs(record.slope) <= flatness * jnp.abs(origin.slope)
        further = lower & (record.slope < 0)
        patient = search.evaluations < _PATIENCE
        short = tree.where(patient, tree.where(further, record, last.short), zero)
        long = tree.where(further, last.long, record)
        beyond = jnp.minimum(_extrapolate(last.short, record), longest)
        next_length = jnp.where(long.length < jnp.inf, _interpolate(short, long), beyond)
        accepted = lower & (flat | ~patient | (further & (length >= longest)))
        return _Bracket(search, short, long, next_length, accepted)

    search = Search.start(origin, jnp.minimum(length, longest))
    nought = jnp.zeros_like(origin.value)
    zero = StepRecord(nought, nought, origin.slope)
    unknown = StepRecord(nought + jnp.inf, nought, nought)
    end = control.while_loop(
        lambda last: active & (last.search.status == RUNNING) & ~last.accepted,
        refine,
        _Bracket(search, zero, unknown, search.length, jnp.bool_(False)),
    )
    return end.search.unless_failed(origin)


def _extrapolate(near: StepRecord, far: StepRecord) -> Array:
    """Where the slope would vanish if it rose linearly, from 1.1 to 20 times the far step."""
    rise = jnp.maximum(far.slope - near.slope, 0)
    root = far.length - far.slope / rise * (far.length - near.length)
    return jnp.clip(root, 1.1 * far.length, 20 * far.length)


def _interpolate(short: StepRecord, long: StepRecord) -> Array:
    """The minimum of the cubic that fits both ends, kept away from them."""
    width = long.length - short.length
    # In units of the first slope, so that no square overflows: the cubic is −u + b·u² + c·u³.
    mean, end = (long.change - short.change) / width / -short.slope, long.slope / -short.slope
    b, c = 3 * mean + 2 - end, end - 1 - 2 * mean
    share = 1 / (b + jnp.sqrt(b**2 + 3 * c))
    return short.length + width * jnp.where(share >= 0, jnp.clip(share, 0.02, 0.9), 0.2)
