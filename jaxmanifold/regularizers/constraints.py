"""The terms that stand for a problem's equalities and inequalities."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.regularizers.base import Regularizer


class EqualToZero(Regularizer):
    _entrywise = True

    def value(self, x: Array) -> Array:
        return jnp.where(jnp.any(x != 0), jnp.inf, 0).astype(jnp.real(x).dtype)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return jnp.zeros_like(v)

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        return target


class AtMostZero(Regularizer):
    _entrywise = True

    def value(self, x: Array) -> Array:
        return jnp.where(jnp.any(x > 0), jnp.inf, 0).astype(x.dtype)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return jnp.where(v >= 0, 0, v)

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        return jnp.where(x >= 0, jnp.maximum(target, 0), 0)
