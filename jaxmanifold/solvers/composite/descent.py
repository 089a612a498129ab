"""A tangent prox step and a search along it: the step of ManPG, which its relatives build on."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.optimality.curvature import first_step, lipschitz_estimate
from jaxmanifold.proximal.tangent import ProxStep, tangent_prox
from jaxmanifold.pytree import Struct, number, replace, static
from jaxmanifold.solvers.base import RUNNING, Context, StateT
from jaxmanifold.solvers.composite.base import CompositeSolver, start_fields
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

    def _first_fields(
        self, objective: Composite, start: Evaluation, context: Context
    ) -> dict[str, Any]:
        fields = start_fields(objective, start)
        safe_step = inverse_lipschitz(objective, start, fields["residual"], context)
        return {**fields, "step": self._first_step(safe_step), "inverse_lipschitz": safe_step}

    def _descent(
        self, objective: Composite, state: Any, at: Evaluation, multiplier: Array, active: Array
    ) -> "Descent":
        """With the state's step; if `weighted`, over max(diagonal of Hess f, floor)."""
        manifold, step = objective.manifold, state.step
        if self.weighted and objective.hessian_diagonal is not None:
            bending = manifold._normal_diagonal(manifold._normal_part(at.x, at.gradient))
            floor = self.weight_floor / state.inverse_lipschitz
            step /= jnp.fmax(objective.hessian_diagonal(at.x) - bending, floor)
        return Descent.of(objective, at, multiplier, objective.term._capped(step), active)


def curvature_scale(
    objective: Composite, start: Evaluation, residual: Array, context: Context
) -> Array:
    """A positive curvature in the cost's units: the scale of constants that papers set to 1."""
    return 1 / first_step(context.curvature, residual, objective.manifold._extent(start.x))


def inverse_lipschitz(
    objective: Composite, start: Evaluation, residual: Array, context: Context
) -> Array:
    """1/L. The Riemannian curvature counts too, since a linear cost has L = 0."""
    curvature = jnp.maximum(lipschitz_estimate(objective, start, context.active), context.curvature)
    return first_step(curvature, residual, objective.manifold._extent(start.x))


class Descent(Struct):
    """A tangent prox step V from `origin`, to search along."""

    objective: Composite
    origin: Evaluation
    step: Array  # t
    prox: ProxStep
    multiplier: Array  # the warm start's, with the prox step's correction

    @staticmethod
    def of(
        objective: Composite, origin: Evaluation, multiplier: Array, step: Array, active: Array
    ) -> "Descent":
        """Its error, ‖V‖²/100 at most, changes the objective by much less than the step does."""
        prox = tangent_prox(
            objective.manifold,
            objective.term,
            origin.x,
            origin.gradient - objective.manifold._normal(origin.x, multiplier),
            step,
            tolerance=lambda length: 0.01 * jnp.minimum(length, 1) ** 2,
            max_steps=100,
            active=active,
        )
        return Descent(objective, origin, step, prox, multiplier + prox.correction)

    @property
    def v(self) -> Array:
        return self.prox.point - self.origin.x

    def slope(self, v: Array) -> Array:
        """A bound on the objective's slope along the prox step `v`: −‖V‖²/t for a convex term."""
        concavity = 0.5 / self.objective.term._capped(jnp.full((), jnp.inf, self.step.dtype))
        return -tree.inner(v, v * (1 / self.step - concavity))

    def noise(self, context: Context) -> Array:
        """Rounding, plus the effect of retracting away what V has outside the tangent space."""
        size = tree.norm(self.origin.gradient) + tree.norm(self.prox.reduced_gradient)
        extent = self.objective.manifold._extent(self.origin.x)
        rounding = context.noise(self.objective.total(self.origin), size * extent, extent)
        return rounding + 2 * size * tree.norm(self.prox.normal_part)

    def search(self, context: Context, **rule: ArrayLike) -> Search:
        """Backtrack by this `rule` until the objective falls by decrease·α·‖V‖²/t."""
        objective, origin, v = self.objective, self.origin, self.v
        manifold, slope = objective.manifold, self.slope(v)

        def attempt(length: Array) -> Trial:
            at = objective.evaluate(manifold.retract(origin.x, length * v))
            reduced_gradient = at.gradient - manifold._normal(at.x, self.multiplier)
            rise = tree.inner(reduced_gradient - self.prox.reduced_gradient, v)
            return Trial(at, objective.total(at), slope + rise)

        start, noise = Trial(origin, objective.total(origin), slope), self.noise(context)
        return backtrack(attempt, start, 1.0, noise=noise, active=context.active, **rule)

    def taken(self, state: StateT, search: Search, **fields: Any) -> StateT:
        """`state` with its `base` where `search` ended, and a solver's own `fields` changed too."""
        manifold, origin, prox = self.objective.manifold, self.origin, self.prox
        reached, subgradient = search.trial.point, prox.subgradient(origin.x, self.step)
        # The prox point has the zeros, but may lie outside the cost's domain or far uphill.
        far = prox.length > _NEAR * manifold._extent(origin.x)
        unusable = (search.status != RUNNING) | search.met_nonfinite | (far & (search.length < 1))
        # The residual at the prox point, extrapolated from the gradient that the search paid for.
        before = manifold.to_tangent(origin.x, origin.gradient + subgradient)
        after = manifold.to_tangent(reached.x, reached.gradient + subgradient)
        return replace(
            state,
            residual=tree.norm(before + (after - before) / search.length),
            status=search.status,
            stats=state.counted(search.evaluations, prox.iterations),
            x=jnp.where(unusable, reached.x, prox.point),
            subgradient=subgradient,
            multiplier=self.multiplier,
            base=reached,
            **fields,
        )
