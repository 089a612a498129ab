"""The constraint x ≥ 0."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.dense import inexact
from jaxmanifold.regularizers.base import Regularizer


class NonNegative(Regularizer):
    """h(x) = 0 if no entry is negative, and ∞ otherwise.

    It needs real points on `Sphere`, `Oblique` or `Euclidean`. A start with negative entries is
    moved to the nearest point that has none.
    """

    _kind = "constraint"
    _homogeneous = True

    def value(self, x: Array) -> Array:
        x = _real(x)
        return jnp.where(jnp.any(x < 0), jnp.inf, 0).astype(x.dtype)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        v = _real(v)
        return jnp.where(v <= 0, 0, v)

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        return jnp.where(_real(x) <= 0, jnp.minimum(target, 0), 0)

    def _along_axes(self, v: Array, step: ArrayLike) -> tuple[Array, Array]:
        return jnp.ones_like(v), v


def _real(x: Array) -> Array:
    if jnp.iscomplexobj(x):
        raise TypeError(
            "NonNegative needs real points, but this one is complex. Start from a real x0, or "
            "pass a real dtype to Problem."
        )
    return inexact(x)
