"""What the composite solvers share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.solvers.base import Solver, State, StateT, first_fields


class CompositeState(State):
    """`x` is the last prox output: exactly sparse, and off the manifold by about ‖V‖²."""

    x: Array
    subgradient: Array
    multiplier: Array

    def candidate(self) -> tuple[Array, Array]:
        return self.x, self.subgradient


class CompositeSolver(Solver[StateT]):
    def _check(self, objective: Composite) -> None:
        if not objective.manifold._offers(Constrained):
            raise ValueError(
                f"{type(self).__name__} takes proximal steps, which {objective.manifold} does not "
                f"offer. Leave solver=None, or use a smooth solver such as GBB."
            )


def least_subgradient(objective: Composite, x: Array) -> Array:
    """The shortest element of ∂h(x), or 0 for a term that cannot give it."""
    nearest = objective.term._nearest_subgradient(x, jnp.zeros_like(x))
    return jnp.zeros_like(x) if nearest is None else nearest


def start_fields(
    objective: Composite, start: Evaluation, subgradient: Array | None = None
) -> dict[str, Any]:
    """The fields of `CompositeState` at a start, with the least-squares multiplier."""
    manifold = objective.manifold
    subgradient = least_subgradient(objective, start.x) if subgradient is None else subgradient
    total = start.gradient + subgradient
    multiplier = manifold._normal_part(start.x, total)
    fields = first_fields(tree.norm(total - manifold._normal(start.x, multiplier)))
    return {**fields, "x": start.x, "subgradient": subgradient, "multiplier": multiplier}
