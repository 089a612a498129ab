"""Probabilities, with the Fisher metric.

In the square roots of the entries that metric is flat, and a cost stays smooth across the boundary.
So a minimiser with zeros is an ordinary one, and a boundary point that is not optimal is a saddle,
which `tol=None` tells apart although the gradient vanishes at both.
"""

import abc

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_sqrt
from jaxmanifold.linalg.knee import kept_positive
from jaxmanifold.linalg.marginals import additive_fit, doubly_stochastic, sums_rounding
from jaxmanifold.manifolds.real import OfOneSize
from jaxmanifold.manifolds.spheres import Sphere


class _Fisher(OfOneSize):
    """Arrays of positive entries that sum to 1 along each axis."""

    def __post_init__(self) -> None:
        self._set(n=checks.size(f"{type(self).__name__}'s n", self.n, minimum=2))

    @abc.abstractmethod
    def _normalised(self, y: Array) -> Array:
        """The positive `y`, scaled to the right sums."""

    @abc.abstractmethod
    def _multipliers(self, x: Array, w: Array) -> Array:
        """The part m of `w` for which x·m is normal, and x·(w − m) is tangent."""

    def project(self, y: Array) -> Array:
        kept = jnp.maximum(y, 0)
        usable = tree.all_finite(y)
        for axis in range(y.ndim):
            kept /= lax.stop_gradient(jnp.max(kept, axis, keepdims=True))
        return jnp.where(usable, _inside(self._normalised(_inside(kept))), jnp.nan)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return self.riemannian_gradient(x, v / _inside(x))

    def retract(self, x: Array, v: Array) -> Array:
        x = _inside(x)
        root = jnp.sqrt(x) * kept_positive(1 + v / (2 * x))
        return _inside(self._normalised(_inside(root**2)))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return self._from_coordinates(y, self._to_coordinates(x, v))

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return tree.inner(u / _inside(x), v)

    def riemannian_gradient(self, x: Array, gradient: Array) -> Array:
        x = _inside(x)
        return x * (gradient - self._multipliers(x, gradient))

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        x = _inside(x)
        reduced = gradient - self._multipliers(x, gradient)
        return self.riemannian_gradient(x, hessian_v + reduced * (v / (2 * x)))

    def feasibility(self, x: Array) -> Array:
        """The errors in the sums, together with any negative entries."""
        violation = jnp.minimum(x, 0), [jnp.sum(x, axis) - 1 for axis in range(x.ndim)]
        size = safe_sqrt(tree.inner(violation, violation))
        # However slightly negative, an entry must not reach a logarithm in the cost.
        return jnp.where(jnp.any(x < 0), jnp.maximum(size, tree.epsilon(x) ** 0.25), size)

    def _draw(self, key: Array, dtype: DTypeLike) -> Array:
        return self.project(jax.random.exponential(key, self.shape, dtype))

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        return tree.careful_norm(gradient, lambda g: tree.norm(jnp.sqrt(_inside(x)) * g))

    def _to_coordinates(self, x: Array, v: Array) -> Array:
        return v / jnp.sqrt(_inside(x))

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return self.riemannian_gradient(x, self._to_coordinates(x, coordinates))

    def _inner_transported(self, x: Array, y: Array, at_y: Array, at_x: Array) -> Array:
        return tree.inner(self._to_coordinates(y, at_y), self._to_coordinates(x, at_x))


class Simplex(_Fisher):
    """Vectors of n positive entries that sum to 1, with the Fisher metric Σuᵢvᵢ/xᵢ.

    A minimiser may lie on the boundary: its zeros come back as tiny positive numbers. Leave
    `tol=None` for that, since every vertex meets a number for `tol`. `project` raises entries that
    are not positive to eps², and divides by the sum. `exp` is reflected at the boundary, and
    `retract` stops short of it.

    Examples:
        >>> target = jnp.array([0.9, 0.5, -1])
        >>> problem = jm.Problem(jm.Simplex(3), lambda x: jnp.sum((x - target) ** 2))
        >>> print(jnp.round(100 * jm.solve(problem, jnp.ones(3)).x))
        [70. 30.  0.]
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    # The square roots lie on the unit sphere, where every length is half as great.

    def exp(self, x: Array, v: Array) -> Array:
        return _inside(Sphere(self.n).exp(_root(x), v / (2 * _root(x))) ** 2)

    def log(self, x: Array, y: Array) -> Array:
        return 2 * _root(x) * Sphere(self.n).log(_root(x), _root(y))

    def distance(self, x: Array, y: Array) -> Array:
        return 2 * Sphere(self.n).distance(_root(x), _root(y))

    def _normalised(self, y: Array) -> Array:
        return y / jnp.sum(y)

    def _multipliers(self, x: Array, w: Array) -> Array:
        return tree.inner(x, w) / jnp.sum(x)

    def _extent(self, x: Array) -> float:
        return 1.0

    def _rounding(self, x: Array) -> float:
        return max(8, self.n**0.5 / 4) * tree.epsilon(x)


class DoublyStochastic(_Fisher):
    """Positive n×n matrices whose rows and columns sum to 1, with the Fisher metric Σuᵢⱼvᵢⱼ/xᵢⱼ.

    As on `Simplex`, a minimiser may lie on the boundary. `project` raises entries that are not
    positive to eps², and scales the rows and columns. Each operation costs O(n³).
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    def _normalised(self, y: Array) -> Array:
        return doubly_stochastic(y)

    def _multipliers(self, x: Array, w: Array) -> Array:
        return additive_fit(x, w)

    def _extent(self, x: Array) -> float:
        return self.n**0.5

    def _rounding(self, x: Array) -> float:
        return sums_rounding(x)


def _inside(x: Array) -> Array:
    """`x`, with no entry whose root rounding could not tell from 0. A NaN stays."""
    floor = tree.epsilon(x) ** 2
    return jnp.where(x < floor, floor, x)


def _root(x: Array) -> Array:
    return jnp.sqrt(_inside(x))
