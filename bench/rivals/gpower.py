"""The generalised power method of Journée, Nesterov, Richtárik and Sepulchre, and its models.

A component maximises a convex function of a unit vector x in sample space, and its loading follows
from Aᵀx. The next component does the same on what is left of A. Loadings are not orthogonal.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmanifold as jm
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import replace
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.smooth.base import Point, SmoothSolver, SmoothState, starting_at


class GPower(SmoothSolver[SmoothState]):
    """For a concave cost: move to the point of the manifold where its linearisation is least."""

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> SmoothState:
        return SmoothState(**starting_at(Point.of(objective, start)))

    def _step(self, objective: Objective, state: SmoothState, context: Context) -> SmoothState:
        x = objective.manifold.project(-state.point.evaluation.gradient)
        point = Point.of(objective, objective.evaluate(x))
        return replace(state, residual=point.gradient_norm, stats=state.counted(1), point=point)


def _l1_cost(x: Array, a: Array, threshold: Array) -> Array:
    return -jnp.sum(jnp.maximum(jnp.abs(x @ a) - threshold, 0) ** 2)


def _l0_cost(x: Array, a: Array, threshold: Array) -> Array:
    return -jnp.sum(jnp.maximum((x @ a) ** 2 - threshold**2, 0))


COSTS = {"ℓ₁": _l1_cost, "ℓ₀": _l0_cost}


@dataclasses.dataclass(frozen=True)
class Component:
    """The leading sparse component of `a`, with a penalty of `COSTS`.

    A feature is dropped where |aᵢᵀx| is below this `share` of the longest column's norm.
    """

    a: np.ndarray
    penalty: str
    share: float

    @property
    def threshold(self) -> float:
        return self.share * np.linalg.norm(self.a, axis=0).max()

    @property
    def problem(self) -> jm.Problem:
        longest = self.a[:, np.argmax(np.linalg.norm(self.a, axis=0))]
        manifold, args = jm.Sphere(len(self.a)), (self.a, self.threshold)
        return jm.Problem(manifold, COSTS[self.penalty], args, start=longest)

    def loading(self, x: np.ndarray) -> np.ndarray:
        """For a solution of `problem`. ℓ₁ only picks the features, so x is fitted to them anew."""
        kept = self.a * (np.abs(x @ self.a) > self.threshold)[None, :]
        if self.penalty == "ℓ₁":
            x = np.linalg.eigh(kept @ kept.T)[1][:, -1]
        return x @ kept / np.linalg.norm(x @ kept)

    def deflated(self, loading: np.ndarray) -> "Component":
        return dataclasses.replace(self, a=self.a - np.outer(self.a @ loading, loading))
