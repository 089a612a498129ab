"""The step that a look at second order proposes, with a search along it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality.certificate import tangent_residual
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.optimality.estimate import Estimate
from jaxmanifold.optimality.measure import Report
from jaxmanifold.optimality.polish import polish
from jaxmanifold.proximal.joint import into_domain
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import RUNNING
from jaxmanifold.solvers.parts.backtracking import Search, Trial, backtrack
from jaxmanifold.solvers.parts.leaps import leaps

# A gradient this many times its rounding error is surely real.
_CLEAR_SIGNAL = 100


class NewtonStep(Struct):
    x: Tree
    subgradient: Array | None
    length: Array  # as a share of the step proposed
    radius: Array  # for the next step
    clipped: Array  # an entry stopped at a kink
    usable: Array  # the point is no worse
    helped: Array  # it is better, beyond what rounding can feign
    excused: Array  # that is not shown, but only because the step was cut, or went far
    converging: Array  # it was Newton's own step, and much shorter than the last
    evaluations: Array


def newton_step(
    objective: Objective[Any], report: Report, look: Estimate, last_slope: Array, active: Array
) -> NewtonStep:
    search, noise = _searched(objective, report, look, active)
    (x, subgradient, clipped), end_slope = search.trial.point, search.trial.slope
    length = jnp.where(search.status == RUNNING, search.length, 0)
    whole, shrinks, clear = length == 1, look.slope > last_slope / 4, look.signal > _CLEAR_SIGNAL
    long = length * look.length > 100 * tree.epsilon(noise) * look.extent

    # Where rounding hides the fall in the objective, the slope at the end must bear out the model.
    descends = long & (end_slope < look.slope / 4)
    levels_off = (clear | shrinks) & (jnp.abs(end_slope - look.end_slope) < -0.6 * look.slope)
    borne_out = whole & jnp.where(look.cut_short, descends, levels_off)
    bends = (length > 1e-6) & (search.change < look.curvature * length**2 / 20)
    fell = (search.change < -noise) & (long | ~look.cut_short)
    helped = (length > 0) & (fell | jnp.where(look.saddle, bends, borne_out | clipped))
    far = (length * look.length > 0.01 * look.extent) & (look.signal > 4)
    return NewtonStep(
        x=x,
        subgradient=subgradient,
        length=length,
        radius=jnp.where(whole, jnp.maximum(look.radius, 3 * look.length), length * look.length),
        clipped=clipped,
        usable=jnp.where(look.saddle, helped, length > 0),
        helped=helped,
        excused=~look.saddle & ((long & clear & (look.cut_short | ~whole)) | far),
        converging=whole & shrinks & ~look.cut_short & ~clipped,
        evaluations=search.evaluations,
    )


def _searched(
    objective: Objective[Any], report: Report, look: Estimate, active: Array
) -> tuple[Search, Array]:
    """The search, and the change in the objective that rounding may hide."""
    manifold, at, x = objective.manifold, report.evaluation, report.evaluation.x

    def unless_it_leaps(trial: Trial, there: Evaluation, length: Array) -> Trial:
        ends = replace(at, value=report.value), replace(there, value=trial.value)
        leapt = leaps(*ends, length * look.length / look.extent, inherent, ~look.cut_short)
        return replace(trial, slope=jnp.where(leapt, jnp.nan, trial.slope))

    def smooth(length: Array) -> Trial:
        there = objective.evaluate(manifold.retract(x, tree.scale(length, look.step)))
        residual = tangent_residual(manifold, there, None)
        slope = manifold._inner_transported(x, there.x, residual, look.step)
        trial = Trial((there.x, None, jnp.bool_(False)), there.value, slope)
        return unless_it_leaps(trial, there, length)

    def on_the_support(length: Array) -> Trial:
        term, free = objective.term, x + length * look.step
        y = into_domain(manifold, term, term._stop_at_kinks(look.argument, free))
        clipped = jnp.any(term._at_kinks(y) & (free != y))

        def subgradient_at(y: Array, estimate: Any) -> Array:
            nearest = term._nearest_subgradient(y, estimate)
            return estimate if nearest is None else nearest

        subgradient = subgradient_at(y, report.subgradient)
        step = term._capped(
            first_step(report.curvature, tree.norm(subgradient), manifold._extent(x))
        )
        y, subgradient = polish(manifold, term, y, subgradient, step, active)
        there, subgradient = objective.evaluate(y), subgradient_at(y, subgradient)
        # The path has kinks, so its slopes are taken along the chord.
        arriving = tangent_residual(manifold, there, subgradient)
        leaving = tangent_residual(manifold, at, report.subgradient)
        slope = tree.inner(leaving + arriving, y - x) / length - look.slope
        feasible = manifold.feasibility(y) <= jnp.maximum(
            4 * manifold._rounding(y), report.feasibility
        )
        value = jnp.where(feasible, objective.total(there), jnp.nan)
        return unless_it_leaps(Trial((y, subgradient, clipped), value, slope), there, length)

    # As in `Context.noise`, but with the quadratic terms in each factor's own units.
    sensitivity = tree.inner(*jax.tree.map(jnp.abs, (at.gradient, lift(manifold, x))))
    inherent = tree.epsilon(x) ** 0.75 * (sensitivity + look.extent**2)
    if report.subgradient is not None:
        inherent += report.feasibility * (tree.norm(at.gradient) + tree.norm(report.subgradient))
    noise = inherent + tree.epsilon(x) ** 0.75 * jnp.abs(report.value)
    search = backtrack(
        smooth if report.subgradient is None else on_the_support,
        Trial((x, report.subgradient, jnp.bool_(False)), report.value, look.slope),
        1.0,
        # A step that gains far less than its slope promised has left the region of the model.
        decrease=0.1,
        shrink=0.3,
        noise=noise,
        active=active,
        allowance=-tree.tiny(x),
    )
    return search, noise
