"""The adaptive regularized Newton method."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.factored import lift_tangent
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import number, replace, static
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import Trial, backtrack, change_in_value
from jaxmanifold.solvers.parts.loop import run_from
from jaxmanifold.solvers.parts.options import check_order
from jaxmanifold.solvers.smooth import newton
from jaxmanifold.solvers.smooth.base import Point, SmoothSolver, trial_along, trial_at, value_noise
from jaxmanifold.solvers.smooth.gbb import GBB, GBBState

# The gradient norm that ends the warm start, as a share of that at a typical point.
_WARM_ENOUGH = 1e-4
# A proposal, and the size of any negative curvature that was met on the way, else 0.
_Step = tuple[newton.Proposal, Array]


class ARNTState(newton.NewtonState):
    regularization: Array  # σ/‖grad‖
    cold: Array  # whether the warm start is still to come

    @property
    def sigma(self) -> Array:
        return self.regularization * self.point.gradient_norm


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
        accept_ratio: η₁. A step is rejected if the cost falls by less than this share of the
            model's fall.
        good_ratio: η₂. From this ratio on, σ/‖grad‖ falls.
        relax: γ₀, the factor by which it falls.
        hold: γ₁, its factor for a ratio between η₁ and η₂.
        tighten: γ₂, its factor after a rejection; squared if the cost rose.
        penalty: `"distance"` is ‖z − x‖². `"hessian"` is ⟨z − x, ∇²f(z − x)⟩ over the typical
            curvature, and needs a cost that is convex in the space around the manifold. On
            `problems.matrix_completion` that is the penalty of the paper's section 5.5, on the
            observed entries alone.
    """

    regularization: ArrayLike = number(default=10.0, above=0)
    warm_steps: ArrayLike = number(default=2000, at_least=0, integer=True)
    max_inner_steps: ArrayLike = number(default=500, at_least=1, integer=True)
    subproblem: str = static(default="cg", choices=("cg", "gbb"))
    accept_ratio: ArrayLike = number(default=0.01, above=0, below=1)
    good_ratio: ArrayLike = number(default=0.9, above=0, below=1)
    relax: ArrayLike = number(default=0.2, above=0, below=1)
    hold: ArrayLike = number(default=1.0, at_least=1)
    tighten: ArrayLike = number(default=10.0, above=1)
    penalty: str = static(default="distance", choices=("distance", "hessian"))

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self, "accept_ratio", "good_ratio")
        check_order(self, "hold", "tighten")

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
            **newton.first_fields(point),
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
        start, limit = state.point.evaluation, self.warm_steps
        end = run_from(GBB(), objective, start, context, target=target, max_steps=limit)
        return replace(
            state,
            residual=end.residual,
            stats=state.counted(end.stats.evaluations - 1),
            point=end.point,
            largest_gradient=end.residual,
            cold=jnp.bool_(False),
        )

    def _newton_step(self, objective: Objective, state: ARNTState, context: Context) -> ARNTState:
        propose = self._by_cg if self.subproblem == "cg" else self._by_gbb
        proposal, negative_curvature = propose(objective, state, context)
        judged, ratio = newton.judge(objective, state, proposal, self.accept_ratio, context)
        regularization = state.regularization * jnp.select(
            [ratio >= self.good_ratio, ratio >= self.accept_ratio, ratio > 0],
            [self.relax, self.hold, self.tighten],
            jnp.square(self.tighten),
        )
        least = tree.epsilon(ratio) ** 0.8 / objective.manifold._extent(state.point.x)
        least += safe_divide(negative_curvature, judged.residual)
        return replace(judged, regularization=jnp.maximum(regularization, least))

    def _penalised(self, state: ARNTState, product: Operator, context: Context) -> Operator:
        """The Euclidean model's Hessian."""
        if self.penalty == "distance":
            return lambda v: tree.add_scaled(product(v), state.sigma, v)
        return lambda v: tree.scale(1 + safe_divide(state.sigma, context.curvature), product(v))

    def _by_cg(self, objective: Objective, state: ARNTState, context: Context) -> _Step:
        manifold, origin, sigma = objective.manifold, state.point, state.sigma
        x, extent = origin.x, manifold._extent(origin.x)
        product = objective.euclidean_hessian(x)

        def shifted(v: Tree) -> Tree:
            image = product(lift_tangent(manifold, x, v))
            curved = manifold.riemannian_hessian(x, origin.evaluation.gradient, image, v)
            if self.penalty == "distance":
                return tree.add_scaled(curved, sigma, v)
            weight = safe_divide(sigma, context.curvature)
            return tree.add_scaled(curved, weight, manifold.riemannian_gradient(x, image))

        krylov = newton.solve_newton(
            objective, state, shifted, context, max_steps=self.max_inner_steps
        )
        length = manifold.norm(x, krylov.direction)
        concave = krylov.blocked & (krylov.descent > 0) & (krylov.curvature < 0)
        # The paper's τ. If the first direction is blocked it has none, and takes a step whose
        # length depends on the cost's scale; here the search starts from the point's size.
        tau = origin.gradient_norm * krylov.descent / -krylov.curvature
        at_once = krylov.blocked & (krylov.steps == 1)
        extension = jnp.minimum(extent / length, jnp.where(concave, tau, 0))
        extension = jnp.where(at_once, extent / length, extension)
        step, slope, curvature = newton.model_along(objective, origin, krylov, extension)
        found = jnp.where(concave & ~at_once, -krylov.curvature / length**2, 0)
        share = jnp.minimum(1, 10 * extent / manifold.norm(x, step))
        if not manifold._embedded:
            # Along a straight line in this model, a step of CG always lowers it enough.
            step, predicted = tree.scale(share, step), share * (slope + share * curvature / 2)
            return newton.Proposal(manifold.retract(x, step), step, predicted, krylov.steps), found

        model, centre = _model(objective, origin, self._penalised(state, product, context))
        search = backtrack(
            lambda length: trial_along(model, centre, step, length),
            Trial(centre, centre.evaluation.value, slope),
            share,
            decrease=1e-4,  # the paper's ρ and δ
            shrink=0.2,
            noise=value_noise(model, centre.evaluation, context),
            active=context.active,
        )
        step, products = tree.scale(search.length, step), krylov.steps + search.evaluations
        return newton.Proposal(search.trial.point.x, step, search.change, products), found

    def _by_gbb(self, objective: Objective, state: ARNTState, context: Context) -> _Step:
        manifold, x, sigma = objective.manifold, state.point.x, state.sigma
        hessian = self._penalised(state, objective.euclidean_hessian(x), context)
        model, centre = _model(objective, state.point, hessian)

        # On a manifold without bounds, a model that is not convex has no minimum.
        def far(_: GBBState, after: GBBState) -> Array:
            return tree.norm(tree.subtract(after.point.x, x)) > 2 * manifold._extent(x)

        shifted = replace(context, curvature=context.curvature + sigma)
        limits = {"target": 0.1 * centre.gradient_norm, "max_steps": self.max_inner_steps}
        end = run_from(GBB(), model, centre.evaluation, shifted, stop=far, **limits)
        step = manifold.to_tangent(x, tree.subtract(end.point.x, x))
        first, last = (trial_at(model, centre, step, point) for point in (centre, end.point))
        change = change_in_value(first, last, 1.0, value_noise(model, centre.evaluation, context))
        products = end.stats.evaluations - 1
        return newton.Proposal(end.point.x, step, change, products), jnp.zeros_like(sigma)


def _warm(objective: Objective, point: Point, context: Context) -> Array:
    typical = context.curvature * objective.manifold._extent(point.x)
    return jnp.maximum(_WARM_ENOUGH * typical, context.tol)


def _model(objective: Objective, origin: Point, hessian: Operator) -> tuple[Objective, Point]:
    """The Euclidean model, and `origin` as a point of it."""

    def value_and_gradient(z: Tree) -> tuple[Array, Tree]:
        gap, slope = tree.subtract(z, origin.x), origin.evaluation.gradient
        image = hessian(gap)
        return tree.inner(tree.add_scaled(slope, 0.5, image), gap), tree.add(slope, image)

    smooth = objective.preconditioner and (lambda _, v: objective.precondition(origin.x, v))
    model = Objective(objective.manifold, None, jax.jit(value_and_gradient), preconditioner=smooth)
    centre = replace(origin.evaluation, value=jnp.zeros_like(origin.gradient_norm))
    return model, replace(origin, evaluation=centre)
