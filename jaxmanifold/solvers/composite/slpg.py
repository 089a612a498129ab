"""The sequential linearised proximal gradient method, which never orthonormalises."""

from typing import cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.proximal.tangent import ProxStep, tangent_prox
from jaxmanifold.pytree import number, replace, static
from jaxmanifold.result import count
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.composite.base import CompositeSolver, CompositeState, start_fields
from jaxmanifold.solvers.composite.descent import candidate_after, curvature_scale, slope_of
from jaxmanifold.solvers.parts.backtracking import Reference, Search, Trial, backtrack

# The tangential step may leave the tangent space by this share of its length.
_INEXACTNESS = 0.1
_MEMORY = 0.85  # of the nonmonotone safeguard


class SLPGState(CompositeState):
    """`multiplier` holds only the part of Λ beyond sym(Xᴴ∇f), which is the part to warm-start."""

    base: Evaluation  # X, off the manifold by about the fourth power of the last step
    step: Array
    reference: Reference


class SLPG(CompositeSolver[SLPGState], kw_only=True):
    """Prox steps from points near the manifold, by products alone (Xiao, Liu and Yuan, 2021).

    The tangential step is Y = prox(X − η(∇f − XΛ)), with a multiplier Λ that makes Y − X nearly
    tangent. The normal step X⁺ = Y(3I − YᴴY)/2 squares the violation of the constraints. Nothing
    is factorised and only p×p matrices are summed over rows, so X can be sharded by rows. The cost
    must be defined near the manifold too. The paper's post-processing is always on: `solve`
    returns a feasible point, with the zeros of Y.

    η is a Barzilai-Borwein step. The paper takes it unchecked, which can diverge. Here a step is
    cut to where the normal step contracts, and then until it passes a nonmonotone test.

    Args:
        multiplier: How Λ is found. `"explicit"` is the closed form, for `L21` or no term.
            `"fixed_point"` iterates Λ ← Λ − sym(Xᴴ(Y − X))/η, which can be too slow for a tight
            tolerance when columns barely overlap. `"newton"` is semismooth Newton. `"auto"` takes
            the closed form if there is one, else the fixed point, finished by Newton if need be.
        step_rule: With S the last move, `"long"` is ⟨S, S⟩/|⟨S, V⟩| for the change V in ∇f − XΛ.
            `"short"` is the paper's |⟨S, V⟩|/⟨V, V⟩ for the change in the cost's Riemannian
            gradient, which takes several times as many steps on sparse problems.
        max_inner_steps: The most fixed-point iterations in one step.
    """

    multiplier: str = static(default="auto", choices=("auto", "explicit", "fixed_point", "newton"))
    step_rule: str = static(default="long", choices=("long", "short"))
    max_inner_steps: ArrayLike = number(default=10, at_least=1, integer=True)

    def _check(self, objective: Composite) -> None:
        super()._check(objective)
        if self.multiplier == "explicit" and not _has_explicit_multiplier(objective):
            raise ValueError(
                f"SLPG's multiplier has no closed form for {type(objective.regularizer).__name__}, "
                f"only for L21 or no term. Leave multiplier='auto'."
            )

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> SLPGState:
        fields = start_fields(objective, start)
        fields["multiplier"] = objective.manifold._normal_part(start.x, fields["subgradient"])
        return SLPGState(
            **fields,
            base=start,
            step=1 / curvature_scale(objective, start, fields["residual"], context),
            reference=Reference.start(start.value),
        )

    def _step(self, objective: Composite, state: SLPGState, context: Context) -> SLPGState:
        manifold, term, base = objective.manifold, objective.term, state.base
        step = term._capped(state.step)
        smooth_part = manifold._normal_part(base.x, base.gradient)
        prox, multiplier = self._tangential_step(
            objective, state, smooth_part, step, context.active
        )
        search = _search(objective, state, prox, multiplier, step, context)
        reached = search.trial.point

        move = reached.x - base.x
        if self.step_rule == "long":
            change = reached.gradient - base.gradient - manifold._normal(move, multiplier)
            secant = tree.inner(move, move) / jnp.abs(tree.inner(move, change))
        else:
            change = manifold.to_tangent(reached.x, reached.gradient)
            change = step * (change - base.gradient + manifold._normal(base.x, smooth_part))
            secant = step * jnp.abs(tree.inner(move, change)) / tree.inner(change, change)
        # A linear cost has no curvature to set the step, so the point's size does.
        longest = step * jnp.minimum(manifold._extent(base.x) / prox.length, 1e3)

        candidate = candidate_after(objective, base, prox, step, search)
        candidate["residual"] += context.curvature * tree.norm(prox.normal_part)
        return SLPGState(
            **candidate,
            status=search.status,
            stats=count(
                state.stats, evaluations=search.evaluations, inner_iterations=prox.iterations
            ),
            multiplier=multiplier - smooth_part,
            base=reached,
            step=jnp.where(secant > 0, jnp.minimum(secant, longest), step),
            reference=state.reference.after(search.change, _MEMORY),
        )

    def _tangential_step(
        self, objective: Composite, state: SLPGState, smooth_part: Array, step: Array, active: Array
    ) -> tuple[ProxStep, Array]:
        """The prox step, and its whole multiplier."""
        manifold, term, x = objective.manifold, objective.term, state.base.x
        explicit = self.multiplier in ("auto", "explicit") and _has_explicit_multiplier(objective)
        multiplier = smooth_part + state.multiplier
        if explicit:
            subgradient = cast(Array, term._nearest_subgradient(x, jnp.zeros_like(x)))
            multiplier = smooth_part + manifold._normal_part(x, subgradient)

        def at(correction: Array, iterations: Array) -> ProxStep:
            reduced = state.base.gradient - manifold._normal(x, multiplier + correction)
            return ProxStep.at(manifold, term, x, step, reduced, correction, iterations)

        def tolerance(length: Array) -> Array:
            return _INEXACTNESS * jnp.minimum(length, 0.3)

        def unsolved(last: ProxStep) -> Array:
            inexact = tree.norm(last.normal_part) > tolerance(last.length)
            return active & inexact & (last.iterations < self.max_inner_steps)

        prox = at(jnp.zeros_like(multiplier), jnp.int32(0))
        if not explicit and self.multiplier != "newton":
            prox = control.while_loop(
                unsolved,
                lambda last: at(last.correction - last.normal_part / step, last.iterations + 1),
                prox,
            )
        multiplier += prox.correction
        if not explicit and self.multiplier != "fixed_point":
            newton = tangent_prox(
                manifold,
                term,
                x,
                prox.reduced_gradient,
                step,
                tolerance=tolerance,
                active=active,
            )
            prox = replace(newton, iterations=prox.iterations + newton.iterations)
            multiplier += prox.correction
        return prox, multiplier


