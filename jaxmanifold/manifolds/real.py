"""Manifolds that have no complex form."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.manifolds.base import ArrayManifold
from jaxmanifold.pytree import static


class RealManifold(ArrayManifold):
    """Its points stay real in a problem whose data, or other factors, are complex."""

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self._draw(key, jnp.finfo(jnp.result_type(float if dtype is None else dtype)).dtype)

    @abc.abstractmethod
    def _draw(self, key: Array, dtype: DTypeLike) -> Array:
        """`random_point`, for a real `dtype`."""

    def _as_point(self, name: str, x: Any) -> Array:
        return self._real(name, super()._as_point(name, x))

    def _checked(self, name: str, value: Any, stack: tuple[int, ...], is_point: bool) -> Array:
        return self._real(name, super()._checked(name, value, stack, is_point))

    def _real(self, name: str, array: Array) -> Array:
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} is complex, but {self} is real.")
        return array


class OfOneSize(RealManifold):
    """A real manifold that is written `Name(n)`."""

    n: int = static()

    def __post_init__(self) -> None:
        self._set(n=checks.size(f"{type(self).__name__}'s n", self.n))
