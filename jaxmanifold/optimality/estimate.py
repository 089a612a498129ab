"""How far a point is from a minimiser, by a look at second order.

Two runs of conjugate gradients, on the Hessian reduced to the active set and balanced so that all
factors count alike:

- H·y = −gradient gives the Newton step y, which is the error. It ends at the gradient's rounding
  error, which is measured. A symmetry adds nothing, since the gradient has no part along it.
- H·w = H·z, for a patternless z, meets any negative curvature, even where the gradient is 0. It
  also shows the least curvature, and so how far the rest of the gradient may be hiding a minimiser.
  A symmetry is not in the range of H, and so stays out of this too.
"""

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import Krylov, conjugate_gradient
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.objective import Objective
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.active_set import ActiveSet
from jaxmanifold.optimality.certificate import careful_norm, tangent_residual
from jaxmanifold.optimality.gradient_noise import sampled
from jaxmanifold.optimality.idle_bounds import let_in, way_in
from jaxmanifold.optimality.kkt import MOST_BLUR
from jaxmanifold.optimality.measure import Report
from jaxmanifold.optimality.reduced_hessian import ProxPoint, ReducedHessian, SupportHessian
from jaxmanifold.optimality.scales import larger, over, times, within
from jaxmanifold.pytree import Struct

# Up to this many entries, conjugate gradients can afford to run to their end.
SMALL = 64
# Near a minimiser the Newton step, and the balanced gradient, are these shares of a factor's size.
# The step has one for a look in full, and one for a large problem.
_NEAR = {"float32": (1e-4, 1e-3, 1e-4), "float64": (1e-6, 1e-4, 1e-8)}
# The share by which rounding may leave it in doubt. The true error can be five times the estimate.
_DOUBT = 1.8e-3
# Along a symmetry the curvature is not 0 but up to about gradient/size, of either sign.
_SYMMETRY_MARGIN = 1.5
# The Hessian is off by as much, so derivatives are good to 1% along a curvature this far above it.
_CLEAR_OF_SHIFT = 100
# The second run goes this far below the shift, to meet directions in which z has little weight.
# A small problem can afford to go on until rounding alone has given weight to them all.
_DEPTH, _FURTHER = 100, 300
_SMEAR = 20  # a product's rounding in any factor, in eps times its largest factor
_FRESH_DRAW = 1000  # of a probe that the balancing has not used


class Options(Struct):
    budget: Array  # the most products in the second run; the first gets four times as many
    in_full: Array  # False for a large problem, where a few digits of the step must do
    radius: Array  # of the step, in the balanced norm; infinite if none is known
    gradient_slack: Array  # multiplies the measured rounding error
    curvature_slack: Array  # multiplies the curvature that a symmetry may have
    least_start: Array  # the smallest entry of the run's start that is not 0, if there is one
    admits: Array  # whether zeros that the gradient pushes on count as active
    frees: Array  # whether entries on bounds that exert no force do too
    # For a split problem, whose duals cancel large terms and hold entries at 0: for each factor,
    # floors on the gradient's rounding error and on the size that errors are judged by.
    least_noise: Tree = None
    least_size: Tree = None
    active_set: ActiveSet | None = None
    # Its penalty sets the scale of the curvature, but adds no rounding along the constraints.
    penalty: Array | float = 1.0


class Estimate(Struct):
    error: Array  # the distance to the minimiser; infinite if none is in sight
    near: Array  # the Newton step is short in every factor
    resolved: Array  # so is whatever rounding or the budget left unsolved
    blurred: Array  # a smaller gradient would show more, as of a direction flatter than the shift
    singular: Array  # some direction is as flat as a symmetry
    swamped: Array  # the shift hides most of the curvature
    at_rounding: Array  # the gradient says nothing more
    saddle: Array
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