def _has_explicit_multiplier(objective: Composite) -> bool:
    """Xᴴ∂h(X) is then a single matrix, since a zero row of X hides its row of the subgradient."""
    return objective.regularizer is None or objective.regularizer._kind == "row_norms"


def _search(
    objective: Composite,
    state: SLPGState,
    prox: ProxStep,
    multiplier: Array,
    step: Array,
    context: Context,
) -> Search:
    """Shorten the tangential step until, with the normal step after it, it is safe.

    Objective values at infeasible points do not compare. A trial is judged by the decrease that
    the prox step promises, plus the excess of the cost's Lagrangian over its linearisation.
    """
    manifold, base = objective.manifold, state.base
    v, extent = prox.point - base.x, manifold._extent(base.x)
    slope = slope_of(objective, v, step)

    def attempt(length: Array) -> Trial:
        y = base.x + length * v
        evaluation = objective.evaluate(y - manifold._normal(y, manifold._violation(y) / 2))
        move = evaluation.x - base.x
        bending = manifold._normal(move, multiplier)
        excess = evaluation.value - base.value - tree.inner(base.gradient + bending / 2, move)
        rise = tree.inner(evaluation.gradient - base.gradient - bending, v)
        return Trial(evaluation, length * slope + excess, slope + rise)

    # The normal step contracts only while ‖YᴴY − I‖ stays below about ½.
    reach = jnp.minimum(
        0.1 / tree.norm(prox.normal_part), jnp.sqrt(0.3 / tree.norm(manifold._normal_part(v, v)))
    )
    size = tree.norm(base.gradient) + tree.norm(prox.reduced_gradient)
    # The paper's merit function credits the normal step with the violation that it removes.
    violation = manifold.feasibility(base.x)
    credit = (size + context.curvature * extent) * violation * (prox.length + violation)
    return backtrack(
        attempt,
        Trial(base, jnp.zeros_like(slope), slope),
        jnp.minimum(1, reach),
        decrease=1e-4,
        shrink=0.25,
        noise=context.noise(base.value, size * extent, extent),
        active=context.active,
        allowance=jnp.maximum(state.reference.allowance, 0) + credit,
    )
