"""The folded concave penalties MCP and SCAD: ℓ₁ near zero, and constant far from it."""

import abc

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.dense import inexact, safe_divide, safe_sqrt
from jaxmanifold.pytree import number
from jaxmanifold.regularizers.base import real_like
from jaxmanifold.regularizers.l1 import Entrywise


class _FoldedConcave(Entrywise):
    """The slope in |xᵢ| is `weight` up to a knee, then falls linearly to 0 at a plateau."""

    @abc.abstractmethod
    def _knee(self, weight: Array) -> Array: ...

    @abc.abstractmethod
    def _width(self) -> ArrayLike:
        """The length of the fall, over the weight: the inverse of the weak-convexity modulus."""

    def _profile(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """For each entry of `x`: the weight, the width, the knee and the start of the plateau."""
        weight, width = real_like(self.weight, x), real_like(self._width(), x)
        knee = self._knee(weight)
        return weight, width, knee, knee + width * weight

    def value(self, x: Array) -> Array:
        x = inexact(x)
        weight, width, knee, plateau = self._profile(x)
        size = jnp.abs(x)
        size = jnp.where(size >= plateau, plateau, size)
        fall = jnp.maximum(size - knee, 0)
        return jnp.sum(weight * size - fall * (fall / width) / 2)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        v = inexact(v)
        weight, width, knee, plateau = self._profile(v)
        size, step = jnp.abs(v), real_like(step, v)
        threshold, continuous = step * weight, step < width
        shrunk = jnp.where(size <= threshold, 0, size - threshold)
        steeper = knee + (shrunk - knee) * safe_divide(width, width - step)
        shrunk = jnp.where(continuous & (shrunk > knee), steeper, shrunk)
        # A longer step jumps over the fall, at the size where both ends are equally good.
        span = knee + plateau
        jump = jnp.where(threshold > span, safe_sqrt(threshold * span), (threshold + span) / 2)
        untouched = size >= jnp.where(continuous, plateau, jump)
        phase = safe_divide(v, size) if jnp.iscomplexobj(v) else jnp.sign(v)
        return jnp.where(untouched, v, phase * shrunk)

    def _slope(self, x: Array) -> Array:
        weight, width, knee, _ = self._profile(x)
        return jnp.maximum(weight - jnp.maximum(jnp.abs(x) - knee, 0) / width, 0)

    def _longest_step(self) -> Array:
        # At half the width the prox stretches distances by at most 2.
        return jnp.asarray(self._width()) / 2


class MCP(_FoldedConcave):
    """The minimax concave penalty (Zhang, 2010), which selects entries and spares large ones.

    Each entry costs weight·|xᵢ| − |xᵢ|²/(2·theta) up to |xᵢ| = theta·weight, and no more beyond.
    It is not convex, so solvers keep their prox steps below `theta`. To scale the term by s,
    multiply `weight` and divide `theta` by s.

    Args:
        weight: Nonnegative; a scalar, or an array that broadcasts against the point.
        theta: Positive; 3 is usual for a cost of unit curvature. A large one gives `L1`.
    """

    theta: ArrayLike = number(above=0)

    def _knee(self, weight: Array) -> Array:
        return jnp.zeros_like(weight)

    def _width(self) -> ArrayLike:
        return self.theta


class SCAD(_FoldedConcave):
    """The smoothly clipped absolute deviation (Fan and Li, 2001).

    Each entry costs weight·|xᵢ| up to |xᵢ| = weight. The slope then falls linearly to 0 at
    a·weight. It is not convex, so solvers keep their prox steps below a − 1. Its shape suits a
    cost of about unit curvature; a much flatter one converges slowly.

    Args:
        weight: Nonnegative; a scalar, or an array that broadcasts against the point.
        a: Above 2; 3.7 is usual. A large one gives `L1`.
    """

    a: ArrayLike = number(above=2)

    def _knee(self, weight: Array) -> Array:
        return weight

    def _width(self) -> ArrayLike:
        return jnp.asarray(self.a) - 1
