"""The ℓ₁ norm."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.dense import abs_squared, safe_divide, safe_sqrt
from jaxmanifold.pytree import number
from jaxmanifold.regularizers.base import Regularizer, broadcasts_to, inexact, real_like


class L1(Regularizer):
    """h(x) = Σ weight·|xᵢ|, which sets single entries to zero.

    Args:
        weight: Nonnegative; a scalar, or an array that broadcasts against the point.
    """

    weight: ArrayLike = number(at_least=0, scalar=False)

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

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        weight = real_like(self.weight, x)
        return jnp.where(x == 0, _clip(target, weight), weight * jnp.sign(x))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if not broadcasts_to(self.weight, shape):
            raise ValueError(
                f"L1's weight has shape {np.shape(self.weight)}, which does not broadcast to the "
                f"point's shape {shape}. To try several weights, use jax.vmap."
            )


def _clip(v: Array, bound: Array) -> Array:
    """The nearest array with entries of modulus at most `bound`; those within it are untouched."""
    if not jnp.iscomplexobj(v):
        return jnp.clip(v, -bound, bound)
    size = safe_sqrt(abs_squared(v))
    return jnp.where(size > bound, v * safe_divide(bound, size), v)
