"""The Levenberg-Marquardt method."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality.certificate import careful_norm
from jaxmanifold.optimality.jacobian import Chart, Jacobian
from jaxmanifold.pytree import number, replace, static
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import Trial, change_in_value, search_status
from jaxmanifold.solvers.parts.damped_step import PAST_STEPS, DampedStep, by_cg, by_qr
from jaxmanifold.solvers.smooth import base

# The Jacobian is formed for a few unknowns, and for some hundreds unless it is very tall.
_FEW, _HUNDREDS, _MOST_ENTRIES = 16, 256, 2**24
_ACCEPTABLE = 1e-3  # share of the predicted decrease
# A step of this share of each unknown's size calls for the look at second order.
_SHORT = {"float32": 1e-4, "float64": 1e-7}


class LevenbergMarquardtState(base.SmoothState):
    damping: Array
    growth: Array  # of the damping, if the next step is rejected
    scales: Array  # of the unknowns
    past_steps: Array | None  # None where the Jacobian is formed


class LevenbergMarquardt(base.SmoothSolver[LevenbergMarquardtState], kw_only=True):
    """Damped Gauss-Newton steps, for a problem made by `problems.least_squares`.

    Each unknown is scaled by the length of its column of the Jacobian, so its units do not matter.
    A robust loss reweights the residuals at each step. A rejected step counts as a step.

    Args:
        damping: The first damping, as a share of each unknown's own curvature.
        linear_solver: "qr" forms the Jacobian. "cg" needs only products with it, and honours
            `Problem.preconditioner`. It has one scale for each factor or `Euclidean` entry.
            "auto" takes "qr" for up to 256 real entries in a point, unless the Jacobian is very
            tall.
        max_inner_steps: The most iterations of "cg" in one step.
    """

    damping: ArrayLike = number(default=1e-3, above=0)
    linear_solver: str = static(default="auto", choices=("auto", "qr", "cg"))
    max_inner_steps: ArrayLike = number(default=100, at_least=1, integer=True)

    def _check(self, objective: Objective) -> None:
        super()._check(objective)
        if objective.squares is None:
            raise ValueError(
                "LevenbergMarquardt needs residuals, and this problem has only a cost. Build it "
                "with problems.least_squares(manifold, residual, args), or leave solver=None."
            )

    def _init(
        self, objective: Objective, start: Evaluation, context: Context
    ) -> LevenbergMarquardtState:
        point = _point(objective, start)
        zeros = Chart(objective.manifold, start.x, point.gradient).origin
        direct = self._is_direct(objective, start.x, zeros.size)
        fields = base.starting_at(point)
        fields["residual"] = _residual(point, point.gradient_norm == 0, context)
        return LevenbergMarquardtState(
            **fields,
            damping=jnp.asarray(self.damping, zeros.dtype),
            growth=jnp.asarray(2, zeros.dtype),
            scales=zeros,
            past_steps=None if direct else jnp.tile(zeros, (PAST_STEPS, 1)),
        )

    def _is_direct(self, objective: Objective, x: Tree, unknowns: int) -> bool:
        if self.linear_solver != "auto":
            return self.linear_solver == "qr"
        rows = tree.size(jax.eval_shape(objective.squares.residual, lift(objective.manifold, x)))
        return unknowns <= _FEW or (unknowns <= _HUNDREDS and unknowns * rows <= _MOST_ENTRIES)

    def _step(
        self, objective: Objective, state: LevenbergMarquardtState, context: Context
    ) -> LevenbergMarquardtState:
        origin, eps = state.point, tree.epsilon(state.damping)
        chart = Chart(objective.manifold, origin.x, origin.gradient)
        jacobian = Jacobian(objective.squares.weighted, chart)
        step = self._damped_step(objective, jacobian, state, context)
        # From here on, lengths are in the units of the residual.
        lengths, sizes = step.slopes * jnp.abs(step.vector), step.slopes * chart.sizes()
        value, extent = origin.evaluation.value, tree.norm(sizes)

        direction = chart.tangent(step.vector)
        slope = objective.manifold.inner(origin.x, origin.gradient, direction)
        end = objective.evaluate(objective.manifold.retract(origin.x, direction))
        trial = base.trial_at(objective, origin, direction, _point(objective, end))
        noise = eps**0.75 * (value + tree.norm(jacobian.residual) * extent)
        change = change_in_value(Trial(origin, value, slope), trial, 1.0, noise)
        predicted = slope + step.curvature / 2
        ratio = jnp.where(predicted < 0, change / predicted, 0)
        accepted = ratio > _ACCEPTABLE
        point = tree.where(accepted, trial.point, origin)

        # Nielsen's rule. Damping far below the curvature along a bad step would not shorten it.
        curvature = safe_divide(step.curvature, jnp.sum((step.scales * step.vector) ** 2))
        lowered = state.damping * jnp.maximum(0.1, 1 - (2 * ratio - 1) ** 3)
        raised = state.growth * jnp.fmax(state.damping, 0.1 * curvature)
        short = jnp.all(lengths <= _SHORT[value.dtype.name] * sizes + 16 * eps * extent)
        settled = short & ((state.damping <= curvature) | ~accepted)
        lost = jnp.all(lengths <= eps * sizes + eps**2 * extent) | (state.damping > eps**-2)
        past = state.past_steps
        return replace(
            state,
            point=point,
            residual=_residual(point, settled | lost, context),
            status=search_status(jnp.bool_(False), lost, change),
            stats=state.counted(1, step.products),
            damping=jnp.where(accepted, jnp.maximum(lowered, eps**2), raised),
            growth=jnp.where(accepted, 2, 2 * state.growth),
            scales=step.scales,
            past_steps=None if past is None else jnp.vstack([step.vector, past[:-1]]),
        )

    def _damped_step(
        self,
        objective: Objective,
        jacobian: Jacobian,
        state: LevenbergMarquardtState,
        context: Context,
    ) -> DampedStep:
        if state.past_steps is None:
            return by_qr(jacobian, state.damping, state.scales)
        if not jacobian.can_push:
            raise ValueError(
                "residual has no derivative in forward mode, as a jax.custom_vjp has none. Pass "
                'solver=LevenbergMarquardt(linear_solver="qr") to form its Jacobian, or LBFGS().'
            )
        precondition = functools.partial(objective.precondition, state.point.x)
        return by_cg(
            jacobian,
            state.damping,
            state.scales,
            state.past_steps,
            preconditioner=precondition if objective.preconditioner else None,
            draw=state.stats.evaluations,
            max_steps=self.max_inner_steps,
            active=context.active,
        )


def _point(objective: Objective, at: Evaluation) -> base.Point:
    """The gradient goes with the square of the data, so in raw units its own square overflows."""
    gradient = objective.manifold.riemannian_gradient(at.x, at.gradient)
    return base.Point(at, gradient, careful_norm(objective.manifold, at.x, gradient))


def _residual(point: base.Point, settled: Array, context: Context) -> Array:
    """With `tol=None` it is infinite until the steps are short.

    Among unknowns in very different units, the gradient test can pass anywhere.
    """
    return jnp.where(settled | jnp.logical_not(context.is_relative), point.gradient_norm, jnp.inf)
