"""What the methods share whose prox includes the manifold."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.optimality.certificate import best_subgradient, tangent_residual
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.proximal.joint import joint_prox, lacks_joint_prox
from jaxmanifold.pytree import Struct
from jaxmanifold.solvers.base import Context, State, StateT, first_fields
from jaxmanifold.solvers.composite.base import CompositeSolver, least_subgradient
from jaxmanifold.solvers.parts.backtracking import Search, Trial, backtrack


class CertifiedPoint(Struct):
    """The iterate of ProxGD and ProxSSN: an `Evaluation`, plus a subgradient and its residual."""

    evaluation: Evaluation
    subgradient: Array
    stationarity: Array

    @staticmethod
    def of(objective: Composite, at: Evaluation, subgradient: Array) -> "CertifiedPoint":
        best = best_subgradient(objective, at, subgradient)
        residual = tangent_residual(objective.manifold, at, best)
        return CertifiedPoint(at, subgradient if best is None else best, tree.norm(residual))


class JointState(State):
    point: CertifiedPoint
    step: Array

    def candidate(self) -> tuple[Array, Array]:
        return self.point.evaluation.x, self.point.subgradient


def joint_start(objective: Composite, start: Evaluation, context: Context) -> dict[str, Any]:
    """The fields that every first `JointState` has."""
    point = CertifiedPoint.of(objective, start, least_subgradient(objective, start.x))
    step = first_step(context.curvature, point.stationarity, objective.manifold._extent(start.x))
    return {**first_fields(point.stationarity), "point": point, "step": step}


class JointSolver(CompositeSolver[StateT]):
    """A method that needs the prox of the term and the manifold together."""

    def _check(self, objective: Composite) -> None:
        super()._check(objective)
        if pair := lacks_joint_prox(objective.manifold, objective.term):
            raise ValueError(
                f"{type(self).__name__} needs a prox in closed form, and has none for {pair}. It "
                f"takes L1, NonNegative or no term on Sphere and Oblique, no term on Stiefel and "
                f"Grassmann, and any term on Euclidean. Leave solver=None, or use AManPG."
            )


def iterate_noise(objective: Composite, origin: CertifiedPoint, context: Context) -> Array:
    at = origin.evaluation
    sensitivity = tree.inner(jnp.abs(at.gradient) + jnp.abs(origin.subgradient), jnp.abs(at.x))
    return context.noise(objective.total(at), sensitivity, objective.manifold._extent(at.x))


def search_prox_step(
    objective: Composite,
    origin: CertifiedPoint,
    step: Array,
    context: Context,
    decrease: ArrayLike,
    **rule: ArrayLike,
) -> Search:
    """Shrink t until y = prox(x − t∇f) has φ(y) + decrease·‖y − x‖²/(2t) ≤ φ(x) + allowance.

    A trial holds a `CertifiedPoint` and the left side. The `rule` is the rest of `backtrack`'s.
    """
    manifold, term = objective.manifold, objective.term
    here, slope = origin.evaluation, -(origin.stationarity**2)

    def attempt(length: Array) -> Trial:
        y, subgradient = joint_prox(manifold, term, here.x - length * here.gradient, length)
        there, move = objective.evaluate(y), y - here.x
        margin = decrease * tree.inner(move, move) / (2 * length)
        # The path has kinks, so the slopes that stand in for values are taken along the chord.
        leaving = tree.inner(tangent_residual(manifold, here, subgradient), move)
        arriving = tree.inner(tangent_residual(manifold, there, subgradient), move)
        ratio = jnp.where(leaving < 0, arriving / leaving, 1 + 0 * arriving)
        point = CertifiedPoint.of(objective, there, subgradient)
        return Trial(point, objective.total(there) + margin, slope * ratio)

    start = Trial(origin, objective.total(here), slope)
    noise = iterate_noise(objective, origin, context)
    return backtrack(attempt, start, step, decrease=0.0, noise=noise, active=context.active, **rule)


def bounded_step(objective: Composite, at: Evaluation, step: Array, reach: float) -> Array:
    """`step`, cut to what the term allows and to a move of `reach` times the point's size."""
    longest = reach * objective.manifold._extent(at.x) / tree.norm(at.gradient)
    return objective.term._capped(jnp.minimum(step, longest))
