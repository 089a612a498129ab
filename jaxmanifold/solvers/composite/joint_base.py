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
from jaxmanifold.result import count
from jaxmanifold.solvers.base import RUNNING, Context, State, StateT
from jaxmanifold.solvers.composite.base import CompositeSolver
from jaxmanifold.solvers.parts.backtracking import Search, Trial, backtrack


class CertifiedPoint(Struct):
    """A feasible point, with its certificate."""

    evaluation: Evaluation
    subgradient: Array
    stationarity: Array

    @staticmethod
    def of(objective: Composite, evaluation: Evaluation, subgradient: Array) -> "CertifiedPoint":
        best = best_subgradient(objective, evaluation, subgradient)
        residual = tangent_residual(objective.manifold, evaluation, best)
        return CertifiedPoint(
            evaluation, subgradient if best is None else best, tree.norm(residual)
        )

    @staticmethod
    def start(objective: Composite, evaluation: Evaluation) -> "CertifiedPoint":
        zero = jnp.zeros_like(evaluation.x)
        nearest = objective.term._nearest_subgradient(evaluation.x, zero)
        return CertifiedPoint.of(objective, evaluation, zero if nearest is None else nearest)


class JointState(State):
    point: CertifiedPoint
    step: Array

    def candidate(self) -> tuple[Array, Array]:
        return self.point.evaluation.x, self.point.subgradient


def joint_start(objective: Composite, start: Evaluation, context: Context) -> dict[str, Any]:
    """The fields that every first `JointState` has."""
    point = CertifiedPoint.start(objective, start)
    step = first_step(context.curvature, point.stationarity, objective.manifold._extent(start.x))
    return {
        "residual": point.stationarity,
        "status": jnp.int32(RUNNING),
        "stats": count(evaluations=1),
        "point": point,
        "step": step,
    }


class JointSolver(CompositeSolver[StateT]):
    """A method that needs the prox of the term and the manifold together."""

    def _check(self, objective: Composite) -> None:
        super()._check(objective)
        if pair := lacks_joint_prox(objective.manifold, objective.term):
            raise ValueError(
                f"{type(self).__name__} needs a prox in closed form, and has none for {pair}. It "
                f"takes L1, NonNegative or no term on Sphere and Oblique, and any term on "
                f"Euclidean. Leave solver=None, or use AManPG."
            )


def iterate_noise(objective: Composite, origin: CertifiedPoint, context: Context) -> Array:
    evaluation, extent = origin.evaluation, objective.manifold._extent(origin.evaluation.x)
    slopes = jnp.abs(evaluation.gradient) + jnp.abs(origin.subgradient)
    sensitivity = tree.inner(slopes, jnp.abs(evaluation.x))
    return context.noise(objective.total(evaluation), sensitivity, extent)


def search_prox_step(
    objective: Composite,
    origin: CertifiedPoint,
    step: Array,
    context: Context,
    *,
    decrease: ArrayLike,
    shrink: ArrayLike,
    allowance: ArrayLike = 0.0,
) -> Search:
    """Shrink t until y = prox(x − t∇f) has φ(y) + decrease·‖y − x‖²/(2t) ≤ φ(x) + allowance.

    The trials' points are iterates, and their values are the left side.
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

    return backtrack(
        attempt,
        Trial(origin, objective.total(here), slope),
        step,
        decrease=0.0,
        shrink=shrink,
        allowance=allowance,
        noise=iterate_noise(objective, origin, context),
        active=context.active,
    )


def bounded_step(objective: Composite, evaluation: Evaluation, step: Array, reach: float) -> Array:
    """`step`, cut to what the term allows and to a move of `reach` times the point's size."""
    manifold, term = objective.manifold, objective.term
    longest = reach * manifold._extent(evaluation.x) / tree.norm(evaluation.gradient)
    return term._capped(jnp.minimum(step, longest))