def estimate(
    objective: Objective[Any], report: Report, options: Options, active: Array
) -> Estimate:
    manifold, at, x = objective.manifold, report.evaluation, report.evaluation.x
    eps, several = tree.epsilon(x), scales.kinds(manifold, x)[0]
    euclidean, accuracy, noise, influence = sampled(
        objective, at, options.gradient_slack, several, active
    )
    gradient, argument = tangent_residual(manifold, at, report.subgradient), None
    if report.subgradient is None:
        hessian = ReducedHessian(objective, at, euclidean)
        inward = options.active_set and options.active_set.inward
    else:
        push = jnp.where(options.admits, gradient, 0)
        point = ProxPoint.of(objective, x, report.subgradient, report.curvature, push)
        inward = way_in(objective.term, x, report.subgradient, options.admits & options.frees)
        point = point.moved_to(let_in(point.argument, x, inward))
        # The support alone leaves the multiplier open where columns barely overlap.
        multiplier = manifold._normal_part(x, at.gradient + report.subgradient)
        hessian = SupportHessian(objective, at, point, active, euclidean, multiplier)
        argument = point.argument
        if objective.term._nearest_subgradient(x, x) is None:
            # The short step magnifies the rounding of a Jacobian that is no exact mask.
            accuracy = jnp.maximum(accuracy, eps ** (2 / 3))
        noise += eps * scales.norms(manifold, x, report.subgradient)
    gradient = hessian.reduce(gradient)
    size, free = scales.sizes(manifold, x, gradient), scales.free_entries(manifold, x, gradient)
    if argument is not None:
        # A free entry that a kink holds is exact, and gets no scale.
        noise = jnp.where((free > 0) & (hessian.motion(jnp.ones_like(x)) == 0), 0, noise)

    def norms(v: Tree) -> Tree:
        return scales.norms(manifold, x, v)

    def total(figures: Tree) -> Array:
        return scales.total(manifold, x, figures)

    def compact(figures: Tree) -> Tree:
        return scales.compact(manifold, x, figures)

    def probe(index: Any) -> Tree:
        return scales.probe(manifold, x, gradient, hessian.reduce, index)

    if options.least_size is not None:
        size, noise = larger(size, options.least_size), tree.add(noise, options.least_noise)
    # Over its own size, a factor's gradient matters as much as this curvature. A free entry at 0
    # on which the cost is linear still needs some scale.
    bending = jax.tree.map(
        lambda g, n, s: jnp.where(s > 0, (g + n) / s, eps * g), norms(gradient), noise, size
    )

    def respond(d: Tree, index: Array) -> Tree:
        return tree.add(norms(hessian.product(times(d, probe(index)))), times(bending, d))

    # From here on a vector u stands for the step d·u.
    d = compact(scales.balanced(respond, gradient, several, active))
    # First-order steps take free entries to be of size 1 at least, and throw smaller ones far off.
    # Those that a bound holds count towards that size.
    free_size, moving_size = (
        total(times(free, s)) for s in (size, times(size, jax.tree.map(jnp.sign, d)))
    )
    minute = (moving_size > 0) & (moving_size < 0.1 * jnp.maximum(1, free_size))
    # A factor whose curvature overflows gets the scale 0, which would hide its gradient.
    lost = jax.tree.map(lambda g, n, d: (g > n) & ~(d > 0), norms(gradient), noise, d)
    hidden = tree.any_true(lost)
    gradient, noise, size = times(d, gradient), times(d, noise), over(size, d)
    # A free entry can be no more accurate than the rounding of those that it is coupled to allows.
    coupled = times(free, times(d, influence))
    slopes, span = norms(gradient), larger(size, coupled)
    slope, extent = total(slopes), total(span)
    floor = tree.add_scaled(noise, (options.gradient_slack > 1) * eps, span)
    floor = tree.scale(options.gradient_slack, floor)
    at_rounding = within(slopes, floor) <= 1

    # Along a symmetry the curvature is up to gradient/size, of either sign. A shift outweighs it.
    overall = jnp.minimum(safe_divide(slope + total(noise), extent), 1e-4)
    overall += 2 * accuracy / options.penalty
    own = jax.tree.map(lambda b, d, f: (1 - f) * b * d * d, bending, d, free)
    shift = jax.tree.map(lambda own: _SYMMETRY_MARGIN * jnp.maximum(own, overall), own)
    if (active_set := options.active_set) is not None:
        shift = tree.add(shift, times(times(active_set.drift()[1], d), d))
    confine: Operator = active_set.projector(d, active) if active_set else lambda u: u

    # With no size to go by, a step may be as long as the slope, or as would cancel the cost.
    reach = total(size) / 4
    for fallback in (slope, jnp.sqrt(jnp.abs(report.value)), total(over(free, d))):
        reach = jnp.where(reach > 0, reach, fallback)
    radius = jnp.where(jnp.isinf(options.radius), reach, options.radius)
    near_step, rough_step, near_slope = _NEAR[tree.real_dtype(x).name]
    near_bound = tree.add_scaled(
        tree.scale(jnp.where(options.in_full, near_step, rough_step), size),
        100 * eps,
        coupled,
    )
    # An entry on its way to 0 is there once it has shrunk this far, or as far as it will.
    shrunk = jnp.minimum(min(eps**1.5, 1e-14) * options.gradient_slack**2, 1e-6)
    vanished = over(tree.scale(shrunk * options.least_start, free), d)
    near_bound, radius = tree.add(near_bound, vanished), jnp.maximum(radius, total(vanished))
    level_bound = tree.add_scaled(vanished, near_slope, span)
    level = at_rounding | (within(slopes, level_bound) <= 1)

    def precondition(r: Tree) -> Tree:
        smoothed = over(objective.precondition(x, over(r, d)), d)
        gain = hessian.inner(r, smoothed)
        usable = (gain > 0) & (gain < jnp.inf) & (options.gradient_slack == 1)
        return tree.where(usable, smoothed, r)

    def curved(u: Tree) -> Tree:
        """CG projects it. In a run in full, that alone would leave a symmetry curved."""
        image = hessian.unprojected(times(d, u))
        if argument is not None:
            image = control.cond(options.in_full, lambda: hessian.project(image), lambda: image)
        return confine(times(d, image))

    preconditioned = objective.preconditioner is not None and argument is None
    unit = jnp.maximum(slope, tree.tiny(x) / eps)  # keeps squares in range
    # Newton's fast rate needs no more than this.
    shallow = 1e-3 if eps > 1e-10 else 0.01  # in float32, a flat direction lies just below
    forcing = jnp.clip(
        safe_divide(slope, extent, 1.0), jnp.where(options.in_full, 4 * eps, shallow), 0.01
    )
    allowed = jax.tree.map(lambda f: (f + forcing * slope) / unit, floor)
    wide = tree.scale(options.curvature_slack, compact(shift))
    further = jnp.where(options.in_full, _FURTHER, 1)
    drawn = probe(_FRESH_DRAW)
    if inward is not None:
        # Negative curvature is of use only where a step can follow it.
        drawn = hessian.project(
            jax.tree.map(lambda z, w: jnp.where(z * w < 0, -z, z), drawn, inward)
        )
    image = curved(confine(drawn))
    # The weight that a symmetry may have: from the shift, and from rounding in the product.
    smear = _SMEAR * eps * tree.largest_entry(norms(image)) / options.penalty
    faint = jax.tree.map(lambda w: jnp.maximum(4 * w + smear, 2 * eps), wide)
    systems = (
        (tree.scale(-1 / unit, gradient), compact(shift), compact(allowed)),
        (
            # With one probe for both parts, a curvature of minus the shift would get no weight.
            tree.add(image, times(wide, probe(_FRESH_DRAW + 1))),
            wide,
            jax.tree.map(lambda w: (w / _DEPTH + eps / 8) / further, wide),
        ),
    )

    # In a loop, the two runs share their compiled code. The second is needed only near the end.
    def run(near: Array, first: Array) -> tuple[Array, Krylov]:
        rhs, shift, tolerance = tree.where(first, *systems)
        krylov = conjugate_gradient(
            lambda u: tree.add(curved(u), times(shift, u)),
            rhs,
            tolerance=1.0,
            residual_size=lambda r: within(scales.compact_norms(manifold, x, r), tolerance),
            watch_until=within(faint, tolerance),
            max_steps=jnp.where(first, 4, 1) * options.budget,
            precondition=precondition if preconditioned else lambda r: r,
            project=lambda u: confine(hessian.project(u)),
            inner=hessian.inner,
            radius=jnp.where(first & (not preconditioned), radius / unit, jnp.inf),
            active=active & jnp.where(first, ~at_rounding, near),
        )
        short = within(tree.scale(unit, norms(krylov.solution)), near_bound) <= 1
        solved = krylov.residual_norm <= 1
        return jnp.where(first, level & short & solved, near), krylov

    near, runs = control.scan(run, jnp.bool_(False), jnp.array([True, False]))
    newton, curving = (jax.tree.map(operator.itemgetter(i), runs) for i in (0, 1))
    concave = near & curving.blocked & (curving.curvature < 0)
    widest = tree.largest_entry(times(shift, jax.tree.map(jnp.sign, d)))
    sharpens = within(slopes, tree.add_scaled(noise, 2 * eps, span)) > 2
    # A symmetry of a part of the point can outweigh the shift, until a step lowers the gradient.
    # That is likely if the curvature is slight, or if a step along it has not helped.
    suspect = (curving.least_curvature > -2 * widest) | (options.curvature_slack > 1)
    premature = sharpens & (options.gradient_slack == 1) & suspect
    saddle = concave & ~premature

    unsolved = larger(tree.scale(unit, norms(newton.residual)), noise)
    # A penalty delays flat directions. They count if a run in full has met no symmetry.
    singular = curving.least_curvature <= 4 * widest
    regular = options.in_full & (options.penalty > 1) & ~singular
    flattest = jnp.where(regular, curving.least_curvature, curving.early_curvature)
    doubt = tree.scale(1 / flattest, unsolved)
    bound = tree.add_scaled(tree.scale(_DOUBT, size), _DOUBT / 10, coupled)
    # An entry that cannot be told from 0 has no size of its own, and is judged by the start's.
    unit_size = jnp.where(options.least_start > 0, options.least_start, 1)
    zero = jax.tree.map(
        lambda s, e, f: f * (s <= 30 * e) * unit_size * _DOUBT / 10, size, doubt, free
    )
    resolved = within(doubt, larger(bound, larger(vanished, over(zero, d)))) <= 1
    blur = jnp.where(active_set.used, 3 * widest, eps * options.penalty) if active_set else 0
    hidden |= (curving.least_curvature < 2 * widest) & (blur > MOST_BLUR)
    resolved &= ~hidden & ~jnp.isnan(curving.least_curvature)

    # Beyond a block, the step follows the last direction downhill to the radius.
    solution = tree.scale(unit, newton.solution)
    direction = tree.where(saddle, curving.direction, newton.direction)
    direction = tree.scale(1 / careful_norm(manifold, x, direction), direction)
    uphill = hessian.inner(gradient, direction)
    if inward is not None:
        outward = -hessian.inner(inward, direction)
        uphill = jnp.where(saddle & (outward != 0), outward, uphill)
    direction = tree.scale(jnp.where(uphill > 0, -1, 1), direction)
    blocked, radius = saddle | newton.blocked, jnp.where(saddle, reach, radius)
    room = jnp.maximum(radius - careful_norm(manifold, x, solution), 0)
    step = tree.where(blocked, tree.add_scaled(solution, room, direction), solution)
    length = careful_norm(manifold, x, step)
    # A light factor adds little to that length, however far it turns.
    turns = jax.tree.map(lambda n, f: (1 - f) * n, norms(step), free)
    share = 1 / jnp.maximum(1, jnp.maximum(safe_divide(length, radius), within(turns, size)))
    # A step off a saddle that did not help may have gone beyond the model.
    share /= jnp.where(saddle, options.curvature_slack, 1)
    step, length = tree.scale(share, step), share * length

    move = hessian.motion(times(d, step))
    error = total(times(d, tree.add(norms(solution), jax.tree.map(jnp.nan_to_num, doubt))))
    signal = within(slopes, noise)
    # A step that missed may have left a flat valley, whose slope the gradient across it now hides.
    flat = (curving.least_curvature < _CLEAR_OF_SHIFT * widest) | (options.gradient_slack > 1)
    blurred = flat & (widest * options.penalty > 1e-8)
    if argument is not None:
        # However short the step is, zeros and derivatives are wrong until it has met that kink.
        meets_a_kink = jnp.any(objective.term._stop_at_kinks(argument, x + move) != x + move)
        blurred |= meets_a_kink & options.in_full
    return Estimate(
        error=jnp.where(blocked | concave | hidden, jnp.inf, error),
        near=near & ~concave,
        resolved=resolved,
        blurred=blurred & sharpens,
        singular=singular,
        swamped=widest > 0.01,
        at_rounding=at_rounding,
        saddle=saddle,
        concave=concave | (newton.blocked & (newton.curvature < 0)),
        outward=hessian.inner(move, manifold.to_tangent(x, x)) > 0,
        odd_units=(scales.spread(d) > 10) | minute,
        balance=d,
        step=move,
        length=length,
        radius=radius,
        end_slope=-hessian.inner(step, times(shift, step)),
        slope=hessian.inner(gradient, step),
        curvature=jnp.where(saddle, curving.least_curvature * length**2, 0),
        cut_short=blocked | (share < 1),
        signal=signal,
        extent=extent,
        argument=argument,
        products=newton.steps + curving.steps + 2 * scales.SAMPLES,
    )
