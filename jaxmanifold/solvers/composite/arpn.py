"""The adaptive regularised proximal Newton method."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.tree import Operator
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.objective import Composite, Evaluation, Objective
from jaxmanifold.pytree import number, replace, static
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.composite.base import CompositeState, start_fields
from jaxmanifold.solvers.composite.descent import curvature_scale
from jaxmanifold.solvers.composite.regularized import Regularized, RegularizedState
from jaxmanifold.solvers.composite.restarted import RestartedProxGradient
from jaxmanifold.solvers.composite.secant_hessian import SecantHessian
from jaxmanifold.solvers.parts.backtracking import Search, Trial, backtrack, change_in_value
from jaxmanifold.solvers.parts.loop import run_from

# A search that ends below this share of the step shows that the model is poor.
_SHORTEST = 1e-3
# Limits on the search for negative curvature: rises of σ, and CG steps for each.
_MAX_RAISES, _PROBE_STEPS = 60, 50


class ARPNState(RegularizedState):
    pairs: SecantHessian | None  # in units of `scale`; None with the exact Hessian


_Probing = tuple[ARPNState, Array, Array]  # whether σ last had to rise, and how often


class ARPN(Regularized[ARPNState], kw_only=True):
    """Proximal Newton steps on a regularised model (Wang and Yang, Algorithm 2).

    V minimises ⟨grad f, V⟩ + ½⟨V, (Hess f + σ)V⟩ + h(R(V)) over tangents. A search and a ratio
    test follow, as in `ARPQN`, and a rejected step counts as a step. Near a minimum where the
    Hessian outweighs the term, σ falls away and convergence is superlinear.

    The paper gives no solver for this subproblem. Here R is the orthographic retraction, which is
    of second order and has the inverse V = tangent part of (Y − X). In Y = R(V) the subproblem is
    then a quadratic plus h(Y) on the manifold itself. Accelerated tangent prox steps with restarts
    solve that, at one Hessian product each, to a residual of order ‖residual at X‖^1.5. The search
    runs along the projected chord from X to Y.

    Args:
        convexity: The paper's κ₃ = 3·L_h·M₂, which is 1.5·weight·√(np) for `L1`. If given, σ is
            raised before each step until conjugate gradients find no eigenvalue of Hess f + σ/2
            below it, as the paper's proofs need. That rules out the fast rate for any cost with
            f(XQ) = f(X), so by default the ratio test alone sets σ.
        max_inner_steps: The most prox steps on one model.
        hessian: `"exact"`, or `"bfgs"` for the quasi-Newton form of the paper's section 4.3: a
            damped BFGS operator, from changes in the Riemannian gradient, stands for Hess f. It
            is positive definite, so the rate is superlinear only where Hess f is too.
        memory: The number of pairs behind that operator. The superlinear rate needs all of them,
            and so holds within this many steps.
        regularization: The first σ, as a share of the curvature at the start.
        accept_ratio: η₁. A lower ratio rejects the step.
        good_ratio: η₂. From this ratio on, σ falls.
        relax: γ₁, the factor by which σ falls.
        tighten: γ₂, the factor by which it rises.
        decrease: The search asks for half this share of the decrease that the slope predicts.
        shrink: The paper's γ, the factor on a rejected α.
    """

    convexity: ArrayLike | None = number(default=None, at_least=0)
    max_inner_steps: ArrayLike = number(default=1000, at_least=1, integer=True)
    hessian: str = static(default="exact", choices=("exact", "bfgs"))
    memory: int = static(default=50)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(memory=checks.size("ARPN's memory", self.memory))

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> ARPNState:
        fields = start_fields(objective, start)
        scale = curvature_scale(objective, start, fields["residual"], context)
        return ARPNState(
            **fields,
            base=start,
            scale=scale,
            regularization=scale * self.regularization,
            pairs=SecantHessian.empty(start.x, self.memory) if self.hessian == "bfgs" else None,
        )

    def _step(self, objective: Composite, state: ARPNState, context: Context) -> ARPNState:
        manifold, base = objective.manifold, state.base
        hessian, pairs_at = _hessian(objective, state)
        if self.convexity is not None:
            state = self._convexify(manifold, hessian, state, context.active)
        model, centre = _model(objective, base, hessian, state.regularization)
        inner = self._minimise(model, centre, state, context)
        search, ratio = self._search(objective, model, centre, state, inner, context)
        accepted, regularization = self._judge(ratio, state)

        reached, whole = search.trial.point, search.length == 1
        residual = tree.norm(manifold.to_tangent(reached.x, reached.gradient + inner.subgradient))
        moved = replace(
            state,
            residual=jnp.where(whole, residual, state.residual),
            x=jnp.where(whole, inner.x, reached.x),
            subgradient=_subgradient_between(state, inner, search.length),
            base=reached,
            pairs=pairs_at(reached),
        )
        # The chord to the minimum of a nonconvex model may climb, so only a convex one can fail.
        curvature = jnp.maximum(state.scale, context.curvature)
        status = jnp.where(state.regularization >= curvature, search.status, RUNNING)
        hopeless = tree.epsilon(curvature) * regularization > curvature
        status = jnp.where(hopeless, int(Status.STALLED), status)
        return replace(
            tree.where(accepted, moved, state),
            status=jnp.where(inner.status == int(Status.NONFINITE), inner.status, status),
            stats=state.counted(search.evaluations, inner.stats.evaluations),
            regularization=regularization,
        )

    def _search(
        self,
        objective: Composite,
        model: Composite,
        centre: Evaluation,
        state: RegularizedState,
        inner: CompositeState,
        context: Context,
    ) -> tuple[Search, Array]:
        """The search towards the model's minimum, and the ratio of decreases where it ends."""
        manifold, base = objective.manifold, state.base
        chord, extent = manifold._project_nearby(inner.x) - base.x, manifold._extent(base.x)

        def trial(at: Evaluation, length: ArrayLike) -> Trial:
            total = at.gradient + _subgradient_between(state, inner, length)
            slope = tree.inner(manifold.to_tangent(at.x, total), chord)
            return Trial(at, objective.total(at), slope)

        def attempt(length: Array) -> Trial:
            x = manifold._project_nearby(base.x + length * chord)
            return trial(objective.evaluate(x), length)

        start, pull = trial(base, 0.0), tree.norm(inner.subgradient)
        start = replace(start, slope=jnp.minimum(start.slope, 0))
        noise = context.noise(start.value, (tree.norm(base.gradient) + pull) * extent, extent)
        # Projecting a prox point fills in its zeros, which changes h in the first order.
        noise += pull * (manifold.feasibility(state.x) + manifold.feasibility(inner.x))
        # Where the point is already right, only the subgradient is left to improve.
        still = tree.norm(chord) <= 4 * tree.epsilon(chord) * extent
        search = backtrack(
            attempt,
            start,
            1.0,
            decrease=self.decrease / 2,
            # A chord that starts uphill is taken whole or not at all.
            shrink=jnp.where(start.slope < 0, self.shrink, 0),
            noise=noise,
            allowance=jnp.where(still, noise, 0),
            active=context.active & tree.all_finite(chord),
        )
        first = replace(start, value=model.total(centre))
        last = trial(model.evaluate(search.trial.point.x), search.length)
        predicted = change_in_value(first, last, search.length, noise)
        usable = (predicted < 0) & (search.length > _SHORTEST)
        return search, jnp.where(still, 1, jnp.where(usable, search.change / predicted, 0))

    def _minimise(
        self, model: Composite, centre: Evaluation, state: RegularizedState, context: Context
    ) -> CompositeState:
        """The model's minimum, to an accuracy that tightens as the residual falls."""
        extent = model.manifold._extent(centre.x)
        progress = state.residual / (state.scale * extent)
        target = jnp.maximum(jnp.minimum(0.1, progress**0.5) * state.residual, 0.3 * context.tol)
        context = replace(context, curvature=context.curvature + state.regularization)
        rounding = 4 * tree.epsilon(centre.x) * context.curvature * extent
        return run_from(
            RestartedProxGradient(),
            model,
            centre,
            context,
            target=jnp.fmax(jnp.minimum(target, 0.5 * state.residual), rounding),
            max_steps=self.max_inner_steps,
            # The projection onto the tangent space is a chart only near the base point.
            stop=lambda _, last: tree.norm(last.x - centre.x) > extent / 2,
        )

    def _convexify(
        self, manifold: Constrained, hessian: Operator, state: ARPNState, active: Array
    ) -> ARPNState:
        """Raise σ until conjugate gradients find no curvature of Hess + σ/2 below `convexity`."""
        x = state.base.x
        probe = manifold.to_tangent(x, tree.scatter_like(x))

        def unsettled(carry: _Probing) -> Array:
            return active & carry[1] & (carry[2] < _MAX_RAISES)

        def test(carry: _Probing) -> _Probing:
            last, _, raises = carry
            shift = last.regularization / 2 - cast(Array, self.convexity)
            krylov = conjugate_gradient(
                lambda v: manifold.to_tangent(x, hessian(v) + shift * v),
                probe,
                tolerance=tree.epsilon(x) ** 0.5 * tree.norm(probe),
                max_steps=_PROBE_STEPS,
                active=unsettled(carry),
            )
            sigma = last.regularization * jnp.where(krylov.blocked, self.tighten, 1)
            raised = replace(last, regularization=sigma, stats=last.counted(0, krylov.steps))
            return raised, krylov.blocked, raises + 1

        return control.while_loop(unsettled, test, (state, jnp.bool_(True), jnp.int32(0)))[0]


