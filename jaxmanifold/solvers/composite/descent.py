"""A tangent prox step and a search along it: the step of ManPG, which its relatives build on."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.optimality.curvature import first_step, lipschitz_estimate
from jaxmanifold.proximal.tangent import ProxStep, tangent_prox
from jaxmanifold.pytree import number, static
from jaxmanifold.solvers.base import RUNNING, Context, StateT
from jaxmanifold.solvers.composite.base import CompositeSolver
from jaxmanifold.solvers.parts.backtracking import Search, Trial, backtrack

# The length of a step, as a share of the point's size, up to which its end counts as near.
_NEAR = 0.01


class ProxGradient(CompositeSolver[StateT], kw_only=True):
    """The options that ManPG and AManPG have in common."""

    step: ArrayLike | None = number(default=None, above=0)
    weighted: bool = static(default=False, choices=(False, True))
    weight_floor: ArrayLike = number(default=1e-3, above=0)
    shrink: ArrayLike = number(default=0.5, above=0, below=1)

    def _check(self, objective: Composite) -> None:
        super()._check(objective)
        if self.weighted and objective.hessian_diagonal is None:
            raise ValueError(
                f"{type(self).__name__}(weighted=True) needs the diagonal of the cost's Hessian. "
                f"Pass hessian_diagonal to Problem, or leave weighted=False."
            )

    def _first_step(self, inverse_lipschitz: Array) -> Array:
        if self.step is not None:
            return jnp.asarray(self.step, inverse_lipschitz.dtype)
        return jnp.ones_like(inverse_lipschitz) if self.weighted else inverse_lipschitz

    def _metric_step(
        self, objective: Composite, evaluation: Evaluation, step: Array, inverse_lipschitz: Array
    ) -> Array:
        """`step`, over the weight max(diagonal of the Riemannian Hessian, floor) if that is on."""
        manifold, term, x = objective.manifold, objective.term, evaluation.x
        if not self.weighted or objective.hessian_diagonal is None:
            return term._capped(step)
        flat = objective.hessian_diagonal(x)
        bending = manifold._normal_diagonal(manifold._normal_part(x, evaluation.gradient))
        weight = jnp.fmax(flat - bending, self.weight_floor / inverse_lipschitz)
        return term._capped(step / weight)


def curvature_scale(
    objective: Composite, start: Evaluation, residual: Array, context: Context
) -> Array:
    """A positive curvature in the cost's units: what a paper's constant 1 has to become."""
    return 1 / first_step(context.curvature, residual, objective.manifold._extent(start.x))


def inverse_lipschitz(
    objective: Composite, start: Evaluation, residual: Array, context: Context
) -> Array:
    """1/L. The Riemannian curvature counts too, since a linear cost has L = 0."""
    curvature = jnp.maximum(lipschitz_estimate(objective, start, context.active), context.curvature)
    return first_step(curvature, residual, objective.manifold._extent(start.x))


def prox_direction(
    objective: Composite, origin: Evaluation, multiplier: Array, step: Array, active: Array | bool
) -> ProxStep:
    """A tangent prox step whose error changes the objective by much less than the step does."""
    manifold, term = objective.manifold, objective.term
    return tangent_prox(
        manifold,
        term,
        origin.x,
        origin.gradient - manifold._normal(origin.x, multiplier),
        step,
        tolerance=lambda length: 0.01 * jnp.minimum(length, 1) ** 2,
        max_steps=100,
        active=active,
    )


def objective_noise(
    objective: Composite, origin: Evaluation, prox: ProxStep, context: Context
) -> Array:
    """Rounding, plus the effect of retracting away what `prox` has outside the tangent space."""
    size = tree.norm(origin.gradient) + tree.norm(prox.reduced_gradient)
    extent = objective.manifold._extent(origin.x)
    rounding = context.noise(objective.total(origin), size * extent, extent)
    return rounding + 2 * size * tree.norm(prox.normal_part)


def slope_of(objective: Composite, v: Array, step: Array) -> Array:
    """A bound on the objective's slope along the prox step `v`: −‖V‖²/t for a convex term."""
    concavity = 0.5 / objective.term._capped(jnp.full((), jnp.inf, step.dtype))
    return -tree.inner(v, v * (1 / step - concavity))


def search_along(
    objective: Composite,
    origin: Evaluation,
    prox: ProxStep,
    multiplier: Array,
    step: Array,
    context: Context,
    *,
    decrease: ArrayLike,
    shrink: ArrayLike,
    allowance: ArrayLike = 0.0,
) -> Search:
    """Backtrack until the objective falls by decrease·α·‖V‖²/t. The trials' points are samples."""
    manifold = objective.manifold
    v = prox.point - origin.x
    slope = slope_of(objective, v, step)

    def attempt(length: Array) -> Trial:
        evaluation = objective.evaluate(manifold.retract(origin.x, length * v))
        reduced_gradient = evaluation.gradient - manifold._normal(evaluation.x, multiplier)
        rise = tree.inner(reduced_gradient - prox.reduced_gradient, v)
        return Trial(evaluation, objective.total(evaluation), slope + rise)

    return backtrack(
        attempt,
        Trial(origin, objective.total(origin), slope),
        1.0,
        decrease=decrease,
        shrink=shrink,
        noise=objective_noise(objective, origin, prox, context),
        active=context.active,
        allowance=allowance,
    )


def candidate_after(
    objective: Composite, origin: Evaluation, prox: ProxStep, step: Array, search: Search
) -> dict[str, Array]:
    """The point to report after a search along `prox`, with its subgradient and residual."""
    manifold, reached = objective.manifold, search.trial.point
    subgradient, failed = prox.subgradient(origin.x, step), search.status != RUNNING
    # The prox point has the zeros, but may lie outside the cost's domain or far uphill.
    far = prox.length > _NEAR * manifold._extent(origin.x)
    unusable = failed | search.met_nonfinite | (far & (search.length < 1))
    # The search has paid for a gradient at the prox point, or on the way there.
    before = manifold.to_tangent(origin.x, origin.gradient + subgradient)
    after = manifold.to_tangent(reached.x, reached.gradient + subgradient)
    return {
        "x": jnp.where(unusable, reached.x, prox.point),
        "subgradient": subgradient,
        "residual": tree.norm(before + (after - before) / search.length),
    }
