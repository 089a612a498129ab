"""How far a point is from a minimiser, by a look at second order.

Two runs of conjugate gradients, on the Hessian H of a `LocalModel`:

- H·y = −gradient gives the Newton step y, which is the error. It ends at the gradient's rounding
  error, which is measured. A symmetry adds nothing, since the gradient has no part along it.
- H·w = H·z, for a patternless z, meets any negative curvature, even where the gradient is 0. It
  also shows the least curvature, and so how far the rest of the gradient may be hiding a minimiser.
  A symmetry is not in the range of H, and so stays out of this too. A direction's weight in H·z is
  its curvature, so the run rules out only what is more curved than its last residual.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import Krylov, conjugate_gradient
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.objective import Objective
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.certificate import careful_norm
from jaxmanifold.optimality.kkt import MOST_BLUR
from jaxmanifold.optimality.local_model import LocalModel, Options
from jaxmanifold.optimality.measure import Report
from jaxmanifold.optimality.scales import larger, mostly_within, over, times, within
from jaxmanifold.pytree import Struct

# Up to this many entries, conjugate gradients can afford to run to their end.
SMALL = 64
# Near a minimiser the Newton step, and the balanced gradient, are these shares of a factor's size.
# The step has one for a look in full, and one for a large problem.
_NEAR = {"float32": (1e-4, 1e-3, 1e-4), "float64": (1e-6, 1e-4, 1e-8)}
# The share by which rounding may leave it in doubt. The true error can be five times the estimate.
_DOUBT = 1.8e-3
# The Hessian is off by about the shift, so derivatives are good to 1% at this multiple of it.
_CLEAR_OF_SHIFT = 100
# The second run goes this far below the shift, to meet directions in which z has little weight.
# A small problem can afford to go on until rounding alone has given weight to them all.
_DEPTH, _FURTHER = 100, 300
# Whatever its budget, it goes on down to the weight of a symmetry, or in a large problem to this.
# If it is not there after so many more products, the look vouches for nothing.
_SLIGHTEST, _OVERTIME = 1e-10, 100_000
_SMEAR = 20  # a product's rounding in any factor, in eps times its largest factor
_FRESH_DRAW = 1000  # of a probe that the balancing has not used

_System = tuple[Tree, Tree, Tree]  # the right-hand side, the shift and the tolerance


class Estimate(Struct):
    error: Array  # the distance to the minimiser; infinite if none is in sight
    near: Array  # the Newton step is short in every factor
    resolved: Array  # so is whatever rounding or the budget left unsolved
    blurred: Array  # a smaller gradient would show more, as of a direction flatter than the shift
    singular: Array  # some direction is as flat as a symmetry
    swamped: Array  # the shift hides most of the curvature
    at_rounding: Array  # the gradient says nothing more
    saddle: Array
    exhausted: Array  # the second run ended before it could rule one out
    concave: Array  # either run met negative curvature
    outward: Array  # the step makes the point larger
    odd_units: Array  # which first-order steps cannot cope with
    balance: Tree  # the factors' scales
    # The step to try, and the model slope·t + curvature·t²/2 of the objective along it.
    step: Tree
    length: Array  # in the balanced norm
    radius: Array
    slope: Array
    curvature: Array
    end_slope: Array  # what the shift leaves of the slope, if the step is not cut short
    cut_short: Array
    signal: Array  # the gradient over its rounding error
    extent: Array  # the size of the point in the balanced norm
    argument: Any  # of the prox, whose signs are those of the active set
    products: Array


class _Bounds(Struct):
    floor: Tree  # of the gradient
    at_rounding: Array
    level: Array  # the gradient is small enough for the point to be near
    near: Tree  # on the Newton step
    vanished: Tree  # the size at which an entry on its way to 0 is there
    radius: Array
    reach: Array  # the radius of a step that has no earlier one to go by


class _Runs(Struct):
    near: Array
    solution: Tree  # the Newton step
    unsolved: Tree  # of the gradient, in each factor
    newton: Krylov
    curving: Krylov
    exhausted: Array


def estimate(
    objective: Objective[Any], report: Report, options: Options, active: Array
) -> Estimate:
    model = LocalModel(objective, report, options, active)
    bounds = _bounds(model, report.value)
    runs = _runs(model, bounds, active)
    newton, curving, least = runs.newton, runs.curving, runs.curving.least_curvature
    x, d, hessian, eps = model.x, model.balance, model.hessian, model.eps

    concave = runs.near & curving.blocked & (curving.curvature < 0)
    widest = tree.largest_entry(times(model.shift, jax.tree.map(jnp.sign, d)))
    sharpens = within(model.slopes, tree.add_scaled(model.noise, 2 * eps, model.span)) > 2
    # A symmetry of a part of the point can outweigh the shift, until a step lowers the gradient.
    # That is likely if the curvature is slight, or if a step along it has not helped.
    suspect = (least > -2 * widest) | (options.curvature_slack > 1)
    saddle = concave & ~(sharpens & (options.gradient_slack == 1) & suspect)

    # A penalty delays flat directions. They count if a run in full has met no symmetry.
    singular = least <= 4 * widest
    regular = options.in_full & (options.penalty > 1) & ~singular
    doubt = tree.scale(1 / jnp.where(regular, least, curving.early_curvature), runs.unsolved)
    active_set = options.active_set
    blur = jnp.where(active_set.used, 3 * widest, eps * options.penalty) if active_set else 0
    hidden = model.overflows | runs.exhausted | ((least < 2 * widest) & (blur > MOST_BLUR))
    errors = tree.add(model.norms(runs.solution), jax.tree.map(jnp.nan_to_num, doubt))
    blocked = saddle | newton.blocked

    radius = jnp.where(saddle, bounds.reach, bounds.radius)
    step, length, share = _step(model, runs, saddle, radius)
    move = hessian.motion(times(d, step))
    # A step that missed may have left a flat valley, whose slope the gradient across it now hides.
    flat = (least < _CLEAR_OF_SHIFT * widest) | (options.gradient_slack > 1)
    blurred = flat & (widest * options.penalty > 1e-8)
    if model.argument is not None:
        # However short the step is, zeros and derivatives are wrong until it has met that kink.
        meets_a_kink = jnp.any(objective.term._stop_at_kinks(model.argument, x + move) != x + move)
        blurred |= meets_a_kink & options.in_full
    return Estimate(
        error=jnp.where(blocked | concave | hidden, jnp.inf, model.total(times(d, errors))),
        near=runs.near & ~concave,
        resolved=_is_tolerable(model, doubt, bounds.vanished) & ~hidden & ~jnp.isnan(least),
        blurred=blurred & sharpens,
        singular=singular,
        swamped=widest > 0.01,
        at_rounding=bounds.at_rounding,
        saddle=saddle,
        exhausted=runs.exhausted,
        concave=concave | (newton.blocked & (newton.curvature < 0)),
        outward=hessian.inner(move, objective.manifold.to_tangent(x, x)) > 0,
        odd_units=model.odd_units,
        balance=d,
        step=move,
        length=length,
        radius=radius,
        end_slope=-hessian.inner(step, times(model.shift, step)),
        slope=hessian.inner(model.gradient, step),
        curvature=jnp.where(saddle, least * length**2, 0),
        cut_short=blocked | (share < 1),
        signal=within(model.slopes, model.noise),
        extent=model.extent,
        argument=model.argument,
        products=newton.steps + curving.steps + 2 * scales.SAMPLES,
    )


def _bounds(model: LocalModel, value: Array) -> _Bounds:
    options, eps, total, d = model.options, model.eps, model.total, model.balance
    floor = tree.add_scaled(model.noise, (options.gradient_slack > 1) * eps, model.span)
    floor = tree.scale(options.gradient_slack, floor)
    at_rounding = within(model.slopes, floor) <= 1

    # With no size to go by, a step may be as long as the slope, or as would cancel the cost.
    reach = total(model.size) / 4
    for fallback in (model.slope, jnp.sqrt(jnp.abs(value)), total(over(model.free, d))):
        reach = jnp.where(reach > 0, reach, fallback)
    radius = jnp.where(jnp.isinf(options.radius), reach, options.radius)

    near_step, rough_step, near_slope = _NEAR[tree.real_dtype(model.x).name]
    near = tree.scale(jnp.where(options.in_full, near_step, rough_step), model.size)
    # An entry on its way to 0 is there once it has shrunk this far, or as far as it will.
    shrunk = jnp.minimum(min(eps**1.5, 1e-14) * options.gradient_slack**2, 1e-6)
    vanished = over(tree.scale(shrunk * options.least_start, model.free), d)
    level = within(model.slopes, tree.add_scaled(vanished, near_slope, model.span)) <= 1
    return _Bounds(
        floor=floor,
        at_rounding=at_rounding,
        level=at_rounding | level,
        near=tree.add(tree.add_scaled(near, 100 * eps, model.coupled), vanished),
        vanished=vanished,
        radius=jnp.maximum(radius, total(vanished)),
        reach=reach,
    )


def _runs(model: LocalModel, bounds: _Bounds, active: Array) -> _Runs:
    objective, options, hessian, x = model.objective, model.options, model.hessian, model.x
    budget = options.budget
    preconditioned = objective.preconditioner is not None and model.argument is None
    unit = jnp.maximum(model.slope, tree.tiny(x) / model.eps)  # keeps squares in range
    newton_system = _newton_system(model, bounds.floor, unit)
    curving_system, faint = _curving_system(model)
    norms = functools.partial(scales.compact_norms, objective.manifold, x)
    slightest = _SLIGHTEST * (tree.size(x) > SMALL)
    # What the second run must reach, in multiples of its tolerance.
    depth = mostly_within(jax.tree.map(lambda w: w + slightest, faint), curving_system[2])

    def precondition(r: Tree) -> Tree:
        smoothed = over(objective.precondition(x, over(r, model.balance)), model.balance)
        gain = hessian.inner(r, smoothed)
        usable = (gain > 0) & (gain < jnp.inf) & (options.gradient_slack == 1)
        return tree.where(usable, smoothed, r)

    # In a loop, the two runs share their compiled code. The second is needed only near the end.
    def run(near: Array, first: Array) -> tuple[Array, Krylov]:
        rhs, shift, tolerance = tree.where(first, newton_system, curving_system)
        krylov = conjugate_gradient(
            lambda u: tree.add(model.curved(u), times(shift, u)),
            rhs,
            tolerance=1.0,
            # Among many factors, some have their rounding underrated, or get the others' through a
            # symmetry. To satisfy those too, the Newton step would go far along that symmetry.
            residual_size=lambda r: mostly_within(norms(r), tolerance),
            watch_until=mostly_within(faint, tolerance),
            max_steps=jnp.where(first, 4 * budget, budget + _OVERTIME),
            suffices=lambda last: ~first & (last.steps >= budget) & (last.residual_norm <= depth),
            precondition=precondition if preconditioned else lambda r: r,
            project=lambda u: model.confine(hessian.project(u)),
            inner=hessian.inner,
            radius=jnp.where(first & (not preconditioned), bounds.radius / unit, jnp.inf),
            active=active & jnp.where(first, ~bounds.at_rounding, near),
        )
        short = within(tree.scale(unit, model.norms(krylov.solution)), bounds.near) <= 1
        solved = krylov.residual_norm <= 1
        return jnp.where(first, bounds.level & short & solved, near), krylov

    near, runs = control.scan(run, jnp.bool_(False), jnp.array([True, False]))
    newton, curving = (jax.tree.map(operator.itemgetter(i), runs) for i in (0, 1))
    unsolved = larger(tree.scale(unit, model.norms(newton.residual)), model.noise)
    exhausted = near & ~curving.blocked & (curving.residual_norm > depth)
    return _Runs(near, tree.scale(unit, newton.solution), unsolved, newton, curving, exhausted)


def _newton_system(model: LocalModel, floor: Tree, unit: Array) -> _System:
    # Newton's fast rate needs no more than this.
    shallow = 1e-3 if model.eps > 1e-10 else 0.01  # in float32, a flat direction lies just below
    least = jnp.where(model.options.in_full, 4 * model.eps, shallow)
    forcing = jnp.clip(safe_divide(model.slope, model.extent, 1.0), least, 0.01)
    allowed = jax.tree.map(lambda f: (f + forcing * model.slope) / unit, floor)
    return tree.scale(-1 / unit, model.gradient), model.compact(model.shift), model.compact(allowed)


def _curving_system(model: LocalModel) -> tuple[_System, Tree]:
    """Also the weight that a symmetry may have in it: from the shift, and from rounding."""
    options, eps = model.options, model.eps
    wide = tree.scale(options.curvature_slack, model.compact(model.shift))
    drawn = model.probe(_FRESH_DRAW)
    if model.inward is not None:
        # Negative curvature is of use only where a step can follow it.
        drawn = model.hessian.project(
            jax.tree.map(lambda z, w: jnp.where(z * w < 0, -z, z), drawn, model.inward)
        )
    image = model.curved(model.confine(drawn))
    smear = _SMEAR * eps * tree.largest_entry(model.norms(image)) / options.penalty
    faint = jax.tree.map(lambda w: jnp.maximum(4 * w + smear, 2 * eps), wide)
    # With one probe for both parts, a curvature of minus the shift would get no weight.
    rhs = tree.add(image, times(wide, model.probe(_FRESH_DRAW + 1)))
    further = jnp.where(options.in_full, _FURTHER, 1)
    return (rhs, wide, jax.tree.map(lambda w: (w / _DEPTH + eps / 8) / further, wide)), faint


def _is_tolerable(model: LocalModel, doubt: Tree, vanished: Tree) -> Array:
    bound = tree.add_scaled(tree.scale(_DOUBT, model.size), _DOUBT / 10, model.coupled)
    # An entry that cannot be told from 0 has no size of its own, and is judged by the start's.
    unit_size = jnp.where(model.options.least_start > 0, model.options.least_start, 1)
    zero = jax.tree.map(
        lambda s, e, f: f * (s <= 30 * e) * unit_size * _DOUBT / 10, model.size, doubt, model.free
    )
    return within(doubt, larger(bound, larger(vanished, over(zero, model.balance)))) <= 1


def _step(
    model: LocalModel, runs: _Runs, saddle: Array, radius: Array
) -> tuple[Tree, Array, Array]:
    """The step to try, its length, and the share of the whole that it was cut to.

    Beyond a block, it follows the last direction downhill to the radius.
    """
    norm = functools.partial(careful_norm, model.objective.manifold, model.x)
    direction = tree.where(saddle, runs.curving.direction, runs.newton.direction)
    direction = tree.scale(1 / norm(direction), direction)
    uphill = model.hessian.inner(model.gradient, direction)
    if model.inward is not None:
        outward = -model.hessian.inner(model.inward, direction)
        uphill = jnp.where(saddle & (outward != 0), outward, uphill)
    direction = tree.scale(jnp.where(uphill > 0, -1, 1), direction)
    onward = tree.add_scaled(runs.solution, jnp.maximum(radius - norm(runs.solution), 0), direction)
    step = tree.where(saddle | runs.newton.blocked, onward, runs.solution)
    length = norm(step)
    # A light factor adds little to that length, however far it turns.
    turns = jax.tree.map(lambda n, f: (1 - f) * n, model.norms(step), model.free)
    share = 1 / jnp.maximum(1, jnp.maximum(safe_divide(length, radius), within(turns, model.size)))
    # A step off a saddle that did not help may have gone beyond the model.
    share /= jnp.where(saddle, model.options.curvature_slack, 1)
    return tree.scale(share, step), share * length, share
