"""Flat space."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.manifolds.base import Scalable, checked_shape
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.pytree import static


class Euclidean(Constrained, Scalable):
    """All arrays of the given shape: `Euclidean(3)`, `Euclidean(4, 2)`."""

    _shape: tuple[int, ...] = static()

    _accepted_terms = ("finite", "row_norms", "constraint", "bounds")
    _unit_axes = ()

    def __init__(self, *shape: int) -> None:
        self._set(_shape=checked_shape("Euclidean", shape))

    def __repr__(self) -> str:
        return f"Euclidean({', '.join(map(str, self.shape))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def project(self, y: Array) -> Array:
        return jnp.asarray(y)

    def exp(self, x: Array, v: Array) -> Array:
        return jnp.add(x, v)

    def log(self, x: Array, y: Array) -> Array:
        return jnp.subtract(y, x)

    def distance(self, x: Array, y: Array) -> Array:
        return self.norm(x, self.log(x, y))

    def _extent(self, x: Array) -> Array:
        return jnp.maximum(1, tree.norm(x))

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        # Free entries come in raw units, where the squares can overflow.
        return tree.careful_norm(gradient)

    # One constraint, 0 = 0, lets flat space share the proximal code.

    def _normal_part(self, x: Array, v: Array) -> Array:
        return self._violation(x)

    def _normal(self, x: Array, multiplier: Array) -> Array:
        return jnp.zeros_like(x)

    def _violation(self, x: Array) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def _unproject(self, x: Array, y: Array) -> Array:
        return self.log(x, y)
