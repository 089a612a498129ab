"""The adaptive regularized Newton method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import Struct, number, replace, static
from jaxmanifold.result import count
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import Trial, backtrack, change_in_value
from jaxmanifold.solvers.parts.loop import iterate
from jaxmanifold.solvers.smooth.base import (
    Point,
    SmoothSolver,
    starting_at,
    trial_along,
    trial_at,
    value_noise,
)
from jaxmanifold.solvers.smooth.gbb import GBB, GBBState
from jaxmanifold.solvers.smooth.newton import (
    NewtonState,
    judge,
    model_along,
    no_rejection,
    solve_newton,
)

_SUCCESSFUL, _VERY_SUCCESSFUL = 0.01, 0.9
# The gradient norm that ends the warm start, as a share of that at a typical point.
_WARM_ENOUGH = 1e-4


class ARNTState(NewtonState):
    regularization: Array  # σ/‖grad‖
    cold: Array


class _Proposal(Struct):
    """A point that lowers the model."""

    x: Tree
    direction: Tree  # the tangent that leads there, to first order
    predicted: Array
    negative_curvature: Array  # the size of any that was met, else 0
    products: Array


class ARNT(SmoothSolver[ARNTState], kw_only=True):
    """Newton steps on a quadratic model with an adaptive proximal term.

    Algorithms 2 and 3 of Hu, Milzarek, Wen and Yuan, "Adaptive regularized Newton method for
    Riemannian optimization". The model of f(z) − f(x) is ⟨∇f, z − x⟩ + ½⟨(∇²f + σ)(z − x), z − x⟩.
    Truncated CG gives a direction, which follows any negative curvature that it meets, and a search
    along the retraction lowers the model. Where the manifold's metric is not that of the space
    around it, or points are kept as factors, the model is the Riemannian one.

    It converges superlinearly near a nondegenerate minimum. A rejected step counts as a step, and
    so does the whole warm start.

    Args:
        regularization: The first σ/‖grad‖, in units of one over the point's size.
        warm_steps: The most steps of `GBB` before the first Newton step; 0 for none.
        max_inner_steps: The most CG or GBB steps on one model.
        subproblem: `"cg"`, or `"gbb"` to lower the model by gradient steps, which is the method
            TRQH. That needs the Euclidean model, so not `SPD`, `GeneralizedStiefel` or `FixedRank`.
    """

    regularization: ArrayLike = number(default=10.0, above=0)
    warm_steps: ArrayLike = number(default=2000, at_least=0, integer=True)
    max_inner_steps: ArrayLike = number(default=500, at_least=1, integer=True)
    subproblem: str = static(default="cg", choices=("cg", "gbb"))

    def _check(self, objective: Objective) -> None:
        super()._check(objective)
        if self.subproblem == "gbb" and not objective.manifold._embedded:
            raise ValueError(
                f"ARNT(subproblem='gbb') is not defined on {objective.manifold}, which does not "
                f"take its metric and its points from the space around it. Use ARNT()."
            )

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> ARNTState:
        point = Point.of(objective, start)
        far = point.gradient_norm > _warm(objective, point, context)
        return ARNTState(
            **starting_at(point),
            largest_gradient=point.gradient_norm,
            rejected=no_rejection(start.value),
            regularization=jnp.divide(self.regularization, objective.manifold._extent(start.x)),
            cold=far & jnp.greater(self.warm_steps, 0),
        )

    def _step(self, objective: Objective, state: ARNTState, context: Context) -> ARNTState:
        def only_if(wanted: Array) -> Context:
            return replace(context, active=context.active & wanted)

        return control.cond(
            state.cold,
            lambda: self._warm_up(objective, state, only_if(state.cold)),
            lambda: self._newton_step(objective, state, only_if(~state.cold)),
        )

    def _warm_up(self, objective: Objective, state: ARNTState, context: Context) -> ARNTState:
        target = _warm(objective, state.point, context)
        end = _descend(objective, state.point.evaluation, context, target, self.warm_steps)
        stats = count(state.stats, evaluations=end.stats.evaluations - 1)
        return replace(
            state,
            residual=end.residual,
            stats=stats,
            point=end.point,
            largest_gradient=end.residual,
            cold=jnp.bool_(False),
        )

    def _newton_step(self, objective: Objective, state: ARNTState, context: Context) -> ARNTState:
        manifold, origin = objective.manifold, state.point
        propose = self._by_cg if self.subproblem == "cg" else self._by_gbb
        sigma = state.regularization * origin.gradient_norm
        proposal = propose(objective, state, objective.euclidean_hessian(origin.x), sigma, context)
        point = Point.of(objective, objective.evaluate(proposal.x))
        verdict = judge(
            objective,
            state,
            trial_at(objective, origin, proposal.direction, point),
            context,
            slope=manifold.inner(origin.x, origin.gradient, proposal.direction),
            predicted=proposal.predicted,
            distance=manifold.norm(origin.x, proposal.direction),
            threshold=_SUCCESSFUL,
        )
        ratio, norm = verdict.ratio, verdict.point.gradient_norm
        factor = jnp.where(ratio >= _SUCCESSFUL, 1.0, jnp.where(ratio > 0, 10.0, 100.0))
        regularization = state.regularization * jnp.where(ratio >= _VERY_SUCCESSFUL, 0.2, factor)
        least = tree.epsilon(norm) ** 0.8 / manifold._extent(origin.x)
        least += safe_divide(proposal.negative_curvature, norm)
        return ARNTState(
            residual=norm,
            status=verdict.status,
            stats=count(state.stats, evaluations=1, inner_iterations=proposal.products),
            point=verdict.point,
            largest_gradient=jnp.maximum(state.largest_gradient, norm),
            rejected=verdict.rejected,
            regularization=jnp.maximum(regularization, least),
            cold=state.cold,
        )

    def _by_cg(
        self,
        objective: Objective,
        state: ARNTState,
        product: Operator,
        sigma: Array,
        context: Context,
    ) -> _Proposal:
        manifold, origin = objective.manifold, state.point
        x, extent = origin.x, manifold._extent(origin.x)

        curved = objective.riemannian_hessian(origin.evaluation, product)
        krylov = solve_newton(
            objective,
            state,
            lambda v: tree.add_scaled(curved(v), sigma, v),
            context,
            max_steps=self.max_inner_steps,
        )
        length = manifold.norm(x, krylov.direction)
        concave = krylov.blocked & (krylov.descent > 0) & (krylov.curvature < 0)
        # The paper's τ. If the first direction is blocked it has none, and takes a step whose
        # length depends on the cost's scale; here the search starts from the point's size.
        tau = origin.gradient_norm * krylov.descent / -krylov.curvature
        at_once = krylov.blocked & (krylov.steps == 1)
        extension = jnp.minimum(extent / length, jnp.where(concave, tau, 0))
        step, slope, curvature = model_along(
            objective, origin, krylov, jnp.where(at_once, extent / length, extension)
        )
        found = jnp.where(concave & ~at_once, -krylov.curvature / length**2, 0)
        share = jnp.minimum(1, 10 * extent / manifold.norm(x, step))
        if not manifold._embedded:
            # Along a straight line in this model, a step of CG always lowers it enough.
            step, predicted = tree.scale(share, step), share * (slope + share * curvature / 2)
            return _Proposal(manifold.retract(x, step), step, predicted, found, krylov.steps)

        model, centre = _model(objective, origin, product, sigma)
        search = backtrack(
            lambda length: trial_along(model, centre, step, length),
            Trial(centre, centre.evaluation.value, slope),
            share,
            decrease=1e-4,
            shrink=0.2,
            noise=value_noise(model, centre.evaluation, context),
            active=context.active,
        )
        step, products = tree.scale(search.length, step), krylov.steps + search.evaluations
        return _Proposal(search.trial.point.x, step, search.change, found, products)

    def _by_gbb(
        self,
        objective: Objective,
        state: ARNTState,
        product: Operator,
        sigma: Array,
        context: Context,
    ) -> _Proposal:
        manifold, x = objective.manifold, state.point.x
        model, centre = _model(objective, state.point, product, sigma)

        # On a manifold without bounds, a model that is not convex has no minimum.
        def far(_: GBBState, after: GBBState) -> Array:
            return tree.norm(tree.subtract(after.point.x, x)) > 2 * manifold._extent(x)

        shifted = replace(context, curvature=context.curvature + sigma)
        target = 0.1 * centre.gradient_norm
        end = _descend(model, centre.evaluation, shifted, target, self.max_inner_steps, far)
        step = manifold.to_tangent(x, tree.subtract(end.point.x, x))
        predicted = change_in_value(
            trial_at(model, centre, step, centre),
            trial_at(model, centre, step, end.point),
            1.0,
            value_noise(model, centre.evaluation, context),
        )
        products = end.stats.evaluations - 1
        return _Proposal(end.point.x, step, predicted, jnp.zeros_like(sigma), products)


def _warm(objective: Objective, point: Point, context: Context) -> Array:
    typical = context.curvature * objective.manifold._extent(point.x)
    return jnp.maximum(_WARM_ENOUGH * typical, context.tol)


def _descend(
    objective: Objective,
    start: Evaluation,
    context: Context,
    target: Array,
    max_steps: ArrayLike,
    stop: Callable[[GBBState, GBBState], Array] | None = None,
) -> GBBState:
    solver = GBB()
    state = solver._init(objective, start, context)
    return iterate(
        solver, objective, state, context, target=target, max_steps=max_steps, stop=stop
    ).state


def _model(
    objective: Objective, origin: Point, product: Operator, sigma: Array
) -> tuple[Objective, Point]:
    """The Euclidean model, and `origin` as a point of it."""

    def value_and_gradient(z: Tree) -> tuple[Array, Tree]:
        gap, slope = tree.subtract(z, origin.x), origin.evaluation.gradient
        image = tree.add_scaled(product(gap), sigma, gap)
        return tree.inner(tree.add_scaled(slope, 0.5, image), gap), tree.add(slope, image)

    smooth = objective.preconditioner and (lambda _, v: objective.precondition(origin.x, v))
    model = Objective(objective.manifold, None, jax.jit(value_and_gradient), preconditioner=smooth)
    return model, replace(
        origin, evaluation=replace(origin.evaluation, value=jnp.zeros_like(sigma))
    )
