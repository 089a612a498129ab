"""A damped BFGS approximation of the Hessian, as its last few secant pairs."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import matmul, safe_divide
from jaxmanifold.linalg.tree import Operator
from jaxmanifold.pytree import Struct

# Powell's damping keeps ⟨s, y⟩ at or above this share of ⟨s, Bs⟩.
_LEAST_CURVATURE = 0.2


class SecantHessian(Struct):
    """The flattened pairs (s, y), oldest first, scaled to ‖s‖ = 1. Empty slots are 0."""

    moves: Array
    changes: Array

    @staticmethod
    def empty(x: Array, memory: int) -> "SecantHessian":
        slots = jnp.zeros((memory, x.size), x.dtype)
        return SecantHessian(slots, slots)

    def remember(self, move: Array, change: Array, expected: Array) -> "SecantHessian":
        """With a pair in place of the oldest, damped towards the `expected` change Bs."""
        length = tree.norm(move)
        move, change, expected = (safe_divide(v.ravel(), length) for v in (move, change, expected))
        share = safe_divide(tree.inner(move, change), tree.inner(move, expected))
        kept = (1 - _LEAST_CURVATURE) / (1 - jnp.minimum(share, _LEAST_CURVATURE))
        return SecantHessian(
            jnp.vstack([self.moves[1:], move]),
            jnp.vstack([self.changes[1:], kept * change + (1 - kept) * expected]),
        )

    def operator(self) -> Operator:
        """The product with B, after the updates from B = I. It is linear over the reals only."""

        def times(factors: Array, weights: Array, v: Array) -> Array:
            overlaps = jnp.real(matmul(factors, jnp.conj(v.ravel())))
            return v + matmul(weights * overlaps, factors).reshape(v.shape)

        def update(terms: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
            (factors, weights), move = terms, self.moves[index]
            pair = jnp.stack([times(factors, weights, move), self.changes[index]])
            curvatures = jnp.real(matmul(pair, jnp.conj(move)))
            signed = jnp.where(jnp.all(curvatures > 0), jnp.array([-1, 1]) / curvatures, 0)
            rows = 2 * index + jnp.arange(2)
            return (factors.at[rows].set(pair), weights.at[rows].set(signed)), None

        # B = I + Σ weight·factor·⟨factor, ·⟩, with two terms for each pair.
        blank = jnp.zeros_like(jnp.vstack([self.moves, self.changes]))
        start = blank, jnp.zeros(len(blank), tree.real_dtype(blank))
        terms, _ = control.scan(update, start, jnp.arange(len(self.moves)))
        return lambda v: times(*terms, v)
