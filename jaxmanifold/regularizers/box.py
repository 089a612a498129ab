"""Bounds on each entry."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.regularizers.base import Regularizer, check_broadcast, real_entries, real_like


class Box(Regularizer):
    """h(x) = 0 if `low` ≤ x ≤ `high` in every entry, and ∞ otherwise. It needs real points.

    Args:
        low: A scalar, or an array that broadcasts against the point. None or −inf sets no bound.
        high: The same. Where it equals `low`, the entry is fixed.

    Examples:
        >>> print(jm.Box(0, 1).prox(jnp.array([3.0, 0.5, -2.0]), step=1.0))
        [1.  0.5 0. ]
    """

    low: ArrayLike | None
    high: ArrayLike | None

    _kind = "bounds"
    _entrywise = True
    _kinks_at_zero = False

    def __post_init__(self) -> None:
        self._set(low=_bound("low", self.low, -np.inf), high=_bound("high", self.high, np.inf))
        try:
            shape = np.broadcast_shapes(*(shapes := [jnp.shape(b) for b in vars(self).values()]))
        except ValueError:
            raise ValueError(f"Box's bounds have shapes {shapes}, which do not match.") from None
        if not any(map(checks.is_traced, vars(self).values())):
            low, high = (np.broadcast_to(checks.on_host(b), shape) for b in vars(self).values())
            checks.entries("Box's low", low, low < np.inf, "it must be a number or -inf")
            checks.entries("Box's high", high, high > -np.inf, "it must be a number or inf")
            checks.entries("Box's low", low, low <= high, "it must not exceed high")

    def value(self, x: Array) -> Array:
        x, low, high = self._beside_bounds(x)
        return jnp.where(jnp.any((x < low) | (x > high)), jnp.inf, 0).astype(x.dtype)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        v, low, high = self._beside_bounds(v)
        # Unlike `jnp.clip`, these selections give an entry on a bound that bound's derivative.
        return jnp.where(v <= low, low, jnp.where(v >= high, high, v))

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        x, low, high = self._beside_bounds(x)
        return jnp.where(jnp.where(target < 0, x <= low, x >= high), target, 0)

    def _at_kinks(self, x: Array) -> Array:
        x, low, high = self._beside_bounds(x)
        return (x <= low) | (x >= high)

    def _stop_at_kinks(self, x: Array, y: Array) -> Array:
        return self.prox(y, 0.0)

    def _in_range(self) -> Array:
        low, high = jnp.broadcast_arrays(*vars(self).values())
        return jnp.all((low <= high) & (low < jnp.inf) & (high > -jnp.inf))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        for name, bound in vars(self).items():
            check_broadcast(f"Box's {name}", bound, shape)

    def _beside_bounds(self, x: Array) -> tuple[Array, Array, Array]:
        x = real_entries("Box", x)
        low, high = (real_like(bound, x) for bound in (self.low, self.high))  # type: ignore[arg-type]
        # Traced bounds that cross are reported as out of range, which needs a finite value.
        return x, low, jnp.where(high < low, low, high)


def _bound(name: str, value: ArrayLike | None, absent: float) -> ArrayLike:
    if value is None or type(value) in (int, float):
        return absent if value is None else float(value)  # type: ignore[arg-type]
    array = checks.as_array(f"Box's {name}", value)
    if jnp.iscomplexobj(array) or array.dtype == bool:
        raise TypeError(f"Box's {name} must be a real number, got dtype {array.dtype}.")
    return array
