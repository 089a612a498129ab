"""When to measure a run and when to end it, as pure functions of a few numbers.

A run is measured when its solver's residual promises convergence, and at checkpoints whose spacing
doubles. Only those measurements update the `Monitor`. So neither history, nor a progress bar, nor a
break and a resume changes the course of a run.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.optimality.measure import Measurement, Report, Tolerance
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import RUNNING

# Most solves end within this many steps, and so never meet a checkpoint.
_FIRST_WINDOW = 128
# Well above rounding level, only a window this long without progress counts as a stall.
_PATIENT_WINDOW = 2048


class Progress(Struct):
    """How the latest stretch of steps ended."""

    steps: Array  # of the whole run
    residual: Array
    lowest_residual: Array
    failure: Array  # RUNNING, or why the solver cannot go on
    stopped: Array  # by the caller's function
    out_of_steps: Array
    due: Array  # for a look at second order


class Monitor(Struct):
    curvature: Array
    relative_tol: Array
    margin: Array  # the residual, as a share of the tolerance, at which to measure
    checkpoint: Array
    window: Array
    lowest_residual: Array
    residual_at_checkpoint: Array  # the lowest until then
    value_at_checkpoint: Array

    @staticmethod
    def start(first: Report, steps: Array) -> "Monitor":
        infinity, window = jnp.full_like(first.value, jnp.inf), jnp.int32(_FIRST_WINDOW)
        scales = first.curvature, first.relative_tol, jnp.ones_like(first.value)
        return Monitor(*scales, steps + window, window, infinity, infinity, first.value)

    def target(self, tolerance: Tolerance) -> Array:
        return self.margin * tolerance.threshold(self.relative_tol)


class Review(Struct):
    """What the looks at second order have found so far. `review.py` keeps it."""

    due: Array  # the step at which to look even if the gradient test has not passed
    least_start: Array  # the smallest entry of the start that is not 0, else 0
    error: Array
    strictness: Array
    radius: Array
    slope: Array  # of the last step that was tried
    misses: Array  # steps in a row that did not help
    crawl: Array  # see `solvers.parts.leaps.crawled`
    false_saddles: Array
    flat_steps: Array  # along directions as flat as a symmetry
    clipped: Array  # the last step was Newton's, and stopped at a kink
    left_a_saddle: Array
    origin: Any = None  # the start, where `optimality/plateau.py` needs it

    @staticmethod
    def start(due: Any, x: Any) -> "Review":
        entries = (jnp.min(jnp.abs(v), where=v != 0, initial=jnp.inf) for v in jax.tree.leaves(x))
        least = jnp.nan_to_num(functools.reduce(jnp.minimum, entries), posinf=0)
        figures = (
            jnp.asarray(v, least.dtype) for v in (least, jnp.nan, 1, jnp.inf, -jnp.inf, 0, 0)
        )
        none, no = jnp.int32(0), jnp.bool_(False)
        return Review(jnp.int32(due), *figures, none, none, no, no)  # type: ignore[call-arg]


def is_scheduled(monitor: Monitor, progress: Progress, tolerance: Tolerance, dear: bool) -> Array:
    """Whether to measure now. If that is `dear`, a falling residual serves for a checkpoint."""
    at_checkpoint = (progress.steps == monitor.checkpoint) & ~(dear & _improved(monitor, progress))
    return (progress.residual <= monitor.target(tolerance)) | at_checkpoint | progress.due


def is_ending(progress: Progress) -> Array:
    return progress.out_of_steps | progress.stopped | (progress.failure != RUNNING)


def decide(
    monitor: Monitor, progress: Progress, now: Measurement, tolerance: Tolerance, scheduled: Array
) -> tuple[Monitor, Array]:
    """The next monitor, and the status: RUNNING if the run goes on."""
    counts, at_checkpoint = scheduled & now.finite, progress.steps == monitor.checkpoint
    lowest = jnp.fmin(monitor.lowest_residual, progress.lowest_residual)

    # Stalled: a whole window lowered neither the residual nor the value, beyond its rounding.
    fall = monitor.value_at_checkpoint - now.value
    descended = fall > 16 * tree.epsilon(fall) * jnp.abs(now.value)
    hopeless = (lowest <= 30 * now.rounding) | (monitor.window >= _PATIENT_WINDOW)
    stalled = at_checkpoint & hopeless & ~descended & ~_improved(monitor, progress)
    stalled |= progress.failure != RUNNING

    status = first_that_holds(
        (now.certified & (scheduled | is_ending(progress)), Status.CONVERGED),
        (progress.failure > int(Status.STALLED), progress.failure),
        (stalled, Status.STALLED),
        (progress.stopped, Status.STOPPED),
        (progress.out_of_steps & ~now.finite, Status.NONFINITE),
        (progress.out_of_steps, Status.MAX_STEPS),
    )

    # A residual that promised more than was found must aim lower, by the shortfall and a tenth.
    broken_promise = (progress.residual <= monitor.target(tolerance)) & ~now.certified
    shortfall = jnp.where(now.stationarity > now.tol, now.stationarity, 1.5 * now.tol)
    margin = jnp.clip(jnp.nan_to_num(0.9 * progress.residual / shortfall), 0.1 * monitor.margin, 1)
    window = jnp.where(at_checkpoint, jnp.minimum(2 * monitor.window, 2**24), monitor.window)
    best_value = jnp.fmin(
        jnp.where(counts & at_checkpoint, now.value, jnp.inf), monitor.value_at_checkpoint
    )
    following = replace(
        monitor,
        curvature=jnp.where(counts, now.curvature, monitor.curvature),
        relative_tol=jnp.where(counts, now.relative_tol, monitor.relative_tol),
        margin=jnp.where(broken_promise, margin, monitor.margin),
        checkpoint=jnp.where(at_checkpoint, progress.steps + window, monitor.checkpoint),
        window=window,
        lowest_residual=lowest,
        residual_at_checkpoint=jnp.where(at_checkpoint, lowest, monitor.residual_at_checkpoint),
        value_at_checkpoint=best_value,
    )
    return following, status


def first_that_holds(*cases: tuple[Array | bool, Array | int]) -> Array:
    status = jnp.int32(RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.asarray(outcome, jnp.int32), status)
    return status


def _improved(monitor: Monitor, progress: Progress) -> Array:
    lowest = jnp.fmin(monitor.lowest_residual, progress.lowest_residual)
    return lowest < 0.9 * monitor.residual_at_checkpoint
