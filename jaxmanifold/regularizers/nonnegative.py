"""The constraint x ≥ 0."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.regularizers.base import Regularizer, real_entries


class NonNegative(Regularizer):
    """h(x) = 0 if no entry is negative, and ∞ otherwise.

    It needs real points. A start may have negative entries.
    """

    _kind = "constraint"
    _homogeneous = True
    _entrywise = True

    def value(self, x: Array) -> Array:
        x = real_entries(self._name, x)
        return jnp.where(jnp.any(x < 0), jnp.inf, 0).astype(x.dtype)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        v = real_entries(self._name, v)
        return jnp.where(v <= 0, 0, v)

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        return jnp.where(real_entries(self._name, x) <= 0, jnp.minimum(target, 0), 0)

    def _along_axes(self, v: Array, step: ArrayLike) -> tuple[Array, Array]:
        return jnp.ones_like(v), v
