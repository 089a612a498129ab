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

So that a step needs no inner loop, one sweep corrects the multiplier, and the projection has a
fixed degree; a step beyond its reach is taken back too. If the sweeps fall behind for long,
Newton's method finds the multiplier before each step, for the rest of the run.
"""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.proximal.sweep import Sweep, swept_prox
from jaxmanifold.proximal.tangent import tangent_prox
from jaxmanifold.pytree import replace
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import RUNNING, Context, Recovering
from jaxmanifold.solvers.composite.base import CompositeSolver, CompositeState, start_fields

# In steps. Sweeps that lag for fewer mostly catch up, at a tenth of the cost of Newton's method.
_PATIENCE = 200
# The share of the momentum that moves the base point.
_LOOK_AHEAD = 0.77
# step·curvature after a drop. Full momentum is stable below 4/(1 + 2·look-ahead), but the curvature
# seen is an underestimate, and near that limit the stiff modes decay too slowly.
_SAFE_PRODUCT = 1.05
_REJECTED_PRODUCT = 2.5  # beyond 2, even a step without momentum goes uphill
# A length that no step has borne out must descend, or it could land on a plateau higher up.
_UNTRIED_PRODUCT = 1.8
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
    lagging: Array  # see `_lagging`


class RestartedProxGradient(CompositeSolver[RestartedState], Recovering[RestartedState]):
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
            # A subproblem is too short for patience.
            lagging=jnp.full_like(start.value, 0 if context.is_default else _PATIENCE),
        )

    def _step(
        self, objective: Composite, state: RestartedState, context: Context
    ) -> RestartedState:
        manifold, term = objective.manifold, objective.term
        base, step = state.base, term._capped(state.step)
        push = _push(state, step)
        prox = swept_prox(manifold, term, base, base - step * (state.reduced_gradient - push), step)
        multiplier = state.multiplier + prox.correction
        stride = prox.point - base
        rate = 1 / step  # to divide each entry takes twice as long
        downhill = rate * stride - push
        square, descent, stride_square = tree.inners(
            (downhill, downhill), (downhill, prox.point - state.x), (stride, stride)
        )
        momentum = jnp.where(descent < 0, 1, state.momentum)
        weight = jnp.where(momentum > 1, _LOOK_AHEAD * momentum / (momentum + 2), 0)
        extrapolated = (1 + weight) * prox.point - weight * state.x
        projected, reached = manifold._project_close(extrapolated, base)
        ahead = objective.evaluate(projected)
        reduced_gradient = ahead.gradient - manifold._normal(ahead.x, multiplier)

        # Curvature along the move, once from gradients and once from values. Values catch a
        # ridge between the two points, and a gradient that is not the cost's.
        extent, move = manifold._extent(ahead.x), ahead.x - base
        gradient_before = state.reduced_gradient - prox.normal
        change = reduced_gradient - gradient_before
        sums = tree.inners((move, move), (change, change), (gradient_before, move))
        distance = jnp.sqrt(sums[0]) + 4 * tree.epsilon(base) * extent
        from_gradients = jnp.sqrt(sums[1]) / distance
        excess = ahead.value - state.value - sums[2]
        noise = context.noise(state.value, tree.norm(multiplier) * extent, extent)
        curvature = jnp.maximum(from_gradients, 2 * (excess - noise) / distance**2)

        finite = reached & jnp.isfinite(curvature + ahead.value + extent)
        limit = jnp.where(state.momentum > 1, _REJECTED_PRODUCT, _UNTRIED_PRODUCT)
        accepted = finite & (step * curvature <= limit)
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
            stats=state.counted(1),
            x=kept(prox.point, state.x),
            subgradient=kept(rate * (prox.argument - prox.point), state.subgradient),
            multiplier=kept(multiplier, state.multiplier),
            base=kept(ahead.x, base),
            value=kept(ahead.value, state.value),
            reduced_gradient=kept(reduced_gradient, state.reduced_gradient),
            step=next_step,
            growth=jnp.maximum(growth, _SLOWEST_GROWTH),
            momentum=kept(momentum + 1, jnp.ones_like(momentum)),
            rejections=rejections,
            lagging=_lagging(state, prox, stride_square),
        )

    def _needs_care(self, state: RestartedState) -> Array:
        return state.lagging >= _PATIENCE

    def _prepared(
        self, objective: Composite, state: RestartedState, context: Context
    ) -> RestartedState:
        """With the multiplier of the next step found by Newton's method."""
        step = objective.term._capped(state.step)
        push = _push(state, step)
        # Momentum can feed for ever on an error that keeps its share, so the share falls.
        share = 0.1 / (1 + state.stats.evaluations.astype(step.dtype) / 1000)
        prox = tangent_prox(
            objective.manifold,
            objective.term,
            state.base,
            state.reduced_gradient - push,
            step,
            tolerance=lambda length: share * jnp.minimum(length, 0.1),
            active=context.active,
        )
        reduced = prox.reduced_gradient + push
        return replace(
            state,
            stats=state.counted(0, prox.iterations),
            multiplier=state.multiplier + prox.correction,
            reduced_gradient=jnp.where(prox.iterations > 0, reduced, state.reduced_gradient),
        )


def _push(state: RestartedState, step: Array) -> Array:
    """The part of the momentum that enters after the gradient is taken."""
    return jnp.where(state.momentum > 1, (1 / _LOOK_AHEAD - 1) / step, 0) * (state.base - state.x)


def _lagging(state: RestartedState, sweep: Sweep, stride_square: Array) -> Array:
    """For about how many steps the sweeps have been behind. At `_PATIENCE` it stays.

    The share of ‖R‖² before a sweep in ‖V‖² after it counts in so far as it exceeds an allowance,
    which falls as the run goes on: momentum can feed for ever on an error that keeps its share,
    even at every third step only. A step that is all normal, and that the sweep does not change,
    counts tenfold. That happens where columns barely overlap. One that the sweep mends counts
    less: under strong momentum, the multiplier moves a lot and the sweeps keep up all the same.
    """
    normal_share = sweep.lag / stride_square
    allowance = 0.2 / (1 + state.stats.evaluations.astype(normal_share.dtype) / 500) ** 2
    stuck = (jnp.abs(normal_share - 1) < 0.1) & (sweep.effect < 0.1 * sweep.lag)
    most = jnp.where(sweep.effect > sweep.lag, 0.4, jnp.ones_like(normal_share))
    behind = jnp.where(stuck, 10, jnp.fmin(2 * normal_share, most))
    lagging = jnp.maximum(state.lagging + behind - allowance, 0)
    return jnp.where(state.lagging < _PATIENCE, lagging, state.lagging)
