"""When to measure a run, and when to give up on it."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.optimality.measure import Report, Tolerance
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import Context

_FIRST_WINDOW = 128
# Well above rounding level, only a window this long without progress counts as a stall.
_PATIENT_WINDOW = 2048


class Monitor(Struct):
    """A run is measured when its residual promises convergence, and at doubling checkpoints.

    Only those measurements update the monitor. So neither history nor a break and a resume
    changes the course of a run.
    """

    curvature: Array
    relative_tol: Array
    reach: Array  # the extent of the start
    margin: Array  # the residual, as a share of the tolerance, at which to measure
    checkpoint: Array
    window: Array
    lowest_residual: Array
    residual_at_checkpoint: Array  # the lowest until then
    value_at_checkpoint: Array
    stalled: Array

    @staticmethod
    def start(report: Report, steps: Array, reach: Array) -> "Monitor":
        infinity = jnp.full_like(report.value, jnp.inf)
        return Monitor(
            curvature=report.curvature,
            relative_tol=report.relative_tol,
            reach=reach,
            margin=jnp.ones_like(report.value),
            checkpoint=steps + _FIRST_WINDOW,
            window=jnp.int32(_FIRST_WINDOW),
            lowest_residual=infinity,
            residual_at_checkpoint=infinity,
            value_at_checkpoint=report.value,
            stalled=jnp.bool_(False),
        )

    def context(self, tolerance: Tolerance, active: Array) -> Context:
        return Context(tolerance.threshold(self.relative_tol), self.curvature, active)

    def target(self, tolerance: Tolerance) -> Array:
        return self.margin * tolerance.threshold(self.relative_tol)

    def after_promise(self, report: Report, residual: Array, tolerance: Tolerance) -> "Monitor":
        """Aim lower if the residual promised more than `report` shows."""
        tol = tolerance.threshold(report.relative_tol)
        shortfall = jnp.where(report.stationarity > tol, report.stationarity, 1.5 * tol)
        margin = jnp.clip(jnp.nan_to_num(0.9 * residual / shortfall), 0.1 * self.margin, 1)
        return replace(self._rescaled(report), margin=margin)

    def after_checkpoint(self, report: Report, steps: Array) -> "Monitor":
        """Stalled if the window lowered neither the residual nor the value."""
        descended = self.value_at_checkpoint - report.value > 16 * tree.epsilon(
            report.value
        ) * jnp.abs(report.value)
        at_rounding = self.lowest_residual <= 30 * report.rounding
        hopeless = at_rounding | (self.window >= _PATIENT_WINDOW)
        return replace(
            self._rescaled(report).with_next_window(steps),
            value_at_checkpoint=jnp.fmin(report.value, self.value_at_checkpoint),
            stalled=hopeless & ~descended & ~self.improved,
        )

    @property
    def improved(self) -> Array:
        return self.lowest_residual < 0.9 * self.residual_at_checkpoint

    def with_next_window(self, steps: Array) -> "Monitor":
        window = jnp.minimum(2 * self.window, 2**24)
        return replace(
            self,
            checkpoint=steps + window,
            window=window,
            residual_at_checkpoint=self.lowest_residual,
        )

    def _rescaled(self, report: Report) -> "Monitor":
        return replace(self, curvature=report.curvature, relative_tol=report.relative_tol)
