"""A stand-in for a factor that must stay positive: itself above a knee, and a hyperbola below.

A step that multiplies a square root by it approaches the boundary and does not cross. Crossing
would reflect the step, and the slope at its end would have the wrong sign. Only a step that dwarfs
the root is reflected, so that a point on the boundary can leave it along either sign of a tangent.
"""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg.symmetric import _apply, _Function

# A Newton step aims exactly at a minimiser on the boundary, and leaves half this share of the way.
_KNEE = 0.1
_MIRROR = -1000.0


def kept_positive(factor: Array) -> Array:
    below = _KNEE * _hyperbola(factor) + jnp.maximum(_MIRROR - factor, 0)
    return jnp.where(factor >= _KNEE, factor, below)


def kept_definite(factor: Array) -> Array:
    """`kept_positive` for each eigenvalue of a Hermitian matrix."""
    return _apply(_Knee(), factor)


def _hyperbola(factor: Array) -> Array:
    return _KNEE / (2 * _KNEE - jnp.minimum(factor, _KNEE))


def _share_above(level: float, a: Array, b: Array) -> Array:
    """Of the interval between `a` and `b`."""
    across = (a >= level) != (b >= level)
    rise = jnp.maximum(a, level) - jnp.maximum(b, level)
    return jnp.where(across, rise / jnp.where(across, a - b, 1), a >= level)


class _Knee(_Function):
    def value(self, w: Array) -> Array:
        return kept_positive(w)

    def slope(self, a: Array, b: Array) -> Array:
        straight, mirrored = _share_above(_KNEE, a, b), 1 - _share_above(_MIRROR, a, b)
        return straight + (1 - straight) * _hyperbola(a) * _hyperbola(b) - mirrored

    def scale(self, w: Array) -> Array:
        return jnp.maximum(jnp.abs(w), _KNEE)