def _hessian(
    objective: Composite, state: ARPNState
) -> tuple[Operator, Callable[[Evaluation], SecantHessian | None]]:
    """The model's Hessian, without σ, and the state's `pairs` after a move to a given point."""
    manifold, base, pairs = objective.manifold, state.base, state.pairs
    if pairs is None:
        return objective.riemannian_hessian(base), lambda _: None
    product = pairs.operator()

    def pairs_at(reached: Evaluation) -> SecantHessian:
        change = reached.gradient - manifold.to_tangent(base.x, base.gradient)
        move, change = (manifold.to_tangent(reached.x, v) for v in (reached.x - base.x, change))
        return pairs.remember(move, change / state.scale, product(move))

    return lambda v: state.scale * manifold.to_tangent(base.x, product(v)), pairs_at


def _subgradient_between(start: CompositeState, end: CompositeState, share: ArrayLike) -> Array:
    return (1 - share) * start.subgradient + share * end.subgradient


def _model(
    objective: Composite, base: Evaluation, hessian: Operator, regularization: Array
) -> tuple[Composite, Evaluation]:
    """The subproblem in Y = R(V), and its evaluation at Y = X."""
    manifold = objective.manifold
    gradient = manifold.to_tangent(base.x, base.gradient)

    def value_and_gradient(y: Array) -> tuple[Array, Array]:
        v = manifold.to_tangent(base.x, y - base.x)
        slope = gradient + hessian(v) + regularization * v
        return tree.inner(gradient + slope, v) / 2, slope

    model = Objective(manifold, objective.regularizer, jax.jit(value_and_gradient))
    return model, Evaluation(base.x, jnp.zeros_like(base.value), gradient)
