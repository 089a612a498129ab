"""The unit sphere, and matrices whose columns each lie on one."""

import abc
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import inexact, matmul, safe_divide, safe_sqrt
from jaxmanifold.manifolds.base import checked_shape
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.pytree import static


class _Spheres(Constrained):
    """Arrays whose norms over `_unit_axes`, the leading ones, are all 1."""

    _accepted_terms = ("finite", "row_norms", "constraint")

    @property
    @abc.abstractmethod
    def _unit_axes(self) -> tuple[int, ...]: ...

    def project(self, y: Array) -> Array:
        y = inexact(self._as_point("y", y))
        # Scaling first keeps the squares from overflowing or vanishing.
        peak = lax.stop_gradient(jnp.max(jnp.abs(y), self._unit_axes, keepdims=True))
        return self._project_nearby(y / peak)

    def exp(self, x: Array, v: Array) -> Array:
        square = self._normal_part(v, v)
        angle = safe_sqrt(square)
        # The series at 0 keeps second derivatives right there.
        cos = jnp.where(square == 0, 1 - square / 2, jnp.cos(angle))
        sinc = safe_divide(jnp.sin(angle), angle, 1 - square / 6)
        return self._project_nearby(cos * x + sinc * v)

    def log(self, x: Array, y: Array) -> Array:
        x, y = inexact(x), inexact(y)
        acute = self._normal_part(x, y) >= 0
        # Subtracting ±x first loses no digits at angles near 0 or π.
        towards = self.to_tangent(x, jnp.where(acute, y - x, y + x))
        antipodal = ~acute & (self._length(towards) <= 4 * tree.epsilon(x))
        towards = jnp.where(antipodal, self._any_tangent(x), towards)
        return safe_divide(self._angles(x, y), self._length(towards), 1.0) * towards

    def distance(self, x: Array, y: Array) -> Array:
        return safe_sqrt(jnp.sum(self._angles(x, y) ** 2))

    def _angles(self, x: Array, y: Array) -> Array:
        return 2 * jnp.arctan2(self._length(x - y), self._length(x + y))

    def _length(self, v: Array) -> Array:
        return safe_sqrt(self._normal_part(v, v))

    def _any_tangent(self, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            return 1j * x
        columns = jnp.abs(x).reshape(-1, *self.shape[len(self._unit_axes) :])
        smallest = jnp.argmin(columns, axis=0, keepdims=True)
        axis = lax.broadcasted_iota(smallest.dtype, columns.shape, 0) == smallest
        return self.to_tangent(x, axis.reshape(self.shape).astype(x.dtype))

    def _extent(self, x: Array) -> float:
        return math.prod(self.shape[len(self._unit_axes) :]) ** 0.5

    def _normal_part(self, x: Array, v: Array) -> Array:
        return jnp.sum(jnp.real(jnp.conj(x) * v), self._unit_axes, keepdims=True)

    def _normal(self, x: Array, multiplier: Array) -> Array:
        return x * multiplier

    def _violation(self, x: Array) -> Array:
        return self._normal_part(x, x) - 1

    def _project_nearby(self, y: Array) -> Array:
        square = self._normal_part(y, y)
        # An overflow must not pass for a point by giving zeros.
        return y * jnp.where(square < jnp.inf, 1 / jnp.sqrt(square), jnp.nan)

    def _unproject(self, x: Array, y: Array) -> Array:
        cos = self._normal_part(x, y)
        return self.to_tangent(x, y - x) / jnp.where(cos > 0, cos, jnp.nan)


class Sphere(_Spheres):
    """Arrays of the given shape with Frobenius norm 1: `Sphere(10)`, `Sphere(64, 64)`."""

    _shape: tuple[int, ...] = static()

    def __init__(self, *shape: int) -> None:
        if not shape:
            raise TypeError("Sphere needs the shape of its points, as in Sphere(10).")
        self._set(_shape=checked_shape("Sphere", shape))

    def __repr__(self) -> str:
        return f"Sphere({', '.join(map(str, self.shape))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def _unit_axes(self) -> tuple[int, ...]:
        return tuple(range(len(self.shape)))


class WideFactor(_Spheres):
    """The capability of a wide matrix X whose small Gram matrix XXᴴ is free to vary."""

    def _precondition_rows(self, x: Array, inverse: Array, v: Array) -> Array:
        """The tangent z such that `v` is the tangent part of `inverse`⁻¹·z."""
        step, normal = matmul(inverse, v), matmul(inverse, x)
        return step - normal * (self._normal_part(x, step) / self._normal_part(x, normal))


class Oblique(WideFactor):
    """n×p matrices whose columns have norm 1."""

    n: int = static()
    p: int = static()

    _unit_axes = (0,)

    def __post_init__(self) -> None:
        self._set(n=checks.size("Oblique's n", self.n), p=checks.size("Oblique's p", self.p))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    def _offers(self, capability: type) -> bool:
        wide = 1 < self.n <= self.p / 2
        return super()._offers(capability) and (wide or capability is not WideFactor)
