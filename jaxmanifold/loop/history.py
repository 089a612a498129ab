"""A fixed number of records, spread over a run of unknown length."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.optimality.measure import Report
from jaxmanifold.result import History


def _entry(steps: Array, report: Report) -> History:
    return History(steps, report.value, report.stationarity, report.feasibility)


def blank_history(length: int, steps: Array, report: Report) -> History:
    return jax.tree.map(lambda figure: jnp.full(length, figure), _entry(steps, report))


def steps_to_next_record(history: History, steps: Array) -> Array:
    """Records fall on multiples of a stride that doubles whenever the run outgrows the buffer."""
    elapsed = steps - history.steps[0]
    stride = jnp.int32(1) << (32 - jax.lax.clz(elapsed // (history.steps.size - 1)))
    return stride - elapsed % stride


def record(history: History, steps: Array, report: Report, first: Array) -> History:
    """Add a record, which also pads the unused end. A full buffer drops its most crowded one."""
    length = history.steps.size
    marks = jnp.append(history.steps, steps)
    position = jnp.arange(length)
    used = jnp.where(first, 0, 1 + jnp.sum(jnp.diff(history.steps) > 0))
    dropped = jnp.where(used < length, length, 1 + jnp.argmin(marks[2:] - marks[:-2]))
    source = jnp.where(position >= used, length, position + (position >= dropped))
    return jax.tree.map(
        lambda past, figure: jnp.append(past, figure)[source], history, _entry(steps, report)
    )
