"""Splitting for orthogonality constraints."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import matmul
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.pytree import replace
from jaxmanifold.solvers.base import Context, State, first_fields
from jaxmanifold.solvers.composite.base import CompositeSolver


class SOCState(State):
    sparse: Array  # Q
    frame: Array  # X
    sparse_dual: Array  # Λ
    frame_dual: Array  # Γ
    penalty: Array  # β
    inverse: Array  # of βI − AAᵀ

    def candidate(self) -> tuple[Array, Array]:
        return self.sparse, self.penalty * self.sparse_dual


class SOC(CompositeSolver[SOCState]):
    """Lai and Osher's three-block ADMM for `sparse_pca(a, ...)`, as Huang and Wei state it.

    Their penalty β = 2 leaves (4.2) without a minimum. Here it is 2‖A‖₂².
    """

    a: Array

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> SOCState:
        variances, axes = jnp.linalg.eigh(matmul(self.a, self.a.T))
        penalty, zero = 2 * variances[-1], jnp.zeros_like(start.x)
        return SOCState(
            **first_fields(jnp.full_like(start.value, jnp.inf)),
            sparse=start.x,
            frame=start.x,
            sparse_dual=zero,
            frame_dual=zero,
            penalty=penalty,
            inverse=matmul(axes / (penalty - variances)[None, :], axes.T),
        )

    def _step(self, objective: Composite, state: SOCState, context: Context) -> SOCState:
        # (βI − AᵀA)P = β·centre, by Woodbury's identity. On CPU the thin factor goes on the left.
        centre = (state.sparse - state.sparse_dual + state.frame - state.frame_dual) / 2
        free = centre + matmul(matmul(matmul(self.a, centre).T, state.inverse), self.a).T
        sparse = objective.term.prox(free + state.sparse_dual, 1 / state.penalty)
        frame = objective.manifold._project_nearby(free + state.frame_dual)
        dual_residual = tree.norm(sparse - state.sparse + frame - state.frame)
        return replace(
            state,
            residual=state.penalty * jnp.hypot(dual_residual, tree.norm(sparse - frame)),
            stats=state.counted(1),
            sparse=sparse,
            frame=frame,
            sparse_dual=state.sparse_dual + free - sparse,
            frame_dual=state.frame_dual + free - frame,
        )
