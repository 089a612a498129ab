"""The method of multipliers for terms of maps and for constraints, on any manifold.

A step is one semismooth Newton step on the augmented Lagrangian, whose copies z have been
eliminated by the terms' prox maps. When that subproblem is solved well enough, the duals move, and
the penalty grows if the gap A(x) − z has not shrunk.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Splitting
from jaxmanifold.optimality import kkt
from jaxmanifold.optimality.gauge import measured_gauge
from jaxmanifold.optimality.kkt import Duals
from jaxmanifold.optimality.scales import over
from jaxmanifold.pytree import Struct, number, replace
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import RUNNING, Context, Solver, State, first_fields
from jaxmanifold.solvers.composite.semismooth import Move, semismooth_step
from jaxmanifold.solvers.parts.leaps import crawled
from jaxmanifold.split import Blocks

_GROWTH, _ENOUGH_PROGRESS = 3.0, 0.3
# A subproblem that took one step and this few products can bear a much larger penalty.
_FEW_PRODUCTS, _FAST_GROWTH, _FAST_PROGRESS = 4, 10.0, 0.03
# Beyond these, rounding swamps the curvature of the cost.
_LARGEST_PENALTY = {"float32": 1e5, "float64": 1e11}
# A subproblem is solved when its gradient is this share of √penalty·gap, after Rockafellar.
# Without convexity that is too lax under a large penalty, which would then only grow.
_INEXACTNESS, _MOST_LEEWAY = 0.3, 30.0
_MAX_NEWTON_STEPS = 12  # on one subproblem, since the next goes on from its end
_MAX_IDLE = 30  # updates of the duals in a row that gain nothing
_TRAVEL = 0.25  # the share of its size that the point moves before the gauge is measured again


class Schedule(Struct):
    """What the updates of the duals go by."""

    newton_steps: Array  # on the present subproblem
    gap: Array  # at the last update, as a share of the point's size
    best: Array  # the lowest residual at any
    idle: Array
    travel: Array  # since the gauge was measured
    force: Array  # the largest since then
    relaxed: Array  # 1 once the penalty has fallen, and 2 once it has had to grow again


class MultiplierState(State):
    x: Tree  # on the manifold
    blocks: Blocks  # A(x)
    y: Blocks  # of the present subproblem
    penalty: Array
    radius: Array  # of the Newton step, in the gauge
    schedule: Schedule
    regauge: Array
    crawled: Array
    # What the last step reached. Near a solution the point takes the exact zeros of the copies.
    point: Tree
    duals: Duals

    def candidate(self) -> tuple[Tree, Duals]:
        return self.point, self.duals

    @property
    def crawl(self) -> Array:
        return self.crawled


class MethodOfMultipliers(Solver[MultiplierState], kw_only=True):
    """The default for a problem with no tangent prox.

    Args:
        penalty: The first, as a multiple of the curvature at the start.
    """

    penalty: ArrayLike = number(default=2.0, above=0)

    _splits = True

    def _check(self, objective: Any) -> None:
        if objective.split is None:
            raise ValueError(
                "This state is of a problem with maps or constraints. Pass x0=result.x to go on "
                "with another kind."
            )

    def _init(self, objective: Any, start: Evaluation, context: Context) -> MultiplierState:
        duals = context.duals or Duals.blank(objective, start.x)
        zero = jnp.zeros_like(start.value)
        none, infinity = jnp.int32(0), zero + jnp.inf
        x = objective.manifold.project(start.x)
        return MultiplierState(
            **first_fields(infinity),
            x=x,
            blocks=objective.split.blocks(lift(objective.manifold, x)),
            y=duals.y,
            penalty=jnp.where(duals.penalty > 0, duals.penalty, self.penalty),
            radius=zero,
            schedule=Schedule(none, infinity, infinity, none, zero, zero, none),
            regauge=jnp.bool_(True),
            crawled=zero,
            point=start.x,
            duals=duals,
        )

    def _step(self, objective: Any, state: MultiplierState, context: Context) -> MultiplierState:
        last, fresh = state.duals.gauge, state.regauge & context.active
        gauge = control.cond(
            fresh,
            lambda: measured_gauge(objective, state.x, state.y, last, fresh),
            lambda: last,
        )
        subproblem = Duals(state.duals.z, state.y, gauge, state.penalty)
        radius = jnp.where(fresh, 0, state.radius)
        move = semismooth_step(objective, state.x, state.blocks, subproblem, radius, context)
        point, duals = _with_zeros(objective, move, context)
        moved = replace(
            state,
            stats=state.counted(move.evaluations, move.products),
            x=move.x,
            blocks=move.blocks,
            radius=move.radius,
            crawled=crawled(state.crawled, move.travel, move.slope, move.outward),
            point=point,
            duals=duals,
        )
        # Each gauge builds on the last, so one that has changed much has yet to settle.
        travel = state.schedule.travel + move.travel + gauge.differs_from(last)
        moved = replace(moved, schedule=replace(state.schedule, travel=travel))
        return _scheduled(objective, moved, move, context)


def _with_zeros(objective: Splitting, move: Move, context: Context) -> tuple[Tree, Duals]:
    """The point to report. Far from a solution the copies may be far from the manifold."""
    duals, errors, split = move.duals, move.errors, objective.split
    close = errors.gap <= 4 * tree.epsilon(errors.gap) ** 0.25 * errors.size + errors.least_gap
    # A zero whose dual is on the edge is approached from outside, and never reached.
    met = errors.primal_excess(context.tol, context.is_relative) <= 1
    blur = met * (10 * jnp.minimum(errors.gap, errors.relative_gap) + errors.least_gap / 4)

    def dusted(term: Any, leaf: int | None, z: Array, row: Array) -> Array:
        if leaf is None or term._nearest_subgradient(z, z) is None:
            return z
        return term.prox(jnp.where(jnp.abs(z) <= blur * row, 0, z), 0.0)

    z = split.each(dusted, split.leaves, duals.z, duals.gauge.rows)
    return tree.where(close, split.with_zeros(move.x, z), move.x), replace(duals, z=z)


def _scheduled(
    objective: Splitting, state: MultiplierState, move: Move, context: Context
) -> MultiplierState:
    """`state` after the update of its duals and its penalty, if that is due."""
    errors, last, penalty = move.errors, state.schedule, state.penalty
    tol, is_relative = context.tol, context.is_relative
    primal = errors.primal_excess(tol, is_relative)
    # Once the gap is closed, a smaller penalty lets the gradient fall further.
    noisy = replace(errors, slope=errors.least_slope, dual=errors.least_slope / errors.unit)
    relaxes = (
        (noisy.dual_excess(tol, is_relative, 0 * tol) > 3) & (penalty > 10) & (last.relaxed < 2)
    )
    dual = errors.dual_excess(tol, is_relative, jnp.where(relaxes, 0, errors.least_slope))
    residual = kkt.in_units_of(tol, jnp.maximum(dual, primal))

    leeway = jnp.minimum(_INEXACTNESS * jnp.sqrt(penalty), _MOST_LEEWAY)
    enough = jnp.maximum(leeway * errors.gap, errors.least_slope)
    solved = (errors.slope <= enough) | (dual <= 0.5) | ~move.moved
    updates = solved | (last.newton_steps + 1 >= _MAX_NEWTON_STEPS)
    easy = solved & (last.newton_steps == 0) & (move.products <= _FEW_PRODUCTS)
    growth, progress = tree.where(easy, (_FAST_GROWTH, _FAST_PROGRESS), (_GROWTH, _ENOUGH_PROGRESS))
    # Under too weak a penalty a subproblem may have no minimum, and the gap then opens.
    gap = safe_divide(errors.gap, errors.size, jnp.inf)
    lags = gap >= jnp.where(solved, progress, 2) * last.gap
    largest = _LARGEST_PENALTY[penalty.dtype.name]
    grows = updates & lags & (primal > 0.5) & (errors.gap > errors.least_gap) & (penalty < largest)
    falls = updates & relaxes & ((primal <= 0.5) | (errors.gap <= errors.least_gap)) & (dual > 0.5)
    gains = (residual < 0.9 * last.best) | grows | falls | (~solved & move.fell)

    force = jnp.maximum(last.force, errors.force)
    regauge = updates & ((last.travel > _TRAVEL) | (errors.force < 0.01 * force))
    # An unsolved subproblem leaves an error in the duals, which must be small beside them.
    trusted = ~regauge & (errors.slope < 0.1 * errors.force)
    going_on = replace(last, newton_steps=last.newton_steps + 1, force=force)
    updated = Schedule(
        newton_steps=jnp.int32(0),
        gap=gap,
        best=jnp.fmin(last.best, residual),
        idle=jnp.where(gains, 0, last.idle + 1),
        travel=jnp.where(regauge, 0, last.travel),
        force=jnp.where(regauge, 0, force),
        relaxed=jnp.where(grows, 2 * jnp.minimum(last.relaxed, 1), last.relaxed | falls),
    )
    schedule = tree.where(updates, updated, going_on)
    runs_off = tree.largest_entry(state.x) > 1e-4 * jnp.finfo(penalty.dtype).max ** 0.5
    status = control.cond(
        schedule.idle >= _MAX_IDLE, lambda: _failure(objective, move), lambda: jnp.int32(RUNNING)
    )
    return replace(
        state,
        residual=residual,
        status=jnp.where(runs_off, int(Status.UNBOUNDED), status).astype(jnp.int32),
        y=tree.where(updates & (solved | trusted), move.duals.y, state.y),
        penalty=penalty * jnp.where(grows, growth, jnp.where(falls, 1 / _GROWTH, 1)),
        schedule=schedule,
        regauge=regauge,
    )


def _failure(objective: Splitting, move: Move) -> Array:
    """The status of a run that gains no more."""
    split, blocks, duals, errors = objective.split, move.blocks, move.duals, move.errors
    inside = split.in_domain(blocks, duals.gauge.steps(objective, duals.penalty))
    violation = tree.norm(over(tree.subtract(blocks, inside), duals.gauge.rows))
    failure = jnp.where(move.status == RUNNING, int(Status.STALLED), move.status)
    return jnp.where(violation > 1e3 * errors.least_gap, int(Status.INFEASIBLE), failure)
