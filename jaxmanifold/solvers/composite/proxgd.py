"""Proximal gradient descent, with the manifold inside the prox."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.optimality.certificate import best_subgradient, tangent_residual
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.problem import Problem, Sample, evaluate
from jaxmanifold.proximal.joint import joint_prox, lacks_joint_prox
from jaxmanifold.pytree import Struct, number
from jaxmanifold.result import count
from jaxmanifold.solvers.base import RUNNING, Context, State, StateT
from jaxmanifold.solvers.composite.base import CompositeSolver, parts
from jaxmanifold.solvers.composite.descent import objective
from jaxmanifold.solvers.parts.backtracking import Reference, Search, Trial, backtrack

# How far a gradient step may reach, in units of the point's size.
_LONGEST_REACH = 100.0


class Iterate(Struct):
    """A feasible point, with its certificate."""

    sample: Sample
    subgradient: Array
    stationarity: Array

    @staticmethod
    def of(problem: Problem, sample: Sample, subgradient: Array) -> "Iterate":
        best = best_subgradient(problem, sample, subgradient)
        residual = tangent_residual(problem.manifold, sample, best)
        return Iterate(sample, subgradient if best is None else best, tree.norm(residual))

    @staticmethod
    def start(problem: Problem, sample: Sample) -> "Iterate":
        zero = jnp.zeros_like(sample.x)
        nearest = parts(problem)[1]._nearest_subgradient(sample.x, zero)
        return Iterate.of(problem, sample, zero if nearest is None else nearest)


class JointState(State):
    point: Iterate
    step: Array

    def candidate(self) -> tuple[Array, Array]:
        return self.point.sample.x, self.point.subgradient


def joint_start(problem: Problem, start: Sample, context: Context) -> dict[str, Any]:
    """The fields that every first `JointState` has."""
    point = Iterate.start(problem, start)
    step = first_step(context.curvature, point.stationarity, problem.manifold._extent(start.x))
    return {
        "residual": point.stationarity,
        "status": jnp.int32(RUNNING),
        "stats": count(evaluations=1),
        "point": point,
        "step": step,
    }


class JointSolver(CompositeSolver[StateT]):
    """A method that needs the prox of the term and the manifold together."""

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if pair := lacks_joint_prox(*parts(problem)):
            raise ValueError(
                f"{type(self).__name__} needs a prox in closed form, and has none for {pair}. It "
                f"takes L1, NonNegative or no term on Sphere and Oblique, and any term on "
                f"Euclidean. Leave solver=None, or use AManPG."
            )


def iterate_noise(problem: Problem, origin: Iterate, context: Context) -> Array:
    sample, extent = origin.sample, problem.manifold._extent(origin.sample.x)
    slopes = jnp.abs(sample.gradient) + jnp.abs(origin.subgradient)
    sensitivity = tree.inner(slopes, jnp.abs(sample.x))
    return context.noise(objective(problem, sample), sensitivity, extent)


def search_prox_step(
    problem: Problem,
    origin: Iterate,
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
    manifold, regularizer = parts(problem)
    here, slope = origin.sample, -(origin.stationarity**2)

    def attempt(length: Array) -> Trial:
        y, subgradient = joint_prox(manifold, regularizer, here.x - length * here.gradient, length)
        there, move = evaluate(problem, y), y - here.x
        margin = decrease * tree.inner(move, move) / (2 * length)
        # The path has kinks, so the slopes that stand in for values are taken along the chord.
        leaving = tree.inner(tangent_residual(manifold, here, subgradient), move)
        arriving = tree.inner(tangent_residual(manifold, there, subgradient), move)
        ratio = jnp.where(leaving < 0, arriving / leaving, 1 + 0 * arriving)
        point = Iterate.of(problem, there, subgradient)
        return Trial(point, objective(problem, there) + margin, slope * ratio)

    return backtrack(
        attempt,
        Trial(origin, objective(problem, here), slope),
        step,
        decrease=0.0,
        shrink=shrink,
        allowance=allowance,
        noise=iterate_noise(problem, origin, context),
        active=context.active,
    )


def bounded_step(problem: Problem, sample: Sample, step: Array, reach: float) -> Array:
    """`step`, cut to what the term allows and to a move of `reach` times the point's size."""
    manifold, regularizer = parts(problem)
    longest = reach * manifold._extent(sample.x) / tree.norm(sample.gradient)
    return regularizer._capped(jnp.minimum(step, longest))


class ProxGDState(JointState):
    long_step_next: Array
    reference: Reference


class ProxGD(JointSolver[ProxGDState], kw_only=True):
    """Proximal gradient steps of Barzilai-Borwein length, with a nonmonotone search.

    From Hu, Deng, Wu and Li, "A projected semismooth Newton method for a class of nonconvex
    composite programs with strong prox-regularity" (2024). The prox includes the manifold, so
    every iterate is both feasible and sparse. y = prox(x − t∇f) is accepted when its objective is
    at most C − decrease·‖y − x‖²/(2t), where C is a weighted mean of past values.

    It takes `L1`, `NonNegative` or no term on `Sphere` and `Oblique`, and any term on `Euclidean`.

    Args:
        decrease: The paper's ϱ.
        shrink: The paper's δ, by which a rejected step is multiplied.
        memory: The paper's ϖ, the weight of past values in C. 0 gives a monotone search.
    """

    decrease: ArrayLike = number(default=1e-4, above=0, below=1)
    shrink: ArrayLike = number(default=0.5, above=0, below=1)
    memory: ArrayLike = number(default=0.85, at_least=0, below=1)

    def _init(self, problem: Problem, start: Sample, context: Context) -> ProxGDState:
        return ProxGDState(
            **joint_start(problem, start, context),
            long_step_next=jnp.bool_(True),
            reference=Reference.start(start.value),
        )

    def _step(self, problem: Problem, state: ProxGDState, context: Context) -> ProxGDState:
        before = state.point.sample
        search = search_prox_step(
            problem,
            state.point,
            bounded_step(problem, before, state.step, _LONGEST_REACH),
            context,
            decrease=self.decrease,
            shrink=self.shrink,
            allowance=state.reference.allowance,
        )
        point = search.trial.point
        # With y over a length in x, the three products stay in range at any scale of the cost.
        s, y = point.sample.x - before.x, search.length * (point.sample.gradient - before.gradient)
        ss, sy, yy = tree.inner(s, s), jnp.abs(tree.inner(s, y)), tree.inner(y, y)
        ratio = jnp.where(state.long_step_next, safe_divide(ss, sy), safe_divide(sy, yy))
        return ProxGDState(
            residual=point.stationarity,
            status=search.status,
            stats=count(state.stats, evaluations=search.evaluations),
            point=point,
            step=search.length * jnp.where(ratio > 0, ratio, jnp.where(ss > 0, 10, 1)),
            long_step_next=~state.long_step_next,
            reference=state.reference.after(search.change, self.memory),
        )
