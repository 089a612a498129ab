"""The objective to second order at a point, as the look of `estimate.py` sees it.

It is reduced to the active set, and balanced so that all factors count alike. A shift of the
Hessian outweighs the slight curvature that a symmetry has away from a minimiser.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.objective import Objective
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.active_set import ActiveSet
from jaxmanifold.optimality.certificate import tangent_residual
from jaxmanifold.optimality.gradient_noise import sampled
from jaxmanifold.optimality.idle_bounds import let_in, way_in
from jaxmanifold.optimality.measure import Report
from jaxmanifold.optimality.reduced_hessian import ProxPoint, ReducedHessian, SupportHessian
from jaxmanifold.optimality.scales import larger, over, times
from jaxmanifold.pytree import Struct

# Along a symmetry the curvature is not 0 but up to about gradient/size, of either sign.
_SYMMETRY_MARGIN = 1.5


class Options(Struct):
    budget: Array  # of products, which the second run may exceed; the first gets four times as many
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


class LocalModel:
    """A vector u stands for the step `balance`·u. Sizes and errors are given for each factor."""

    def __init__(
        self, objective: Objective[Any], report: Report, options: Options, active: Array
    ) -> None:
        manifold, at, x = objective.manifold, report.evaluation, report.evaluation.x
        self.objective, self.options, self.x, self.eps = objective, options, x, tree.epsilon(x)
        self.norms: Operator = functools.partial(scales.norms, manifold, x)
        self.total: Operator = functools.partial(scales.total, manifold, x)
        self.compact: Operator = functools.partial(scales.compact, manifold, x)

        several = scales.kinds(manifold, x)[0]
        euclidean, accuracy, noise, influence = sampled(
            objective, at, options.gradient_slack, several, active
        )
        gradient = tangent_residual(manifold, at, report.subgradient)
        self.hessian, self.argument, self.inward = _on_active_set(
            objective, report, gradient, euclidean, options, active
        )
        self._like = gradient = self.hessian.reduce(gradient)
        size, self.free = (of(manifold, x, gradient) for of in (scales.sizes, scales.free_entries))
        if self.argument is not None:
            if objective.term._nearest_subgradient(x, x) is None:
                # The short step magnifies the rounding of a Jacobian that is no exact mask.
                accuracy = jnp.maximum(accuracy, self.eps ** (2 / 3))
            noise += self.eps * self.norms(report.subgradient)
            # A free entry that a kink holds is exact, and gets no scale.
            held = (self.free > 0) & (self.hessian.motion(jnp.ones_like(x)) == 0)
            noise = jnp.where(held, 0, noise)
        if options.least_size is not None:
            size, noise = larger(size, options.least_size), tree.add(noise, options.least_noise)

        # Over its own size, a factor's gradient matters as much as this curvature. A free entry
        # at 0 on which the cost is linear still needs some scale.
        slopes = self.norms(gradient)
        bending = jax.tree.map(
            lambda g, n, s: jnp.where(s > 0, (g + n) / s, self.eps * g), slopes, noise, size
        )

        def respond(d: Tree, index: Array) -> Tree:
            image = self.hessian.product(times(d, self.probe(index)))
            return tree.add(self.norms(image), times(bending, d))

        self.balance = d = self.compact(scales.balanced(respond, gradient, several, active))
        self.odd_units = (scales.spread(d) > 10) | self._is_minute(size)
        # A factor whose curvature overflows gets the scale 0, which would hide its gradient.
        self.overflows = tree.any_true(
            jax.tree.map(lambda g, n, d: (g > n) & ~(d > 0), slopes, noise, d)
        )

        self.gradient, self.noise, self.size = times(d, gradient), times(d, noise), over(size, d)
        # A free entry can be no more accurate than the rounding of those coupled to it allows.
        self.coupled = times(self.free, times(d, influence))
        self.slopes, self.span = self.norms(self.gradient), larger(self.size, self.coupled)
        self.slope, self.extent = self.total(self.slopes), self.total(self.span)
        self.shift = self._symmetry_shift(bending, accuracy)
        self.confine: Operator = (
            options.active_set.projector(d, active) if options.active_set else lambda u: u
        )

    def probe(self, index: Any) -> Tree:
        manifold = self.objective.manifold
        return scales.probe(manifold, self.x, self._like, self.hessian.reduce, index)

    def curved(self, u: Tree) -> Tree:
        """The product with the Hessian, unshifted.

        CG projects it. In a run in full, that alone would leave a symmetry curved.
        """
        image = self.hessian.unprojected(times(self.balance, u))
        if self.argument is not None:
            image = control.cond(
                self.options.in_full, lambda: self.hessian.project(image), lambda: image
            )
        return self.confine(times(self.balance, image))

    def _is_minute(self, size: Tree) -> Array:
        """First-order steps take free entries to be of size 1 or more, and throw smaller ones off.

        Those that a bound holds count towards that size.
        """
        moving = times(size, jax.tree.map(jnp.sign, self.balance))
        free_size, moving_size = (self.total(times(self.free, s)) for s in (size, moving))
        return (moving_size > 0) & (moving_size < 0.1 * jnp.maximum(1, free_size))

    def _symmetry_shift(self, bending: Tree, accuracy: Array) -> Tree:
        d, options = self.balance, self.options
        overall = jnp.minimum(safe_divide(self.slope + self.total(self.noise), self.extent), 1e-4)
        overall += 2 * accuracy / options.penalty
        own = jax.tree.map(lambda b, d, f: (1 - f) * b * d * d, bending, d, self.free)
        shift = jax.tree.map(lambda own: _SYMMETRY_MARGIN * jnp.maximum(own, overall), own)
        if options.active_set is None:
            return shift
        return tree.add(shift, times(times(options.active_set.drift()[1], d), d))


def _on_active_set(
    objective: Objective[Any],
    report: Report,
    gradient: Tree,
    euclidean: Operator,
    options: Options,
    active: Array,
) -> tuple[ReducedHessian, Array | None, Tree]:
    """The Hessian, the argument of a term's prox, and the way in from any idle bounds."""
    at, x = report.evaluation, report.evaluation.x
    if report.subgradient is None:
        inward = options.active_set and options.active_set.inward
        return ReducedHessian(objective, at, euclidean), None, inward
    push = jnp.where(options.admits, gradient, 0)
    point = ProxPoint.of(objective, x, report.subgradient, report.curvature, push)
    inward = way_in(objective.term, x, report.subgradient, options.admits & options.frees)
    point = point.moved_to(let_in(point.argument, x, inward))
    # The support alone leaves the multiplier open where columns barely overlap.
    multiplier = objective.manifold._normal_part(x, at.gradient + report.subgradient)
    hessian = SupportHessian(objective, at, point, active, euclidean, multiplier)
    return hessian, point.argument, inward
