"""The default for composite problems: accelerated tangent prox steps that find their own length.

Each step takes the tangent prox step at the base point Y, extrapolates the prox points in the
ambient space, and projects once: one gradient and one polar factor. Momentum grows as k/(k + 2),
and restarts when it points against the gradient; with less damping it carries a run far from a good
start. A part of it enters after the gradient is taken, as in the heavy ball method, which allows a
longer step.

The step length follows the curvature of the Lagrangian, which on a curved manifold can be well
below the cost's Lipschitz constant. Successive gradients reveal it for free, but only along the
direction of travel. So the length creeps up until a stiff mode starts to grow and shows in that
figure; it then drops well inside the stable range, and creeps more slowly. A step that proves far
too long, or leaves the cost's domain, is taken back.
"""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.proximal.tangent import tangent_prox
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.composite.base import CompositeSolver, CompositeState, start_fields

_LOOSE, _TIGHT, _STEPS_TO_HALVE_THEM = 0.7, 0.1, 1000  # see `_inexactness`
# The share of the momentum that moves the base point.
_LOOK_AHEAD = 0.77
# step·curvature after a drop. Full momentum is stable below 4/(1 + 2·look-ahead), but the curvature
# seen is an underestimate, and near that limit the stiff modes decay too slowly.
_SAFE_PRODUCT = 1.05
_REJECTED_PRODUCT = 2.5  # beyond 2, even a step without momentum goes uphill
_MAX_REJECTIONS = 60  # each shortens the step by more than half, so by now it is lost in rounding
_FASTEST_GROWTH, _SLOWEST_GROWTH = 0.5, 1e-4  # the share by which the step grows each time


class RestartedState(CompositeState):
    base: Array
    value: Array  # of the cost at `base`
    reduced_gradient: Array  # at `base`, with `multiplier`
    step: Array
    growth: Array
    momentum: Array  # 1 at rest, and one more with each step since
    rejections: Array  # in a row


class RestartedProxGradient(CompositeSolver[RestartedState]):
    """It has no options, and is not exported, so that the default is free to change."""

    _runs_transposed = True

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> RestartedState:
        manifold = objective.manifold
        fields = start_fields(objective, start, context.subgradient)
        return RestartedState(
            **fields,
            base=start.x,
            value=start.value,
            reduced_gradient=start.gradient - manifold._normal(start.x, fields["multiplier"]),
            step=first_step(context.curvature, fields["residual"], manifold._extent(start.x)) / 2,
            growth=jnp.full_like(start.value, _FASTEST_GROWTH),
            momentum=jnp.ones_like(start.value),
            rejections=jnp.int32(0),
        )

    def _step(
        self, objective: Composite, state: RestartedState, context: Context
    ) -> RestartedState:
        manifold, term = objective.manifold, objective.term
        base, step = state.base, term._capped(state.step)
        share = _inexactness(state)
        coasting = jnp.where(state.momentum > 1, (1 / _LOOK_AHEAD - 1) / step, 0)
        push = coasting * (base - state.x)
        prox = tangent_prox(
            manifold,
            term,
            base,
            state.reduced_gradient - push,
            step,
            tolerance=lambda length: share * jnp.minimum(length, 0.1),
            active=context.active,
        )
        # A fixed-point step on the multiplier is free, and spares later Newton steps.
        multiplier = state.multiplier + prox.correction - prox.normal_part / step
        downhill = (prox.point - base) / step - push
        square, descent = tree.inners((downhill, downhill), (downhill, prox.point - state.x))
        momentum = jnp.where(descent < 0, 1, state.momentum)
        weight = jnp.where(momentum > 1, _LOOK_AHEAD * momentum / (momentum + 2), 0)
        extrapolated = (1 + weight) * prox.point - weight * state.x
        ahead = objective.evaluate(manifold._project_nearby(extrapolated))
        reduced_gradient = ahead.gradient - manifold._normal(ahead.x, multiplier)

        # Curvature along the move, once from gradients and once from values. Values catch a
        # ridge between the two points, and a gradient that is not the cost's.
        extent, move = manifold._extent(ahead.x), ahead.x - base
        gradient_before = prox.reduced_gradient + push
        change = reduced_gradient - gradient_before
        sums = tree.inners((move, move), (change, change), (gradient_before, move))
        distance = jnp.sqrt(sums[0]) + 4 * tree.epsilon(base) * extent
        from_gradients = jnp.sqrt(sums[1]) / distance
        excess = ahead.value - state.value - sums[2]
        noise = context.noise(state.value, tree.norm(multiplier) * extent, extent)
        curvature = jnp.maximum(from_gradients, 2 * (excess - noise) / distance**2)

        finite = jnp.isfinite(curvature + ahead.value + extent)
        accepted = finite & (step * curvature <= _REJECTED_PRODUCT)
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        inconsistent = ~accepted & (excess < 30 * noise) & (step * from_gradients < 0.01) & finite
        failure = jnp.where(finite, int(Status.STALLED), int(Status.NONFINITE))
        status = jnp.where(inconsistent | (rejections > _MAX_REJECTIONS), failure, RUNNING)

        grown, safe = step * (1 + state.growth), _SAFE_PRODUCT / curvature
        dropped = ~(grown <= safe)
        next_step = jnp.where(finite, jnp.clip(safe, step / 10, grown), step / 4)
        growth = jnp.where(dropped, 0.7 * state.growth, state.growth)

        def kept(new: Array, old: Array) -> Array:
            return jnp.where(accepted, new, old)

        return RestartedState(
            residual=kept(jnp.sqrt(square), state.residual),
            status=status.astype(jnp.int32),
            stats=state.counted(1, prox.iterations),
            x=kept(prox.point, state.x),
            subgradient=kept(prox.subgradient(base, step), state.subgradient),
            multiplier=kept(multiplier, state.multiplier),
            base=kept(ahead.x, base),
            value=kept(ahead.value, state.value),
            reduced_gradient=kept(reduced_gradient, state.reduced_gradient),
            step=next_step,
            growth=jnp.maximum(growth, _SLOWEST_GROWTH),
            momentum=kept(momentum + 1, jnp.ones_like(momentum)),
            rejections=rejections,
        )


def _inexactness(state: RestartedState) -> Array:
    """The share of its length by which the prox step may leave the tangent space.

    Where columns barely overlap, the multiplier is ill-determined, and momentum can feed on that
    error for ever. It shows as Newton steps that are needed again and again, and then the share is
    tight. In case it does not show, the share also falls as the run goes on.
    """
    steps = state.stats.evaluations.astype(state.step.dtype)
    recurring = state.stats.inner_iterations > 3 + steps / 8
    return jnp.where(recurring, _TIGHT, _LOOSE) / (1 + steps / _STEPS_TO_HALVE_THEM)
