"""The ℓ₂,₁ norm."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, inexact, safe_divide, safe_sqrt
from jaxmanifold.linalg.entry import kernel
from jaxmanifold.pytree import number
from jaxmanifold.regularizers.base import Regularizer, broadcasts_to, real_like

_MAX_NEWTON_STEPS = 50  # only a guard: the iteration is monotone, and ends quadratically


class L21(Regularizer):
    """h(x) = Σ weight·‖row‖₂, with norms over the last axis, which sets whole rows to zero.

    Args:
        weight: Nonnegative; a scalar, or one per row with shape `(n,)` or `(n, 1)`.
    """

    weight: ArrayLike = number(at_least=0, scalar=False)

    _kind = "row_norms"
    _may_be_infinite = False

    def value(self, x: Array) -> Array:
        x = inexact(x)
        return jnp.sum(self._row_weights(x) * _row_norms(x))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        v = inexact(v)
        threshold, radius = self._shrinkage(v, step)
        return v * safe_divide(radius, radius + threshold, 1.0)

    def prox_jacobian(self, v: Array, step: ArrayLike) -> Callable[[Array], Array]:
        v = inexact(v)
        threshold, radius = self._shrinkage(v, step)
        inverse = safe_divide(jnp.ones_like(threshold), radius + threshold)
        unit = jnp.where(radius > 0, v * inverse, 0)
        kept = safe_divide(radius, radius + threshold, 1.0)
        # The radius changes by Σ Re⟨pull, dv⟩, from differentiating ‖v/(radius + threshold)‖ = 1.
        pull = safe_divide(unit * inverse, _row_sums(abs_squared(unit) * inverse))
        push = unit * threshold * inverse
        return lambda dv: kept * dv + push * _row_sums(jnp.real(jnp.conj(pull) * dv))

    def _shrinkage(self, v: Array, step: ArrayLike) -> tuple[Array, Array]:
        """Each entry's threshold, and the norm that its row has after the prox."""
        if np.shape(step)[-1:] in ((), (1,)):
            threshold = self._row_weights(v) * real_like(step, v, (*v.shape[:-1], 1))
            return threshold, jnp.maximum(_row_norms(v) - threshold, 0)
        threshold = self._row_weights(v) * real_like(step, v)
        return threshold, _secular_root(v, threshold)

    def _row_weights(self, x: Array) -> Array:
        weight = jnp.asarray(self.weight)
        weight = weight if weight.ndim == x.ndim else weight[..., None]
        return real_like(weight, x, (*x.shape[:-1], 1))

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        weight, norms, reach = self._row_weights(x), _row_norms(x), _row_norms(target)
        inside = jnp.where(reach > weight, target * safe_divide(weight, reach), target)
        return jnp.where(norms == 0, inside, weight * safe_divide(x, norms))

    def _pooled(self, figures: Array) -> Array:
        return jnp.mean(figures, axis=-1, keepdims=True)

    def _stop_at_kinks(self, x: Array, y: Array) -> Array:
        crossed = (_row_sums(jnp.real(jnp.conj(x) * y)) <= 0) & (self._row_weights(x) > 0)
        return jnp.where(crossed, 0, y)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if not shape:
            raise ValueError("L21 takes norms over the last axis; for a scalar point use L1.")
        rows = (*shape[:-1], 1) if np.ndim(self.weight) == len(shape) else shape[:-1]
        if not broadcasts_to(self.weight, rows):
            raise ValueError(
                f"L21's weight has shape {np.shape(self.weight)}, but points of shape {shape} "
                f"take a scalar or one weight per row, of shape {shape[:-1]}."
            )


def _row_sums(x: Array) -> Array:
    return jnp.sum(x, axis=-1, keepdims=True)


def _row_norms(x: Array) -> Array:
    return safe_sqrt(_row_sums(abs_squared(x)))


@kernel
def _secular_root(v: Array, threshold: Array) -> Array:
    """For each row, the r > 0 with ‖v/(r + threshold)‖ = 1, or 0 if there is none.

    The reciprocal of that norm is concave in r, so Newton's method climbs to the root from below.
    """

    def newton(radius: Array, v: Array, threshold: Array) -> Array:
        inverse = safe_divide(jnp.ones_like(threshold), radius + threshold)
        terms = abs_squared(v * inverse)
        square = _row_sums(terms)
        rise = safe_divide(square * (safe_sqrt(square) - 1), _row_sums(terms * inverse))
        return jnp.maximum(radius + rise, 0)

    fixed_v, fixed_threshold = lax.stop_gradient((v, threshold))

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        radius, _, steps = carry
        higher = newton(radius, fixed_v, fixed_threshold)
        return higher, jnp.any(higher - radius > tree.epsilon(v) ** 0.5 * higher), steps + 1

    floor = jnp.maximum(_row_norms(fixed_v) - jnp.max(fixed_threshold, -1, keepdims=True), 0)
    radius, _, _ = control.while_loop(
        lambda carry: carry[1] & (carry[2] < _MAX_NEWTON_STEPS),
        climb,
        (floor, jnp.bool_(True), jnp.int32(0)),
    )
    # One more step reaches rounding level, and carries the root's derivative.
    return newton(radius, v, threshold)
