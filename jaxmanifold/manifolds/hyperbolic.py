"""Hyperbolic space of curvature −1, in two models.

Both work through a point's place p in the unit ball, its depth 1 − ‖p‖², and orthonormal components
of tangents. Written in those, no formula subtracts large terms, so an error is no larger than the
one that storing the point has already made: about eps·eʳ at a distance r from the origin.
"""

import abc

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_sqrt
from jaxmanifold.manifolds.base import gaussian
from jaxmanifold.manifolds.real import OfOneSize


class _Hyperbolic(OfOneSize):
    @abc.abstractmethod
    def _in_ball(self, x: Array) -> tuple[Array, Array]:
        """The place of `x` in the unit ball, and its depth. The place has the shape of `x`."""

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return tree.inner(self._to_coordinates(x, u), self._to_coordinates(x, v))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic."""
        (p, depth), (q, other_depth) = self._in_ball(x), self._in_ball(y)
        chord, c = q - p, self._to_coordinates(x, v)

        def spin(w: Array) -> Array:
            return p * tree.inner(chord, w) - chord * tree.inner(p, w)

        # The components turn in the plane of p and q, by a Cayley transform.
        square = tree.inner(chord, chord)
        cosine, scale = (depth + other_depth + square) / 2, square + depth * other_depth
        return self._from_coordinates(y, c + 2 * spin(cosine * c + spin(c)) / scale)

    def log(self, x: Array, y: Array) -> Array:
        (p, depth), (q, other_depth) = self._in_ball(x), self._in_ball(y)
        chord = q - p
        square = tree.inner(chord, chord) / depth / other_depth  # sinh² of half the distance
        direction = (chord / other_depth - square * p) / jnp.sqrt(1 + square)
        return self._from_coordinates(x, 2 * _arcsinh_ratio(square) * direction)

    def distance(self, x: Array, y: Array) -> Array:
        (p, depth), (q, other_depth) = self._in_ball(x), self._in_ball(y)
        # XLA may round the two sides of p − q differently, even if they are equal.
        chord = jnp.where(jnp.all(x == y), 0, q - p)
        return 2 * jnp.arcsinh(safe_sqrt(tree.inner(chord, chord)) / jnp.sqrt(depth * other_depth))

    def _draw(self, key: Array, dtype: DTypeLike) -> Array:
        """A point about 1 from the origin."""
        origin = self.project(jnp.zeros(self.shape, dtype))
        step = self._from_coordinates(origin, gaussian(key, self.shape, dtype) / self.n**0.5)
        return self.exp(origin, step)

    def _extent(self, x: Array) -> float:
        return 1.0


class PoincareBall(_Hyperbolic):
    """Hyperbolic space as the vectors of length n with ‖x‖ < 1.

    A tangent v has length 2‖v‖/(1 − ‖x‖²). `retract` is `exp`, which stops just inside the rim: 14
    from the origin in float32, and 34 in float64. No point is nearest to one on or beyond the rim,
    so `project` gives NaN there.

    Examples:
        >>> print(f"{jm.PoincareBall(2).distance([0, 0], [0.5, 0]):.4f}")  # log 3
        1.0986
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    def project(self, y: Array) -> Array:
        return jnp.where(_depth(y) > 0, y, jnp.nan)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return v

    def riemannian_gradient(self, x: Array, gradient: Array) -> Array:
        return (_depth(x) / 2) ** 2 * gradient

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        bend = tree.inner(x, gradient) * v - tree.inner(x, v) * gradient
        bend -= tree.inner(gradient, v) * x
        return _depth(x) / 2 * (_depth(x) / 2 * hessian_v + bend)

    def exp(self, x: Array, v: Array) -> Array:
        half = self._to_coordinates(x, v) / 2
        cosh, sinh_ratio = _cosh_and_sinh_ratio(tree.inner(half, half), _LONGEST_HALF_STEP)
        # The Möbius sum of x and the place w that the step would reach from the origin.
        w, depth = half * (sinh_ratio / cosh), _depth(x)
        y = x + depth * (w + tree.inner(w, w) * x) / (tree.inner(x + w, x + w) + depth / cosh**2)
        rim = 1 - 16 * tree.epsilon(x)
        return y * jnp.sqrt(rim / jnp.maximum(tree.inner(y, y), rim))

    def feasibility(self, x: Array) -> Array:
        """0 inside the ball, and infinite elsewhere."""
        return jnp.where(_depth(x) > 0, jnp.zeros((), x.dtype), jnp.inf)

    def _in_ball(self, x: Array) -> tuple[Array, Array]:
        return x, _depth(x)

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        return _depth(x) / 2 * tree.norm(gradient)

    def _to_coordinates(self, x: Array, v: Array) -> Array:
        return 2 / _depth(x) * v

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return _depth(x) / 2 * coordinates


