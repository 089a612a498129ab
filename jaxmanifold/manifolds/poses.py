"""Rigid motions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_sqrt
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import gaussian
from jaxmanifold.manifolds.euclidean import Euclidean
from jaxmanifold.manifolds.real import OfOneSize
from jaxmanifold.manifolds.rotations import SpecialOrthogonal


class SpecialEuclidean(OfOneSize):
    """Poses in n dimensions, as (n + 1)×(n + 1) matrices [[R, t], [0, 1]] with a rotation R.

    The metric is that of the Frobenius norm, as on `SpecialOrthogonal(n)` × `Euclidean(n)`. So
    `exp` turns R while t moves in a straight line: it is not the group's screw motion. `solve`
    judges R and each entry of t apart, so the unit of length does not matter.

    Examples:
        >>> start, end = jnp.eye(3), jnp.array([[1, 0, 3], [0, 1, 4], [0, 0, 1]])
        >>> print(jm.SpecialEuclidean(2).distance(start, end))
        5.0
    """

    _embedded = True

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n + 1, self.n + 1)

    def project(self, y: Array) -> Array:
        pose = self._blockwise("project", y)
        return jnp.where(tree.all_finite((y, pose)), pose, jnp.nan)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return self._blockwise("to_tangent", x, v)

    def retract(self, x: Array, v: Array) -> Array:
        return self._blockwise("retract", x, v)

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return self._blockwise("riemannian_hessian", x, gradient, hessian_v, v)

    def exp(self, x: Array, v: Array) -> Array:
        return self._blockwise("exp", x, v)

    def log(self, x: Array, y: Array) -> Array:
        return self._blockwise("log", x, y)

    def distance(self, x: Array, y: Array) -> Array:
        return self.norm(x, self.log(x, y))

    def feasibility(self, x: Array) -> Array:
        violations = self._blockwise("feasibility", x)
        return safe_sqrt(tree.inner(violations, violations))

    def _draw(self, key: Array, dtype: DTypeLike) -> Array:
        turn, shift = jax.random.split(key)
        rotation = SpecialOrthogonal(self.n).random_point(turn, dtype)
        return _joined(rotation, gaussian(shift, (self.n,), dtype), _last_row(self.n, dtype))

    def _extent(self, x: Array) -> Array:
        return jnp.hypot(self.n**0.5, tree.norm(x[:-1, -1]))

    def _rounding(self, x: Array) -> Array | float:
        return SpecialOrthogonal(self.n)._rounding(x[:-1, :-1])

    def _per_factor(self, function: Callable[..., Tree], *trees: Tree) -> Tree:
        """Results in the shapes of the blocks are joined into one matrix."""
        factors = SpecialOrthogonal(self.n), Euclidean(self.n), _LastRow(self.n)
        blocks = [(a[:-1, :-1], a[:-1, -1], a[-1]) for a in trees]
        results = tuple(map(function, factors, *blocks))
        fits = jax.tree.map(jnp.shape, results) == tuple(factor.shape for factor in factors)
        return _joined(*results) if fits else results

    def _blockwise(self, method: str, *trees: Array) -> Tree:
        return self._per_factor(lambda factor, *parts: getattr(factor, method)(*parts), *trees)


class _LastRow(OfOneSize):
    """The single point (0, …, 0, 1)."""

    _embedded = True

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n + 1,)

    def project(self, y: Array) -> Array:
        return _last_row(self.n, y.dtype)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return jnp.zeros_like(v)

    def retract(self, x: Array, v: Array) -> Array:
        return self.project(x)

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return jnp.zeros_like(v)

    def exp(self, x: Array, v: Array) -> Array:
        return self.project(x)

    def log(self, x: Array, y: Array) -> Array:
        return jnp.zeros_like(x)

    def feasibility(self, x: Array) -> Array:
        return self.norm(x, x - self.project(x))

    def _draw(self, key: Array, dtype: DTypeLike) -> Array:
        return _last_row(self.n, dtype)

    def _extent(self, x: Array) -> float:
        return 1.0

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        return jnp.zeros((), gradient.dtype)


def _last_row(n: int, dtype: DTypeLike) -> Array:
    return jnp.eye(n + 1, dtype=dtype)[-1]


def _joined(rotation: Array, shift: Array, last_row: Array) -> Array:
    return jnp.vstack([jnp.hstack([rotation, shift[:, None]]), last_row])
