"""The ℓ₁ norm, and what other entrywise penalties share with it."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.dense import abs_squared, inexact, phase, safe_divide, safe_sqrt
from jaxmanifold.pytree import number
from jaxmanifold.regularizers.base import Regularizer, check_broadcast, real_like


class Entrywise(Regularizer):
    """A sum of functions of |xᵢ|, each with a kink of slope `weight` at zero."""

    weight: ArrayLike = number(at_least=0, scalar=False)

    _entrywise = True
    _may_be_infinite = False

    @abc.abstractmethod
    def _slope(self, x: Array) -> Array:
        """Each entry's derivative in |xᵢ|."""

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        slope = self._slope(x)
        unit = phase(x) if jnp.iscomplexobj(x) else jnp.sign(x)
        return jnp.where(x == 0, _clip(target, slope), slope * unit)

    def _stop_at_kinks(self, x: Array, y: Array) -> Array:
        crossed = (jnp.real(jnp.conj(x) * y) <= 0) & (real_like(self.weight, x) > 0)
        return jnp.where(crossed, 0, y)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        check_broadcast(f"{type(self).__name__}'s weight", self.weight, shape)


class L1(Entrywise):
    """h(x) = Σ weight·|xᵢ|, which sets single entries to zero.

    Args:
        weight: Nonnegative; a scalar, or an array that broadcasts against the point.

    Examples:
        >>> print(jm.L1(1.0).prox(jnp.array([3.0, 0.5, -2.0]), step=1.0))
        [ 2.  0. -1.]
    """

    _homogeneous = True

    def value(self, x: Array) -> Array:
        x = inexact(x)
        return jnp.sum(real_like(self.weight, x) * jnp.abs(x))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        v = inexact(v)
        return v - _clip(v, self._threshold(v, step))

    def prox_jacobian(self, v: Array, step: ArrayLike) -> Callable[[Array], Array]:
        v = inexact(v)
        threshold, size = self._threshold(v, step), jnp.abs(v)
        kept = (size > threshold) | (threshold == 0)
        if not jnp.iscomplexobj(v):
            return lambda dv: jnp.where(kept, dv, 0)
        phase, shrink = safe_divide(v, size), safe_divide(threshold, size)

        def jacobian(dv: Array) -> Array:
            turning = dv - phase * jnp.real(jnp.conj(phase) * dv)
            return jnp.where(kept, dv - shrink * turning, 0)

        return jacobian

    def _threshold(self, v: Array, step: ArrayLike) -> Array:
        return real_like(self.weight, v) * real_like(step, v)

    def _slope(self, x: Array) -> Array:
        return real_like(self.weight, x)

    def _along_axes(self, v: Array, step: ArrayLike) -> tuple[Array, Array]:
        return jnp.where(v == 0, 1, jnp.sign(v)), jnp.abs(v) - self._threshold(v, step)


def _clip(v: Array, bound: Array) -> Array:
    """The nearest array with entries of modulus at most `bound`; those within it are untouched."""
    # Unlike `jnp.clip`, these selections have the right derivatives at a bound of 0.
    if not jnp.iscomplexobj(v):
        return jnp.where(v >= bound, bound, jnp.where(v < -bound, -bound, v))
    size = safe_sqrt(abs_squared(v))
    return jnp.where(size >= bound, v * safe_divide(bound, size), v)
