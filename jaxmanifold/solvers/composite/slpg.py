"""The sequential linearised proximal gradient method, which never orthonormalises."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.proximal.tangent import ProxStep, steps_from, tangent_prox
from jaxmanifold.pytree import number, replace, static
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.composite.base import (
    CompositeSolver,
    CompositeState,
    least_subgradient,
    start_fields,
)
from jaxmanifold.solvers.composite.descent import Descent, curvature_scale
from jaxmanifold.solvers.parts.backtracking import Reference, Search, Trial, backtrack, unchecked

# The tangential step may leave the tangent space by this share of its length.
_INEXACTNESS = 0.1
_MEMORY = 0.85  # the weight of past values in the nonmonotone search, as in GBB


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
        line_search: False takes every step whole, as the paper does. A run that then diverges ends
            with its last good point, and another status than `CONVERGED`.
    """

    multiplier: str = static(default="auto", choices=("auto", "explicit", "fixed_point", "newton"))
    step_rule: str = static(default="long", choices=("long", "short"))
    max_inner_steps: ArrayLike = number(default=10, at_least=1, integer=True)
    line_search: bool = static(default=True, choices=(False, True))

    def _check(self, objective: Composite) -> None:
        super()._check(objective)
        if self.multiplier == "explicit" and not _has_explicit_multiplier(objective):
            raise ValueError(
                f"SLPG's multiplier has no closed form for {objective.term._name}, "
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
        manifold, base = objective.manifold, state.base
        smooth_part = manifold._normal_part(base.x, base.gradient)
        descent = self._tangential_step(objective, state, smooth_part, context.active)
        prox, step, multiplier = descent.prox, descent.step, descent.multiplier
        search = _search(descent, state.reference if self.line_search else None, context)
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

        moved = descent.taken(state, search)
        return replace(
            moved,
            residual=moved.residual + context.curvature * tree.norm(prox.normal_part),
            multiplier=multiplier - smooth_part,
            step=jnp.where(secant > 0, jnp.minimum(secant, longest), step),
            reference=state.reference.after(search.change, _MEMORY),
        )

    def _tangential_step(
        self, objective: Composite, state: SLPGState, smooth_part: Array, active: Array
    ) -> Descent:
        manifold, term, x = objective.manifold, objective.term, state.base.x
        step = term._capped(state.step)
        prox_along = steps_from(manifold, term, x, step)
        explicit = self.multiplier in ("auto", "explicit") and _has_explicit_multiplier(objective)
        multiplier = smooth_part + state.multiplier
        if explicit:
            multiplier = smooth_part + manifold._normal_part(x, least_subgradient(objective, x))

        def corrected(correction: Array, iterations: Array) -> ProxStep:
            reduced = state.base.gradient - manifold._normal(x, multiplier + correction)
            return prox_along(reduced, correction, iterations)

        def tolerance(length: Array) -> Array:
            return _INEXACTNESS * jnp.minimum(length, 0.3)

        def unsolved(last: ProxStep) -> Array:
            inexact = tree.norm(last.normal_part) > tolerance(last.length)
            return active & inexact & (last.iterations < self.max_inner_steps)

        def fixed_point_step(last: ProxStep) -> ProxStep:
            return corrected(last.correction - last.normal_part / step, last.iterations + 1)

        prox = corrected(jnp.zeros_like(multiplier), jnp.int32(0))
        if not explicit and self.multiplier != "newton":
            prox = control.while_loop(unsolved, fixed_point_step, prox)
        multiplier += prox.correction
        if not explicit and self.multiplier != "fixed_point":
            newton = tangent_prox(
                manifold, term, x, prox.reduced_gradient, step, tolerance=tolerance, active=active
            )
            prox = replace(newton, iterations=prox.iterations + newton.iterations)
            multiplier += prox.correction
        return Descent(objective, state.base, step, prox, multiplier)


def _has_explicit_multiplier(objective: Composite) -> bool:
    """Xᴴ∂h(X) is then a single matrix, since a zero row of X hides its row of the subgradient."""
    return objective.regularizer is None or objective.regularizer._kind == "row_norms"


def _search(descent: Descent, reference: Reference | None, context: Context) -> Search:
    """Shorten the tangential step until, with the normal step after it, it is safe.

    Objective values at infeasible points do not compare. A trial is judged by the decrease that
    the prox step promises, plus the excess of the cost's Lagrangian over its linearisation. With no
    `reference` for that test, the whole step is taken.
    """
    objective, base, prox, v = descent.objective, descent.origin, descent.prox, descent.v
    manifold, slope = objective.manifold, descent.slope(v)
    extent = manifold._extent(base.x)

    def attempt(length: Array) -> Trial:
        y = base.x + length * v
        at = objective.evaluate(y - manifold._normal(y, manifold._violation(y) / 2))
        move = at.x - base.x
        bending = manifold._normal(move, descent.multiplier)
        excess = at.value - base.value - tree.inner(base.gradient + bending / 2, move)
        rise = tree.inner(at.gradient - base.gradient - bending, v)
        return Trial(at, length * slope + excess, slope + rise)

    origin = Trial(base, jnp.zeros_like(slope), slope)
    size = tree.norm(base.gradient) + tree.norm(prox.reduced_gradient)
    noise = context.noise(base.value, size * extent, extent)
    if reference is None:
        return unchecked(origin, attempt(jnp.ones_like(slope)), 1.0, noise)

    # The normal step contracts only while ‖YᴴY − I‖ stays below about ½.
    reach = jnp.minimum(
        0.1 / tree.norm(prox.normal_part), jnp.sqrt(0.3 / tree.norm(manifold._normal_part(v, v)))
    )
    # The paper's merit function credits the normal step with the violation that it removes.
    violation = manifold.feasibility(base.x)
    credit = (size + context.curvature * extent) * violation * (prox.length + violation)
    return backtrack(
        attempt,
        origin,
        jnp.minimum(1, reach),
        decrease=1e-4,
        shrink=0.25,
        noise=noise,
        active=context.active,
        allowance=jnp.maximum(reference.allowance, 0) + credit,
    )
