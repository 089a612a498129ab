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
from jaxmanifold.manifolds.base import ArrayManifold, checked_shape, gaussian, spelled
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
        return spelled(self, self.shape)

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


def _turn(x: Array, v: Array) -> Array:
    """The rate at which `v` changes the phase of `x`."""
    return jnp.imag(jnp.conj(x) * v)


def _normalised(y: Array) -> Array:
    square = abs_squared(y)
    # An overflow must not pass for a point by giving zeros.
    return y * jnp.where(square < jnp.inf, 1 / jnp.sqrt(square), jnp.nan)
