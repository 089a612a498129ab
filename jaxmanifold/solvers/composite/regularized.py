"""What ARPQN and ARPN share: a model with a term σ‖V‖²/2, where a ratio test sets σ."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.objective import Evaluation
from jaxmanifold.pytree import number
from jaxmanifold.solvers.base import StateT
from jaxmanifold.solvers.composite.base import CompositeSolver, CompositeState
from jaxmanifold.solvers.parts.options import check_order


class RegularizedState(CompositeState):
    base: Evaluation
    scale: Array  # the curvature at the start, which stands for the paper's 1
    regularization: Array


class Regularized(CompositeSolver[StateT], kw_only=True):
    """The options that ARPQN and ARPN have in common."""

    regularization: ArrayLike = number(default=1.0, above=0)
    accept_ratio: ArrayLike = number(default=0.2, above=0, below=1)
    good_ratio: ArrayLike = number(default=0.9, above=0, below=1)
    relax: ArrayLike = number(default=0.3, above=0, below=1)
    tighten: ArrayLike = number(default=3.0, above=1)
    decrease: ArrayLike = number(default=1e-4, above=0, below=1)
    shrink: ArrayLike = number(default=0.5, above=0, below=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self, "accept_ratio", "good_ratio")

    def _judge(self, ratio: Array, state: RegularizedState) -> tuple[Array, Array]:
        """Whether the step is accepted, and the next σ. A NaN ratio is a rejection."""
        accepted = ratio >= self.accept_ratio
        factor = jnp.where(ratio >= self.good_ratio, self.relax, 1)
        regularization = state.regularization * jnp.where(accepted, factor, self.tighten)
        # σ has a floor, since each fall below it would take a rejected step to undo.
        return accepted, jnp.maximum(regularization, tree.epsilon(ratio) ** 0.5 * state.scale)
