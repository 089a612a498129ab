"""Measuring a point afresh. Only this decides convergence; no solver's own figures do."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality.certificate import (
    best_subgradient,
    careful_norm,
    settle,
    tangent_residual,
    without_dust,
)
from jaxmanifold.optimality.curvature import first_step, typical_curvature
from jaxmanifold.optimality.kkt import Duals, Errors, in_units_of
from jaxmanifold.pytree import Struct, replace

# The accuracy in x, relative to its size, at typical curvature, at which `tol=None` looks closer.
_RELATIVE_ACCURACY = {"float32": 1e-5, "float64": 5e-10}
# By how much a point that takes the zeros of its copies may then be off the manifold.
_SPLIT_FEASIBILITY = {"float32": 3e-5, "float64": 3e-10}


class Report(Struct):
    """Everything measured at one point."""

    evaluation: Evaluation
    subgradient: Array | None
    value: Array
    stationarity: Array
    feasibility: Array
    curvature: Array
    relative_tol: Array  # the gradient test of `tol=None`
    rounding: Array  # the stationarity that rounding alone can cause
    # For a split problem. Its `evaluation` holds the gradient of the Lagrangian.
    duals: Duals | None = None
    errors: Errors | None = None
    exact: Any = None  # whether x holds the zeros of the copies, and the gauge is known

    @property
    def finite(self) -> Array:
        # Stationarity is infinite, not NaN, where no subgradient is known.
        return jnp.isfinite(self.value + self.rounding) & ~jnp.isnan(self.stationarity)

    def agrees_with(self, earlier: "Report") -> Array:
        """Whether both describe one objective at one point, up to rounding."""
        now, then = self.evaluation, earlier.evaluation
        eps, slack = tree.epsilon(self.value), 30 * self.rounding
        allowed = 100 * eps * jnp.abs(self.value) + slack * jnp.maximum(1, tree.norm(now.x))
        drift = tree.norm(tree.subtract(now.gradient, then.gradient))
        same = jnp.abs(self.value - earlier.value) <= allowed
        same &= drift <= 3 * slack + 100 * eps * tree.norm(now.gradient)
        # Only the certificate shows a new weight on an entry that is zero, or a new manifold.
        as_stationary = self.stationarity <= earlier.stationarity + slack
        if self.subgradient is not None and earlier.subgradient is not None:
            unmoved = tree.norm(self.subgradient - earlier.subgradient) <= slack
            as_stationary |= jnp.isinf(self.stationarity) & unmoved
        return same & as_stationary


class Measurement(Struct):
    """The figures of a report, held against a tolerance."""

    value: Array
    stationarity: Array
    tol: Array
    curvature: Array
    relative_tol: Array
    rounding: Array
    finite: Array
    feasible: Array
    certified: Array


class Tolerance(Struct):
    """`tol` in a form that does not recompile between a number and None."""

    absolute: Array
    is_relative: Array
    thorough: Array  # look at second order from the first step, whatever that costs
    strictness: Array | None = None  # a factor on the threshold of `tol=None`

    def threshold(self, relative_tol: Array) -> Array:
        relative = relative_tol if self.strictness is None else self.strictness * relative_tol
        return jnp.where(self.is_relative, relative, self.absolute)

    def judge(self, objective: Objective, report: Report) -> Measurement:
        tol, x = self.threshold(report.relative_tol), report.evaluation.x
        allowed = 4 * objective.manifold._rounding(x)
        if report.errors is not None:
            return self._judge_split(objective, report, report.errors, tol)
        if objective.regularizer is not None:
            # About the error in x that the tolerance implies. The default asks for more, which
            # usually means a polished point.
            implied = jnp.where(self.is_relative, 0.01, 0.5) * tol / report.curvature
            allowed = jnp.fmax(allowed, jnp.minimum(implied, tree.epsilon(x) ** 0.25))
        feasible = (
            report.finite & jnp.isfinite(report.stationarity) & (report.feasibility <= allowed)
        )
        figures = report.value, report.stationarity, tol, report.curvature, report.relative_tol
        certified = feasible & (report.stationarity <= tol)
        return Measurement(*figures, report.rounding, report.finite, feasible, certified)

    def _judge_split(
        self, objective: Objective, report: Report, errors: Errors, tol: Array
    ) -> Measurement:
        manifold, x, eps = objective.manifold, report.evaluation.x, tree.epsilon(tol)
        implied = jnp.minimum(0.5 * tol / report.curvature, eps**0.25)
        allowed = jnp.where(self.is_relative, _SPLIT_FEASIBILITY[tol.dtype.name], implied)
        off_manifold = manifold.feasibility(x) / jnp.maximum(allowed, 4 * manifold._rounding(x))
        primal = jnp.maximum(errors.primal_excess(tol, self.is_relative), off_manifold)
        excess = jnp.maximum(primal, errors.dual_excess(tol, self.is_relative, errors.least_slope))
        feasible = report.finite & report.exact & (primal <= 1)
        certified = feasible & (excess <= 1) & (self.is_relative | (report.stationarity <= tol))
        figures = report.value, in_units_of(tol, excess), tol, report.curvature, report.relative_tol
        # The solver itself tells when rounding has stalled it.
        return Measurement(*figures, jnp.zeros_like(tol), report.finite, feasible, certified)


def measure(
    objective: Objective,
    x: Tree,
    subgradient: Array | None,
    tolerance: Tolerance,
    *,
    curvature: Array,
    as_given: Array,
    polish: Callable[[Array, Array, Array, Array], tuple[Array, Array]],
    polishing: Array,
    active: Array,
) -> Report:
    """The report on a solver's candidate, tidied first unless it is wanted `as_given`.

    `polishing` also makes it feasible, which a progress bar can do without.
    """
    if subgradient is None:
        return _assess(objective, x, None, jnp.bool_(True), active)
    manifold, term = objective.manifold, objective.term
    step = first_step(curvature, tree.norm(subgradient), manifold._extent(x))
    step = term._capped(step)
    settled, subgradient = settle(term, x, subgradient, step)
    certifiable = ~as_given | jnp.all(settled == x)
    raw = jnp.where(as_given, x, settled), subgradient
    polished = polish(*raw, step, active & polishing)

    # Polishing can cost a degenerate point its certificate; the prox point then gets a turn.
    def assess_next(carry: tuple[Report, Array]) -> tuple[Report, Array]:
        best, turn = carry
        point, subgradient = tree.where(turn == 0, polished, raw)
        point = jnp.where(as_given, point, without_dust(term, point, subgradient, step))
        report = _assess(objective, point, subgradient, certifiable, wanted(carry))
        better = (turn == 0) | tolerance.judge(objective, report).certified | ~best.finite
        return tree.where(better, report, best), turn + 1

    def wanted(carry: tuple[Report, Array]) -> Array:
        best, turn = carry
        return active & (
            (turn == 0) | ((turn == 1) & polishing & ~tolerance.judge(objective, best).certified)
        )

    return control.while_loop(wanted, assess_next, (blank_report(objective, x), jnp.int32(0)))[0]


def blank_report(objective: Objective, x: Tree) -> Report:
    """A report on `x` with NaN for every figure."""
    nan = jnp.full((), jnp.nan, tree.real_dtype(x))
    evaluation = Evaluation(x, nan, tree.zeros_like(lift(objective.manifold, x)))
    subgradient = None if objective.regularizer is None else jnp.zeros_like(x)
    report = Report(evaluation, subgradient, nan, nan, nan, nan, nan, nan)
    if objective.split is None:
        return report
    errors = Errors(*[nan] * len(dataclasses.fields(Errors)))
    return replace(report, duals=Duals.blank(objective, x), errors=errors, exact=jnp.bool_(False))


def _assess(
    objective: Objective,
    x: Tree,
    subgradient: Array | None,
    certifiable: Array,
    active: Array,
) -> Report:
    manifold, evaluation = objective.manifold, objective.evaluate(x)
    subgradient = best_subgradient(objective, evaluation, subgradient)
    stationarity = careful_norm(manifold, x, tangent_residual(manifold, evaluation, subgradient))
    curvature = typical_curvature(objective, evaluation, subgradient, active)

    # Projecting a gradient leaves an error in proportion to the whole of it, normal part included.
    value, size = evaluation.value, manifold._ambient_norm(x, evaluation.gradient)
    if objective.regularizer is not None:
        value, size = value + objective.regularizer.value(x), size + tree.norm(subgradient)
    error = tree.epsilon(x) * size
    extent, accuracy = manifold._extent(x), _RELATIVE_ACCURACY[tree.real_dtype(x).name]
    return Report(
        evaluation=evaluation,
        subgradient=subgradient,
        value=value,
        stationarity=jnp.where(certifiable | jnp.isnan(stationarity), stationarity, jnp.inf),
        feasibility=manifold.feasibility(x),
        curvature=curvature,
        relative_tol=curvature * accuracy * extent + 8 * error,
        rounding=error + tree.epsilon(x) * curvature * extent,
    )
