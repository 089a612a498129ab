"""Measuring a point afresh. Only this decides convergence; no solver's own figures do."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.optimality.certificate import (
    best_subgradient,
    careful_norm,
    settle,
    tangent_residual,
    without_dust,
)
from jaxmanifold.optimality.curvature import first_step, typical_curvature
from jaxmanifold.optimality.polish import polish
from jaxmanifold.problem import Problem, Sample, evaluate
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.composite.base import parts

# The accuracy in x, relative to its size, that `tol=None` asks for at typical curvature.
_RELATIVE_ACCURACY = {"float32": 1e-5, "float64": 5e-10}


class Report(Struct):
    """Everything measured at one point."""

    sample: Sample
    subgradient: Array | None
    value: Array
    stationarity: Array
    feasibility: Array
    curvature: Array
    relative_tol: Array  # what `tol=None` means here
    rounding: Array  # the stationarity that rounding alone can cause

    @property
    def finite(self) -> Array:
        # Stationarity is infinite, not NaN, where no subgradient is known.
        return jnp.isfinite(self.value + self.rounding) & ~jnp.isnan(self.stationarity)


class Tolerance(Struct):
    """`tol` in a form that does not recompile between a number and None."""

    absolute: Array
    is_relative: Array

    def threshold(self, relative_tol: Array) -> Array:
        return jnp.where(self.is_relative, relative_tol, self.absolute)

    def met(self, problem: Problem, report: Report) -> Array:
        tol, x = self.threshold(report.relative_tol), report.sample.x
        allowed = 4 * problem.manifold._rounding(x)
        if problem.regularizer is not None:
            # About the error in x that the tolerance implies. The default asks for more, which
            # usually means a polished point.
            implied = jnp.where(self.is_relative, 0.01, 0.5) * tol / report.curvature
            allowed = jnp.fmax(allowed, jnp.minimum(implied, tree.epsilon(x) ** 0.25))
        return report.finite & (report.stationarity <= tol) & (report.feasibility <= allowed)


def measure(
    problem: Problem,
    x: Tree,
    subgradient: Array | None,
    tolerance: Tolerance,
    *,
    curvature: Array,
    reach: Array,
    as_given: Array,
    polishing: Array,
    active: Array,
) -> Report:
    """The report on a solver's candidate, tidied first unless it is wanted `as_given`.

    `polishing` also makes it feasible, which a progress bar can do without. `reach` is the extent
    of the run's start.
    """
    if subgradient is None:
        return _assess(problem, x, None, jnp.bool_(True), reach, active)
    manifold, regularizer = parts(problem)
    step = first_step(curvature, tree.norm(subgradient), manifold._extent(x))
    step = regularizer._capped(step)
    settled, subgradient = settle(regularizer, x, subgradient, step)
    certifiable = ~as_given | jnp.all(settled == x)
    raw = jnp.where(as_given, x, settled), subgradient
    polished = polish(manifold, regularizer, *raw, step, active & polishing)

    # Polishing can cost a degenerate point its certificate; the prox point then gets a turn.
    def assess_next(carry: tuple[Report, Array]) -> tuple[Report, Array]:
        best, turn = carry
        point, subgradient = tree.where(turn == 0, polished, raw)
        point = jnp.where(as_given, point, without_dust(regularizer, point, subgradient, step))
        report = _assess(problem, point, subgradient, certifiable, reach, wanted(carry))
        better = (turn == 0) | tolerance.met(problem, report) | ~best.finite
        return tree.where(better, report, best), turn + 1

    def wanted(carry: tuple[Report, Array]) -> Array:
        best, turn = carry
        return active & ((turn == 0) | ((turn == 1) & polishing & ~tolerance.met(problem, best)))

    return control.while_loop(wanted, assess_next, (blank_report(problem, x), jnp.int32(0)))[0]


def at_a_stall(problem: Problem, report: Report) -> Report:
    """With `tol=None`, a point near 0 that can get no better is judged as if its size were 1.

    Its gradient can be a difference of large terms, whose rounding nothing else reveals.
    """
    sizes = problem.manifold._entry_sizes(report.sample.x)
    if sizes is None:
        return report
    return replace(report, relative_tol=report.relative_tol / jnp.minimum(1, tree.norm(sizes)))


def blank_report(problem: Problem, x: Tree) -> Report:
    """A report on `x` with NaN for every figure."""
    nan = jnp.full((), jnp.nan, tree.real_dtype(x))
    sample = Sample(x, nan, tree.zeros_like(problem.manifold._lift(x)))
    subgradient = None if problem.regularizer is None else jnp.zeros_like(x)
    return Report(sample, subgradient, nan, nan, nan, nan, nan, nan)


def _assess(
    problem: Problem,
    x: Tree,
    subgradient: Array | None,
    certifiable: Array,
    reach: Array,
    active: Array,
) -> Report:
    manifold, sample = problem.manifold, evaluate(problem, x)
    subgradient = best_subgradient(problem, sample, subgradient)
    stationarity = careful_norm(manifold, x, tangent_residual(manifold, sample, subgradient))
    curvature = typical_curvature(problem, sample, subgradient, active)

    # Projecting a gradient leaves an error in proportion to the whole of it, normal part included.
    value, size = sample.value, manifold._ambient_norm(x, sample.gradient)
    if problem.regularizer is not None:
        value, size = value + problem.regularizer.value(x), size + tree.norm(subgradient)
    error = tree.epsilon(x) * size
    extent, accuracy = manifold._extent(x), _RELATIVE_ACCURACY[tree.real_dtype(x).name]
    sizes = manifold._entry_sizes(x)
    scale = extent if sizes is None else tree.norm(sizes)
    # The cap keeps a point that runs off to infinity from loosening its own tolerance.
    relative_tol = (
        curvature * accuracy * jnp.minimum(scale, accuracy**-0.5 + 10 * reach) + 8 * error
    )
    return Report(
        sample=sample,
        subgradient=subgradient,
        value=value,
        stationarity=jnp.where(certifiable | jnp.isnan(stationarity), stationarity, jnp.inf),
        feasibility=manifold.feasibility(x),
        curvature=curvature,
        relative_tol=relative_tol,
        rounding=error + tree.epsilon(x) * curvature * extent,
    )
