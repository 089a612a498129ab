"""A tangent prox step and a search along it: the step of ManPG, which its relatives build on."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.optimality.curvature import first_step, lipschitz_estimate
from jaxmanifold.problem import Problem, Sample, evaluate
from jaxmanifold.proximal.tangent import ProxStep, tangent_prox
from jaxmanifold.pytree import number, static
from jaxmanifold.regularizers.base import real_like
from jaxmanifold.solvers.base import RUNNING, Context, StateT
from jaxmanifold.solvers.composite.base import CompositeSolver, parts
from jaxmanifold.solvers.parts.backtracking import Search, Trial, backtrack

# The length of a step, as a share of the point's size, up to which its end counts as near.
_NEAR = 0.01


class ProxGradient(CompositeSolver[StateT], kw_only=True):
    """The options that ManPG and AManPG have in common."""

    step: ArrayLike | None = number(default=None, above=0)
    weighted: bool = static(default=False, choices=(False, True))
    weight_floor: ArrayLike = number(default=1e-3, above=0)
    shrink: ArrayLike = number(default=0.5, above=0, below=1)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if self.weighted and problem.hessian_diagonal is None:
            raise ValueError(
                f"{type(self).__name__}(weighted=True) needs the diagonal of the cost's Hessian. "
                f"Pass hessian_diagonal to Problem, or leave weighted=False."
            )

    def _first_step(self, inverse_lipschitz: Array) -> Array:
        if self.step is not None:
            return jnp.asarray(self.step, inverse_lipschitz.dtype)
        return jnp.ones_like(inverse_lipschitz) if self.weighted else inverse_lipschitz

    def _metric_step(
        self, problem: Problem, sample: Sample, step: Array, inverse_lipschitz: Array
    ) -> Array:
        """`step`, over the weight max(diagonal of the Riemannian Hessian, floor) if that is on."""
        (manifold, regularizer), x = parts(problem), sample.x
        if not self.weighted or problem.hessian_diagonal is None:
            return regularizer._capped(step)
        flat = real_like(problem.hessian_diagonal(x, *problem.args), x)
        bending = manifold._normal_diagonal(manifold._pair(x, sample.gradient))
        weight = jnp.fmax(flat - bending, self.weight_floor / inverse_lipschitz)
        return regularizer._capped(step / weight)


def curvature_scale(problem: Problem, start: Sample, residual: Array, context: Context) -> Array:
    """A positive curvature in the cost's units: what a paper's constant 1 has to become."""
    return 1 / first_step(context.curvature, residual, problem.manifold._extent(start.x))


def inverse_lipschitz(problem: Problem, start: Sample, residual: Array, context: Context) -> Array:
    """1/L. The Riemannian curvature counts too, since a linear cost has L = 0."""
    curvature = jnp.maximum(lipschitz_estimate(problem, start, context.active), context.curvature)
    return first_step(curvature, residual, problem.manifold._extent(start.x))


def prox_direction(
    problem: Problem, origin: Sample, multiplier: Array, step: Array, active: Array | bool
) -> ProxStep:
    """A tangent prox step whose error changes the objective by much less than the step does."""
    manifold, regularizer = parts(problem)
    return tangent_prox(
        manifold,
        regularizer,
        origin.x,
        origin.gradient - manifold._normal(origin.x, multiplier),
        step,
        tolerance=lambda length: 0.01 * jnp.minimum(length, 1) ** 2,
        max_steps=100,
        active=active,
    )


def objective(problem: Problem, sample: Sample) -> Array:
    return sample.value + parts(problem)[1].value(sample.x)


def objective_noise(problem: Problem, origin: Sample, prox: ProxStep, context: Context) -> Array:
    """Rounding, plus the effect of retracting away what `prox` has outside the tangent space."""
    size = tree.norm(origin.gradient) + tree.norm(prox.reduced_gradient)
    extent = problem.manifold._extent(origin.x)
    rounding = context.noise(objective(problem, origin), size * extent, extent)
    return rounding + 2 * size * tree.norm(prox.normal_part)


def slope_of(problem: Problem, v: Array, step: Array) -> Array:
    """A bound on the objective's slope along the prox step `v`: −‖V‖²/t for a convex term."""
    concavity = 0.5 / parts(problem)[1]._capped(jnp.full((), jnp.inf, step.dtype))
    return -tree.inner(v, v * (1 / step - concavity))


def search_along(
    problem: Problem,
    origin: Sample,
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
    manifold, _ = parts(problem)
    v = prox.point - origin.x
    slope = slope_of(problem, v, step)

    def attempt(length: Array) -> Trial:
        sample = evaluate(problem, manifold.retract(origin.x, length * v))
        reduced_gradient = sample.gradient - manifold._normal(sample.x, multiplier)
        rise = tree.inner(reduced_gradient - prox.reduced_gradient, v)
        return Trial(sample, objective(problem, sample), slope + rise)

    return backtrack(
        attempt,
        Trial(origin, objective(problem, origin), slope),
        1.0,
        decrease=decrease,
        shrink=shrink,
        noise=objective_noise(problem, origin, prox, context),
        active=context.active,
        allowance=allowance,
    )


def candidate_after(
    problem: Problem, origin: Sample, prox: ProxStep, step: Array, search: Search
) -> dict[str, Array]:
    """The point to report after a search along `prox`, with its subgradient and residual."""
    manifold, reached = parts(problem)[0], search.trial.point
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
