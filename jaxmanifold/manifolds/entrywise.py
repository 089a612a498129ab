"""Arrays whose entries each lie on a curve of their own."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, safe_sqrt
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import ArrayManifold, Scalable, checked_shape, gaussian
from jaxmanifold.manifolds.real import RealManifold
from jaxmanifold.pytree import replace, static


class _Entrywise(ArrayManifold):
    """Each entry is a factor, so one that the cost weighs little is still found accurately."""

    _shape: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def distance(self, x: Array, y: Array) -> Array:
        return self.norm(x, self.log(x, y))

    def _extent(self, x: Array) -> float:
        return math.prod(self.shape) ** 0.5

    def _per_factor(self, function: Callable[..., Tree], *trees: Tree) -> Tree:
        if not self.shape:
            return function(self, *trees)
        row = replace(self, _shape=self.shape[1:])
        return jax.vmap(lambda *parts: row._per_factor(function, *parts))(*trees)


class UnitModulus(_Entrywise):
    """Complex arrays of the given shape whose entries have modulus 1: `UnitModulus(64)`.

    A real start is made complex. `distance` is the 2-norm of the differences in phase.

    Examples:
        >>> target = jnp.array([2j, -3])
        >>> problem = jm.Problem(jm.UnitModulus(2), lambda x: -jnp.vdot(target, x).real)
        >>> print(jnp.allclose(jm.solve(problem, jnp.ones(2)).x, jnp.array([1j, -1]), atol=1e-3))
        True
    """

    _embedded = True

    def __init__(self, *shape: int) -> None:
        self._set(_shape=checked_shape("UnitModulus", shape))

    def __repr__(self) -> str:
        return f"UnitModulus({', '.join(map(str, self.shape))})"

    def project(self, y: Array) -> Array:
        y = self._as_point("y", y)
        # Scaling first keeps the squares from overflowing or vanishing.
        return _normalised(y / lax.stop_gradient(jnp.abs(y)))

    def to_tangent(self, x: Array, v: Array) -> Array:
        return 1j * x * _turn(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        return _normalised(x + v)

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return self.to_tangent(x, hessian_v - jnp.real(jnp.conj(x) * gradient) * v)

    def exp(self, x: Array, v: Array) -> Array:
        return _normalised(x * jnp.exp(1j * _turn(x, v)))

    def log(self, x: Array, y: Array) -> Array:
        # The difference keeps the digits of a short step.
        return 1j * x * jnp.arctan2(_turn(x, y - x), jnp.real(jnp.conj(x) * y))

    def feasibility(self, x: Array) -> Array:
        violation = abs_squared(x) - 1
        return safe_sqrt(tree.inner(violation, violation))

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        dtype = jnp.result_type(float if dtype is None else dtype)
        return self.project(gaussian(key, self.shape, jnp.result_type(dtype, jnp.complex64)))

    def _as_point(self, name: str, x: Any) -> Array:
        array = super()._as_point(name, x)
        return array if jnp.iscomplexobj(array) else array + 0j


class Positive(_Entrywise, RealManifold, Scalable):
    """Arrays of the given shape with positive entries: `Positive(3)`, or `Positive()` for a scalar.

    The metric is Σuᵢvᵢ/xᵢ², which is flat in log x, so no entry's unit matters. `retract` is `exp`.
    It suits scales, rates and variances. Zero is infinitely far away: `project` gives NaN for an
    entry that is not positive, and a run whose minimiser has a zero does not converge. For that,
    use `Euclidean` with `NonNegative()`.

    Examples:
        >>> means = jnp.array([1e-6, 1e6])
        >>> problem = jm.Problem(jm.Positive(2), lambda x: jnp.sum(means / x + jnp.log(x)))
        >>> print(jnp.allclose(jm.solve(problem, jnp.ones(2)).x / means, 1, atol=1e-3))
        True
    """

    def __init__(self, *shape: int) -> None:
        self._set(_shape=checked_shape("Positive", shape))

    def __repr__(self) -> str:
        return f"Positive({', '.join(map(str, self.shape))})"

    def project(self, y: Array) -> Array:
        return jnp.where(_is_positive(y), y, jnp.nan)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return v

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return y * (v / x)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return tree.inner(u / x, v / x)

    def norm(self, x: Array, v: Array) -> Array:
        # Scaling first keeps the squares from overflowing or vanishing.
        peak = lax.stop_gradient(jnp.where(jnp.any(v != 0), tree.largest_entry(v / x), 1))
        return peak * super().norm(x, v / peak)

    def riemannian_gradient(self, x: Array, gradient: Array) -> Array:
        return x * (x * gradient)

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return x * (x * hessian_v + gradient * v)

    def exp(self, x: Array, v: Array) -> Array:
        return self.project(x * jnp.exp(v / x))

    def log(self, x: Array, y: Array) -> Array:
        # The difference keeps the digits of a short step, and the quotient may overflow.
        near = jnp.abs(y - x) < x / 2
        change = jnp.log1p(jnp.where(near, y - x, 0) / x)
        return x * jnp.where(near, change, jnp.log(y) - jnp.log(x))

    def feasibility(self, x: Array) -> Array:
        """0 if all entries are positive, and infinite if not."""
        return jnp.where(jnp.all(_is_positive(x)), jnp.zeros((), x.dtype), jnp.inf)

    def _draw(self, key: Array, dtype: DTypeLike) -> Array:
        return jnp.exp(gaussian(key, self.shape, dtype) / 2)

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        tangent = self.riemannian_gradient(x, gradient)
        # It can underflow, and its false 0 must not certify a point.
        lost = jnp.any((gradient != 0) & (jnp.abs(tangent) < 100 * tree.tiny(x)))
        return jnp.where(lost, jnp.nan, self.norm(x, tangent))

    def _to_coordinates(self, x: Array, v: Array) -> Array:
        return v / x

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return x * coordinates


def _is_positive(x: Array) -> Array:
    return (x >= tree.tiny(x)) & (x < jnp.inf)


def _turn(x: Array, v: Array) -> Array:
    """The rate at which `v` changes the phase of `x`."""
    return jnp.imag(jnp.conj(x) * v)


def _normalised(y: Array) -> Array:
    square = abs_squared(y)
    # An overflow must not pass for a point by giving zeros.
    return y * jnp.where(square < jnp.inf, 1 / jnp.sqrt(square), jnp.nan)