class Hyperboloid(_Hyperbolic):
    """Hyperbolic space as the vectors of length n + 1 with x[0] = √(1 + ‖x[1:]‖²).

    The metric is u[1:]·v[1:] − u[0]·v[0], and `retract` is `exp`. The first entry of a point or a
    tangent follows from the others, so `project` and `to_tangent` recompute it and keep the rest.
    The same point of `PoincareBall(n)` is x[1:]/(1 + x[0]).

    Examples:
        >>> print(jm.Hyperboloid(2).project([0, 2, 2]))
        [3. 2. 2.]
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n + 1,)

    def project(self, y: Array) -> Array:
        height = _height(y)
        return jnp.where(jnp.isfinite(height + y[0]), _with_first(height, y), jnp.nan)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return _with_first(tree.inner(x[1:] / _height(x), v[1:]), v)

    def riemannian_gradient(self, x: Array, gradient: Array) -> Array:
        along = tree.inner(self._in_ball(x)[0], gradient) + gradient[0]
        return self._from_coordinates(x, gradient + along * x)

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return self.riemannian_gradient(x, hessian_v) + tree.inner(x, gradient) * v

    def exp(self, x: Array, v: Array) -> Array:
        cosh, sinh_ratio = _cosh_and_sinh_ratio(self.inner(x, v, v), jnp.inf)
        return self.project(cosh * x + sinh_ratio * v)

    def feasibility(self, x: Array) -> Array:
        """The relative error in the first entry."""
        return jnp.abs(x[0] / _height(x) - 1)

    def _in_ball(self, x: Array) -> tuple[Array, Array]:
        depth = 2 / (1 + _height(x))
        return _with_first(0, depth / 2 * x), depth

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        return _height(x) * tree.norm(gradient)

    def _to_coordinates(self, x: Array, v: Array) -> Array:
        return _with_first(0, v - self.to_tangent(x, v)[0] * self._in_ball(x)[0])

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        rise = tree.inner(x[1:], coordinates[1:])
        return _with_first(rise, coordinates + rise * self._in_ball(x)[0])


# Twice this crosses the ball as float64 holds it, and its cosh² is finite in float32.
_LONGEST_HALF_STEP = 40.0


def _depth(p: Array) -> Array:
    return 1 - tree.inner(p, p)


def _height(x: Array) -> Array:
    return jnp.sqrt(1 + tree.inner(x[1:], x[1:]))


def _with_first(first: Array | float, v: Array) -> Array:
    return jnp.where(jnp.arange(len(v)) == 0, first, v)


def _is_small(square: Array) -> Array:
    """Whether three terms of a series are exact. Unlike a quotient, they have derivatives at 0."""
    return square < tree.epsilon(square) ** (1 / 3)


def _cosh_and_sinh_ratio(square: Array, longest: float) -> tuple[Array, Array]:
    """cosh t and sinh(t)/t, from t². The t in cosh and sinh is cut to `longest`."""
    small = _is_small(square)
    t = jnp.sqrt(jnp.where(small, 1, square))
    cut = jnp.minimum(t, longest)
    return (
        jnp.where(small, 1 + square * (1 / 2 + square / 24), jnp.cosh(cut)),
        jnp.where(small, 1 + square * (1 / 6 + square / 120), jnp.sinh(cut) / t),
    )


def _arcsinh_ratio(square: Array) -> Array:
    """arcsinh(s)/s, from s²."""
    small = _is_small(square)
    s = jnp.sqrt(jnp.where(small, 1, square))
    return jnp.where(small, 1 - square * (1 / 6 - square * 3 / 40), jnp.arcsinh(s) / s)
