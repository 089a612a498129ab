"""The metrics of `SPD`. The methods are those of `Manifold`, for Hermitian arguments."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.definite import lyapunov_power, solve_definite_lyapunov, unitary_factor
from jaxmanifold.linalg.dense import adjoint, identity_like, matmul, safe_sqrt, sym
from jaxmanifold.linalg.knee import kept_definite
from jaxmanifold.linalg.symmetric import shifted_log, sym_exp, sym_log, sym_sqrt

_MARGIN = 4  # times eps and its diagonal: how far a matrix stays from singular ones


class Metric(abc.ABC):
    @abc.abstractmethod
    def to_coordinates(self, x: Array, v: Array) -> Array: ...

    @abc.abstractmethod
    def from_coordinates(self, x: Array, coordinates: Array) -> Array: ...

    @abc.abstractmethod
    def hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array: ...

    @abc.abstractmethod
    def transport(self, x: Array, y: Array, v: Array) -> Array: ...

    @abc.abstractmethod
    def exp(self, x: Array, v: Array) -> Array: ...

    @abc.abstractmethod
    def log(self, x: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def gradient(self, x: Array, gradient: Array) -> Array: ...

    @abc.abstractmethod
    def chord(self, x: Array, y: Array) -> Array:
        """A matrix whose Frobenius norm is the distance."""

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return tree.inner(self.to_coordinates(x, u), self.to_coordinates(x, v))

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def extent(self, x: Array) -> Array | float:
        return len(x) ** 0.5

    def ambient_norm(self, x: Array, gradient: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        whitened = matmul(adjoint(root), gradient, root)
        peak = tree.largest_entry(whitened)
        return _unless_lost(x, gradient, peak, peak * tree.norm(whitened / peak))


class AffineInvariant(Metric):
    def to_coordinates(self, x: Array, v: Array) -> Array:
        return sym(_whiten(jnp.linalg.cholesky(x), v))

    def from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return _colour(jnp.linalg.cholesky(x), coordinates)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        return tree.inner(_whiten(root, u), _whiten(root, v))

    def gradient(self, x: Array, gradient: Array) -> Array:
        # XGX, formed as it stands, would lose more digits than the condition of X accounts for.
        root = jnp.linalg.cholesky(x)
        return _colour(root, matmul(adjoint(root), gradient, root))

    def hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return self.gradient(x, hessian_v) + sym(matmul(v, sym(gradient), x))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        return _colour(matmul(root, sym_sqrt(_whiten(root, y))), _whiten(root, v))

    def exp(self, x: Array, v: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        return _colour(root, sym_exp(_whiten(root, v)))

    def log(self, x: Array, y: Array) -> Array:
        return _colour(jnp.linalg.cholesky(x), self.chord(x, y))

    def chord(self, x: Array, y: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        # The difference keeps the digits of a short step, and loses those of a much smaller y.
        change = _whiten(root, y - x)
        near = tree.norm(change) < 0.5
        return shifted_log(jnp.where(near, change, _whiten(root, y)), near)


class LogEuclidean(Metric):
    """Flat in log X."""

    def to_coordinates(self, x: Array, v: Array) -> Array:
        return _derivative(sym_log, x, v)

    def from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return _derivative(sym_exp, sym_log(x), coordinates)

    def gradient(self, x: Array, gradient: Array) -> Array:
        # The derivative of exp is its own adjoint.
        return self.from_coordinates(x, self.from_coordinates(x, gradient))

    def hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        def pulled(log: Array) -> Array:
            return _derivative(sym_exp, log, gradient)

        bend = _derivative(pulled, sym_log(x), self.to_coordinates(x, v))
        return self.from_coordinates(x, self.from_coordinates(x, hessian_v) + bend)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return self.from_coordinates(y, self.to_coordinates(x, v))

    def exp(self, x: Array, v: Array) -> Array:
        # The logarithm of a matrix in large or small units would have few digits left for a step.
        unit = lax.stop_gradient(tree.largest_entry(x))
        return unit * sym_exp(sym_log(x / unit) + self.to_coordinates(x, v))

    def log(self, x: Array, y: Array) -> Array:
        return self.from_coordinates(x, self.chord(x, y))

    def chord(self, x: Array, y: Array) -> Array:
        unit = lax.stop_gradient(tree.largest_entry(x))
        return _zero_if_equal(x, y, sym_log(y / unit) - sym_log(x / unit))


class BuresWasserstein(Metric):
    """Flat in a factor R of X = RRᴴ. The tangent LX + XL, for a Hermitian L, moves R by LR."""

    def to_coordinates(self, x: Array, v: Array) -> Array:
        return sym(lyapunov_power(x, v, -0.5)) / 2**0.5

    def from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return sym(lyapunov_power(x, coordinates, 0.5)) * 2**0.5

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return tree.inner(_stretch(x, u), v) / 2

    def gradient(self, x: Array, gradient: Array) -> Array:
        return 4 * sym(matmul(sym(gradient), x))

    def hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return 4 * sym(matmul(sym(hessian_v) + matmul(sym(gradient), _stretch(x, v)), x))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """The same move of the factor, made at the nearest factor of `y`."""
        root, other = _nearest_factors(x, y)
        return 2 * sym(matmul(_stretch(x, v), root, adjoint(other)))

    def exp(self, x: Array, v: Array) -> Array:
        return _colour(identity_like(x) + _stretch(x, v), x)

    def retract(self, x: Array, v: Array) -> Array:
        root = matmul(kept_definite(identity_like(x) + _stretch(x, v)), jnp.linalg.cholesky(x))
        y = sym(matmul(root, adjoint(root)))
        # On the way to a singular minimiser, rounding would make even that product indefinite.
        margin = _MARGIN * tree.epsilon(y) * _diagonal(y)
        return jnp.where(is_definite(y - margin), y, y + 2 * margin)

    def log(self, x: Array, y: Array) -> Array:
        return 2 * sym(matmul(self.chord(x, y), adjoint(jnp.linalg.cholesky(x))))

    def chord(self, x: Array, y: Array) -> Array:
        root, other = _nearest_factors(x, y)
        return _zero_if_equal(x, y, other - root)

    def extent(self, x: Array) -> Array:
        return safe_sqrt(jnp.real(jnp.trace(x)))

    def ambient_norm(self, x: Array, gradient: Array) -> Array:
        peak = tree.largest_entry(gradient)
        # Near a singular X, the rounding of X itself changes the gradient most.
        change = self.gradient(2 * _MARGIN * _diagonal(x), gradient / peak)
        return _unless_lost(x, gradient, peak, peak * tree.norm(self.to_coordinates(x, change)))


METRICS = {
    "affine-invariant": AffineInvariant(),
    "bures-wasserstein": BuresWasserstein(),
    "log-euclidean": LogEuclidean(),
}


def is_definite(x: Array) -> Array:
    return tree.all_finite(jnp.linalg.cholesky(lax.stop_gradient(x)))


def _unless_lost(x: Array, gradient: Array, peak: Array, size: Array) -> Array:
    """The Riemannian gradient, about `peak` times `x`, can underflow. That must certify nothing."""
    lost = jnp.any(gradient != 0) & (peak * tree.largest_entry(x) < 100 * tree.tiny(x))
    return jnp.where(lost, jnp.nan, size)


def _diagonal(x: Array) -> Array:
    return jnp.diag(jnp.diagonal(x))


def _whiten(root: Array, v: Array) -> Array:
    """L⁻¹VL⁻ᴴ for a Hermitian V."""
    return solve_triangular(root, adjoint(solve_triangular(root, v, lower=True)), lower=True)


def _colour(root: Array, v: Array) -> Array:
    return sym(matmul(root, v, adjoint(root)))


def _derivative(function: Callable[[Array], Array], at: Array, along: Array) -> Array:
    at, along = (a.astype(jnp.result_type(at, along)) for a in (at, along))
    return jax.jvp(function, (at,), (along,))[1]


def _stretch(x: Array, v: Array) -> Array:
    """The L with LX + XL = V."""
    return sym(solve_definite_lyapunov(sym(x), v))


def _nearest_factors(x: Array, y: Array) -> tuple[Array, Array]:
    root, other = jnp.linalg.cholesky(x), jnp.linalg.cholesky(y)
    return root, matmul(other, unitary_factor(matmul(adjoint(other), root)))


def _zero_if_equal(x: Array, y: Array, chord: Array) -> Array:
    """Rounding leaves a chord between equal points. Its derivative stays."""
    return chord - lax.stop_gradient(jnp.where(jnp.all(x == y), chord, 0))
