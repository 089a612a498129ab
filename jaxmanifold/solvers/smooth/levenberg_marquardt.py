"""The Levenberg-Marquardt method."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.dense import matmul, safe_divide
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality.jacobian import PROBES, Chart, Jacobian
from jaxmanifold.pytree import Struct, number, replace, static
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import Trial, change_in_value, search_status
from jaxmanifold.solvers.smooth import base

# The Jacobian is formed for a few unknowns, and for up to some hundreds if it has few enough entries.
_FEW, _HUNDREDS, _MOST_ENTRIES = 16, 256, 2**24
_ACCEPTABLE = 1e-3
# A step of this share of each unknown's size calls for the look at second order.
_SHORT = {"float32": 1e-4, "float64": 1e-7}


class LevenbergMarquardtState(base.SmoothState):
    damping: Array
    growth: Array  # of the damping, if the next step is rejected
    scales: Array  # of the unknowns
    last_step: Array


class _Step(Struct):
    """An approximate minimiser u of ‖r + J(u/scales)‖² + damping·‖u‖²."""

    slopes: Array
    scales: Array
    scaled: Array  # u
    curvature: Array  # ‖J(u/scales)‖²
    products: Array


class LevenbergMarquardt(base.SmoothSolver[LevenbergMarquardtState], kw_only=True):
    """Damped Gauss-Newton steps, for a problem made by `problems.least_squares`.

    Each unknown is scaled by its column of the Jacobian, so its units do not matter. A robust loss
    reweights the residuals at each step. A rejected step counts as a step.

    Args:
        damping: The first damping, as a share of each unknown's own curvature.
        linear_solver: "qr" forms the Jacobian. "cg" needs only products with it, in memory that
            goes with the sizes of the point and the residual. "auto" takes "qr" for up to 256
            real entries in the point, unless the Jacobian would be very tall.
        max_inner_steps: The most iterations of "cg" in one step.
    """

    damping: ArrayLike = number(default=1e-3, above=0)
    linear_solver: str = static(default="auto", choices=("auto", "qr", "cg"))
    max_inner_steps: ArrayLike = number(default=200, at_least=1, integer=True)

    def _check(self, objective: Objective) -> None:
        super()._check(objective)
        if objective.squares is None:
            raise ValueError(
                "LevenbergMarquardt needs the residuals, and this problem has only a cost. Build it "
                "with problems.least_squares(manifold, residual, args), or leave solver=None."
            )

    def _init(
        self, objective: Objective, start: Evaluation, context: Context
    ) -> LevenbergMarquardtState:
        point = base.Point.of(objective, start)
        origin = Chart(objective.manifold, start.x, point.gradient).origin
        fields = base.starting_at(point)
        fields["residual"] = _residual(point, point.gradient_norm == 0, context)
        damping = jnp.asarray(self.damping, origin.dtype)
        return LevenbergMarquardtState(
            **fields,
            damping=damping,
            growth=jnp.full_like(damping, 2),
            scales=origin,
            last_step=origin,
        )

    def _step(
        self, objective: Objective, state: LevenbergMarquardtState, context: Context
    ) -> LevenbergMarquardtState:
        origin, eps = state.point, tree.epsilon(state.damping)
        chart = Chart(objective.manifold, origin.x, origin.gradient)
        jacobian = Jacobian(objective.squares.weighted, chart)
        if self._is_direct(jacobian):
            step = self._by_qr(jacobian, state)
        else:
            step = self._by_cg(objective, jacobian, state, context)
        vector = safe_divide(step.scaled, step.scales)
        direction, sizes = chart.tangent(vector), step.slopes * chart.sizes()

        # Rounding changes the residual by about eps·‖sizes‖, whatever the units.
        value, extent = origin.evaluation.value, tree.norm(sizes)
        noise = eps**0.75 * (value + tree.norm(jacobian.residual) * extent)
        slope = objective.manifold.inner(origin.x, origin.gradient, direction)
        trial = base.trial_along(objective, origin, direction, 1.0)
        change = change_in_value(Trial(origin, value, slope), trial, 1.0, noise)
        predicted = slope + step.curvature / 2
        ratio = jnp.where(predicted < 0, change / predicted, 0)
        accepted = ratio > _ACCEPTABLE
        point = tree.where(accepted, trial.point, origin)

        # Nielsen's rule.
        factor = jnp.where(accepted, jnp.maximum(0.1, 1 - (2 * ratio - 1) ** 3), state.growth)
        length = jnp.abs(step.slopes * vector)
        short = jnp.all(length <= _SHORT[value.dtype.name] * sizes + 16 * eps * extent)
        undamped = state.damping * tree.inner(step.scaled, step.scaled) <= step.curvature
        lost = ~jnp.any(length > eps * sizes + eps**2 * extent) | (state.damping > eps**-2)
        return replace(
            state,
            point=point,
            residual=_residual(point, short & (undamped | ~accepted), context),
            status=search_status(jnp.bool_(False), lost, change),
            stats=state.counted(1, step.products),
            damping=jnp.maximum(factor * state.damping, eps**2),
            growth=jnp.where(accepted, 2, 2 * state.growth),
            scales=step.scales,
            last_step=vector,
        )

    def _is_direct(self, jacobian: Jacobian) -> bool:
        unknowns, rows = jacobian.chart.origin.size, jacobian.residual.size
        small = unknowns <= _FEW or (unknowns <= _HUNDREDS and unknowns * rows <= _MOST_ENTRIES)
        return small if self.linear_solver == "auto" else self.linear_solver == "qr"

    def _by_qr(self, jacobian: Jacobian, state: LevenbergMarquardtState) -> _Step:
        matrix, slopes = jacobian.matrix()
        scales, n = jnp.maximum(slopes, state.scales), slopes.size
        matrix = safe_divide(matrix, scales[None, :])
        damping = jnp.sqrt(state.damping) * jnp.eye(n, n + 1, dtype=matrix.dtype)
        stacked = jnp.vstack([jnp.column_stack([matrix, -jacobian.residual]), damping])
        factor = jnp.linalg.qr(stacked, mode="r")
        scaled = solve_triangular(factor[:n, :n], factor[:n, n])
        image = matmul(matrix, scaled)
        return _Step(slopes, scales, scaled, tree.inner(image, image), jnp.int32(n))

    def _by_cg(
        self,
        objective: Objective,
        jacobian: Jacobian,
        state: LevenbergMarquardtState,
        context: Context,
    ) -> _Step:
        slopes = jacobian.probed_slopes(context.active)
        scales = jnp.maximum(slopes, 0.5 * state.scales)
        inverse = safe_divide(jnp.ones_like(scales), scales)

        def normal(u: Array) -> Array:
            return inverse * jacobian.pull(jacobian.push(inverse * u)) + state.damping * u

        rhs = -inverse * jacobian.pull(jacobian.residual)
        unit = tree.largest_entry(rhs)
        rhs /= unit
        last = scales * state.last_step
        last /= tree.largest_entry(last)
        image = normal(last)
        dual = safe_divide(image, tree.inner(last, image))
        krylov = conjugate_gradient(
            lambda u: normal(u) - dual * tree.inner(image, u),
            rhs - dual * tree.inner(last, rhs),
            tolerance=0.1 * tree.norm(rhs),
            max_steps=self.max_inner_steps,
            active=context.active,
        )
        along = safe_divide(tree.inner(last, rhs), tree.inner(last, image))
        scaled = unit * (krylov.solution + (along - tree.inner(dual, krylov.solution)) * last)
        image = jacobian.push(inverse * scaled)
        return _Step(slopes, scales, scaled, tree.inner(image, image), krylov.steps + PROBES)


def _residual(point: base.Point, settled: Array, context: Context) -> Array:
    """With `tol=None` it is infinite until the steps are short.

    Among unknowns in different units, the gradient test can pass anywhere.
    """
    return jnp.where(settled | jnp.logical_not(context.is_relative), point.gradient_norm, jnp.inf)
