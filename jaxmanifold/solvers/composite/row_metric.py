"""The diagonal of a damped limited-memory BFGS matrix that acts on the rows of a point."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, adjoint, matmul, safe_divide
from jaxmanifold.pytree import Struct

# Powell's damping keeps ⟨s, y⟩ at or above this share of ϑ‖s‖².
_LEAST_CURVATURE = 0.25


class RowMetric(Struct):
    """The last pairs (s, y) as n×r matrices, oldest first, scaled to ‖s‖ = 1. Empty slots are 0."""

    moves: Array
    changes: Array

    @staticmethod
    def empty(x: Array, memory: int) -> "RowMetric":
        slots = jnp.zeros((memory, *_as_matrix(x).shape), x.dtype)
        return RowMetric(slots, slots)

    def remember(self, move: Array, change: Array, base: Array) -> "RowMetric":
        """With a pair in place of the oldest, damped towards y = `base`·s."""
        length = tree.norm(move)
        move, change = (safe_divide(_as_matrix(v), length) for v in (move, change))
        share = tree.inner(move, change) / base
        kept = (1 - _LEAST_CURVATURE) / (1 - jnp.minimum(share, _LEAST_CURVATURE))
        damped = kept * change + (1 - kept) * base * move
        return RowMetric(
            jnp.concatenate([self.moves[1:], move[None]]),
            jnp.concatenate([self.changes[1:], damped[None]]),
        )

    def diagonal(self, base: Array, x: Array) -> Array:
        """diag(B) after the updates from B = `base`·I, broadcasting against `x`.

        B is n×n and never formed. Each update adds ±UUᴴ/⟨s, U⟩ for U = Bs and for U = y. Their
        columns are stacked as rows, so that the next Bs takes two long products.
        """
        # In units of `base`, where no square can overflow.
        moves, changes = self.moves.mT, self.changes.mT / base
        factors, weights = moves[0, :0], jnp.zeros(0, base.dtype)
        for move, change in zip(moves, changes, strict=True):
            image = move + matmul(matmul(move, adjoint(factors)) * weights[None, :], factors)
            curvatures = jnp.stack([tree.inner(move, image), tree.inner(move, change)])
            signed = jnp.where(curvatures > 0, jnp.array([-1, 1]) / curvatures, 0)
            factors = jnp.vstack([factors, image, change])
            weights = jnp.append(weights, jnp.repeat(signed, len(move)))
        diagonal = 1 + matmul(weights, abs_squared(factors))
        # B is positive definite, but its diagonal is a difference that rounding can take below 0.
        diagonal = jnp.maximum(diagonal, tree.epsilon(base) ** 0.5)
        return (base * diagonal).reshape(x.shape[:1] + (1,) * (x.ndim - 1))


def _as_matrix(x: Array) -> Array:
    return x.reshape(x.shape[0] if x.ndim else 1, -1)
