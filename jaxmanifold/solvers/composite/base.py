"""What the composite solvers share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.result import count
from jaxmanifold.solvers.base import RUNNING, Solver, State, StateT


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


def start_fields(objective: Composite, start: Evaluation) -> dict[str, Any]:
    """The fields of `CompositeState` at a start, with the least-squares multiplier."""
    manifold, term = objective.manifold, objective.term
    subgradient = term._nearest_subgradient(start.x, jnp.zeros_like(start.x))
    if subgradient is None:
        subgradient = jnp.zeros_like(start.x)
    total = start.gradient + subgradient
    multiplier = manifold._normal_part(start.x, total)
    return {
        "residual": tree.norm(total - manifold._normal(start.x, multiplier)),
        "status": jnp.int32(RUNNING),
        "stats": count(evaluations=1),
        "x": start.x,
        "subgradient": subgradient,
        "multiplier": multiplier,
    }
