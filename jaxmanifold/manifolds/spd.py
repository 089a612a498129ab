"""Positive definite matrices."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, inexact, matmul, safe_sqrt, skew, sym
from jaxmanifold.linalg.symmetric import shifted_log, sym_exp, sym_sqrt
from jaxmanifold.manifolds.base import ArrayManifold, gaussian
from jaxmanifold.pytree import static


class SPD(ArrayManifold):
    """Symmetric, or Hermitian, positive definite n×n matrices.

    The metric is the affine-invariant tr(X⁻¹UX⁻¹V), so nothing depends on the units of X. `retract`
    is `exp`, and `transport` is parallel along the geodesic. No definite matrix is nearest to an
    indefinite one, so `project` gives the Hermitian part if that is definite, and NaN if not.

    The metric suits costs that grow towards singular matrices, such as a Gaussian likelihood or a
    sum of squared distances. One that stays bounded there, like ‖X − S‖², is flat in any direction
    in which X is far too small: start it from a matrix of the right size.
    """

    n: int = static()

    def __post_init__(self) -> None:
        self._set(n=checks.size("SPD's n", self.n))

    def __repr__(self) -> str:
        return f"SPD({self.n})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    def project(self, y: Array) -> Array:
        y = sym(inexact(self._as_point("y", y)))
        return jnp.where(_is_definite(y), y, jnp.nan)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return sym(v)

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        return _colour(matmul(root, sym_sqrt(_whiten(root, y))), _whiten(root, v))

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        return tree.inner(_whiten(root, u), _whiten(root, v))

    def riemannian_gradient(self, x: Array, gradient: Array) -> Array:
        return _colour(x, gradient)

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return sym(matmul(matmul(x, hessian_v) + matmul(v, sym(gradient)), x))

    def exp(self, x: Array, v: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        return _colour(root, sym_exp(_whiten(root, v)))

    def log(self, x: Array, y: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        return _colour(root, _whitened_log(root, x, y))

    def distance(self, x: Array, y: Array) -> Array:
        log = _whitened_log(jnp.linalg.cholesky(x), x, y)
        return safe_sqrt(tree.inner(log, log))

    def feasibility(self, x: Array) -> Array:
        """The skew part of `x` relative to its largest entry; infinite unless `x` is definite."""
        violation = skew(x) / tree.largest_entry(x)
        return jnp.where(_is_definite(x), safe_sqrt(tree.inner(violation, violation)), jnp.inf)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        """A matrix whose eigenvalues spread about 1, by a factor that does not grow with n."""
        return sym_exp(gaussian(key, self.shape, dtype) / (2 * self.n) ** 0.5)

    def _extent(self, x: Array) -> float:
        return self.n**0.5

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        root = jnp.linalg.cholesky(x)
        whitened = matmul(adjoint(root), gradient, root)
        peak = tree.largest_entry(whitened)
        # The Riemannian gradient XGX can underflow, and its false 0 must not certify a point.
        lost = jnp.any(gradient != 0) & (peak * tree.largest_entry(x) < 100 * tree.tiny(x))
        return jnp.where(lost, jnp.nan, peak * tree.norm(whitened / peak))

    def _to_coordinates(self, x: Array, v: Array) -> Array:
        return sym(_whiten(jnp.linalg.cholesky(x), v))

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return _colour(jnp.linalg.cholesky(x), coordinates)


def _is_definite(x: Array) -> Array:
    return tree.all_finite(jnp.linalg.cholesky(lax.stop_gradient(x)))


def _whiten(root: Array, v: Array) -> Array:
    """L⁻¹VL⁻ᴴ for a Hermitian V."""
    return solve_triangular(root, adjoint(solve_triangular(root, v, lower=True)), lower=True)


def _colour(root: Array, v: Array) -> Array:
    return sym(matmul(root, v, adjoint(root)))


def _whitened_log(root: Array, x: Array, y: Array) -> Array:
    # The difference keeps the digits of a short step, and loses those of a much smaller y.
    change = _whiten(root, y - x)
    near = tree.norm(change) < 0.5
    return shifted_log(jnp.where(near, change, _whiten(root, y)), near)
