"""What every regularizer offers."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.dense import inexact
from jaxmanifold.linalg.entry import Geometry


class Regularizer(Geometry, abc.ABC):
    """Base class of the nonsmooth terms h. Subclassing it is experimental.

    A convex term needs only `value` and `prox`. Terms add with `+`.
    """

    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """h(x), a real scalar."""

    @abc.abstractmethod
    def prox(self, v: Array, step: ArrayLike) -> Array:
        """The y that minimises h(y) + Σ|y − v|²/(2·step); `step` broadcasts against `v`."""

    def prox_jacobian(self, v: Array, step: ArrayLike) -> Callable[[Array], Array]:
        """An element of the generalised Jacobian of `prox` in `v`, as a real-linear operator."""
        return jax.linearize(lambda u: self.prox(u, step), jnp.asarray(v))[1]

    def __add__(self, other: Any) -> "Regularizer":
        return _added(self, other)

    def __radd__(self, other: Any) -> "Regularizer":
        # The built-in `sum` starts from 0.
        return self if type(other) is int and other == 0 else _added(other, self)

    # Hooks for the solvers. They are private to the package and may change.

    # "finite" everywhere; "row_norms" if it depends on those alone; a "constraint" to a cone; or
    # "bounds". A manifold lists the kinds that its tangent prox steps take.
    _kind: ClassVar[str] = "finite"
    # A caller's own term may be an indicator, though its kind says "finite".
    _may_be_infinite: ClassVar[bool] = True
    # Whether it is convex, acts on each entry alone, and has h(cx) = c·h(x) for c > 0.
    _homogeneous: ClassVar[bool] = False
    # Whether it is a sum of functions of single entries.
    _entrywise: ClassVar[bool] = False
    # False if it has kinks elsewhere, which move with its parameters.
    _kinks_at_zero: ClassVar[bool] = True

    @property
    def _parts(self) -> tuple[Any, ...]:
        """The terms that it is the sum of."""
        return (self,)

    @property
    def _name(self) -> str:
        """What messages call it."""
        return type(self).__name__

    def _nearest_subgradient(self, x: Array, target: Array) -> Array | None:
        """The element of ∂h(x) nearest to `target`, or None if only `prox` can supply one."""
        return None

    def _curvature(self, x: Array, subgradient: Array, change: Array) -> Array | None:
        """The Hessian times `change`, away from the kinks. None if only `prox` can supply it."""
        if self._nearest_subgradient(x, subgradient) is None:
            return None
        return jax.jvp(lambda x: self._nearest_subgradient(x, subgradient), (x,), (change,))[1]

    def _longest_step(self) -> Array | float:
        """What no prox step may exceed: safely below 1/ρ, if h + ρ‖·‖²/2 is convex."""
        return math.inf

    def _capped(self, step: Array) -> Array:
        """`step`, cut to what the prox of a weakly convex term allows."""
        return jnp.minimum(step, jnp.min(jnp.asarray(self._longest_step(), step.dtype)))

    def _pooled(self, figures: Array) -> Array:
        """One for each entry, averaged over the entries that must share a prox step."""
        return figures if self._entrywise else jnp.mean(figures)

    def _at_kinks(self, x: Array) -> Array:
        """The entries that a kink may be holding."""
        return x == 0

    def _stop_at_kinks(self, x: Array, y: Array) -> Array:
        """`y`, held back wherever the move from `x` leaves or crosses a kink."""
        return y

    def _along_axes(self, v: Array, step: ArrayLike) -> tuple[Array, Array]:
        """If `_homogeneous`: per entry, the unit e that maximises ⟨v, e⟩ − step·h(e), and that."""
        return jnp.where(v == 0, 1, jnp.sign(v)), jnp.abs(v)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise unless the term applies to points of this shape."""


def _added(*operands: Any) -> Regularizer:
    """On a `Product`, an operand may be a container of terms."""
    from jaxmanifold.regularizers.sums import Sum  # which is a `Regularizer`

    if not all(isinstance(item, Regularizer | tuple | list | dict) for item in operands):
        return NotImplemented
    return Sum(tuple(part for item in operands for part in getattr(item, "_parts", (item,))))


class Zero(Regularizer):
    """What a composite solver sees when the problem has no regularizer."""

    _homogeneous = _entrywise = True
    _may_be_infinite = False

    def value(self, x: Array) -> Array:
        return jnp.zeros((), jnp.real(x).dtype)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return v

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        return jnp.zeros_like(x)


def real_like(value: ArrayLike, x: Array, shape: tuple[int, ...] | None = None) -> Array:
    """`value` in the precision of `x`, broadcast to `shape` or else to the shape of `x`."""
    shape = x.shape if shape is None else shape
    return jnp.broadcast_to(jnp.asarray(value, jnp.real(x).dtype), shape)


def real_entries(name: str, x: Array) -> Array:
    if jnp.iscomplexobj(x):
        raise TypeError(
            f"{name} needs real points, but this one is complex. Start from a real x0, or pass a "
            f"real dtype to Problem."
        )
    return inexact(x)


def check_broadcast(name: str, value: Any, shape: tuple[int, ...]) -> None:
    if not broadcasts_to(value, shape):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, which does not broadcast to the shape {shape} "
            f"that the term acts on. To try several values, use jax.vmap."
        )


def broadcasts_to(value: Any, shape: tuple[int, ...]) -> bool:
    sizes = np.shape(value)
    return len(sizes) <= len(shape) and all(
        size in (1, full) for size, full in zip(sizes[::-1], shape[::-1], strict=False)
    )
