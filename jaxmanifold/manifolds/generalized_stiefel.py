"""Matrices whose columns are orthonormal in another inner product."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike, DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, adjoint, inexact, matmul
from jaxmanifold.manifolds.base import ArrayManifold
from jaxmanifold.manifolds.stiefel import Stiefel, checked_frame_size, gram_rounding
from jaxmanifold.pytree import static


class GeneralizedStiefel(ArrayManifold):
    """n×p matrices with XᴴBX = I, under the metric Re tr(UᴴBV).

    `project` gives the nearest point in that metric. B is factorised once, here, and each
    operation then costs O(n²p). A new B never recompiles, and may be traced.

    Args:
        n: The number of rows.
        p: The number of columns, at most `n`.
        b: A dense, Hermitian, positive definite n×n matrix. A complex one makes points complex.
    """

    n: int = static()
    p: int = static()
    # R with B = RᴴR. X ↦ RX is an isometry onto Stiefel(n, p), which does all the work.
    _root: Array

    def __init__(self, n: int, p: int, b: ArrayLike) -> None:
        self._set(**checked_frame_size("GeneralizedStiefel", n, p))
        self._set(_root=_checked_root(b, self.n))

    def __repr__(self) -> str:
        return f"GeneralizedStiefel({self.n}, {self.p}, b)"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    def project(self, y: Array) -> Array:
        return self._through(self._frames.project, y)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return v - matmul(x, self._frames._normal_part(self._whiten(x), self._whiten(v)))

    def retract(self, x: Array, v: Array) -> Array:
        return self._through(self._frames.retract, x, v)

    def exp(self, x: Array, v: Array) -> Array:
        return self._through(self._frames.exp, x, v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return tree.inner(self._whiten(u), self._whiten(v))

    def riemannian_gradient(self, x: Array, gradient: Array) -> Array:
        return self._from_coordinates(x, self._whiten_dual(gradient))

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        duals = self._whiten_dual(gradient), self._whiten_dual(hessian_v)
        return self._through(lambda x, v: self._frames.riemannian_hessian(x, *duals, v), x, v)

    def feasibility(self, x: Array) -> Array:
        return self._frames.feasibility(self._whiten(x))

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        dtype = jnp.result_type(float if dtype is None else dtype)
        if jnp.iscomplexobj(self._root):
            dtype = jnp.result_type(dtype, jnp.complex64)
        return self._colour(self._frames.random_point(key, dtype))

    def _as_point(self, name: str, x: Any) -> Array:
        x = super()._as_point(name, x)
        return x + 0j if jnp.iscomplexobj(self._root) else x

    def _extent(self, x: Array) -> float:
        return self.p**0.5

    def _rounding(self, x: Array) -> Array:
        # RX can be a difference of much larger terms when B is ill-conditioned.
        lengths = jnp.sqrt(jnp.sum(abs_squared(self._root_like(x)), axis=0))
        return gram_rounding(x) * jnp.maximum(1, tree.norm(lengths[:, None] * x) / self._extent(x))

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        return tree.norm(self._whiten_dual(gradient))

    def _to_coordinates(self, x: Array, v: Array) -> Array:
        return self._whiten(v)

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return self._colour(self._frames.to_tangent(self._whiten(x), coordinates))

    def _inner_transported(self, x: Array, y: Array, at_y: Array, at_x: Array) -> Array:
        return self.inner(y, at_y, at_x)

    @property
    def _frames(self) -> Stiefel:
        return Stiefel(self.n, self.p)

    def _root_like(self, v: Array) -> Array:
        """R in the precision of `v`."""
        real = tree.real_dtype(inexact(v))
        complex_ = jnp.result_type(real, jnp.complex64)
        return jnp.asarray(self._root, complex_ if jnp.iscomplexobj(self._root) else real)

    def _whiten(self, v: Array) -> Array:
        return matmul(self._root_like(v), v)

    def _whiten_dual(self, gradient: Array) -> Array:
        return solve_triangular(self._root_like(gradient), gradient, trans="C")

    def _colour(self, z: Array) -> Array:
        return solve_triangular(self._root_like(z), z)

    def _through(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return self._colour(function(*map(self._whiten, vectors)))


def _checked_root(b: Any, n: int) -> Any:
    """The upper Cholesky factor. For a traced `b` that has none it is NaN, and so is any point."""
    name = "GeneralizedStiefel's b"
    b = checks.as_array(name, b)
    if b.shape != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, got {b.shape}.")
    if checks.is_traced(b):
        return adjoint(jnp.linalg.cholesky(inexact(b)))
    checks.finite(name, b)
    b = np.asarray(b, np.result_type(b.dtype, float))
    sizes = np.sqrt(np.abs(np.diagonal(b)))
    # Loose enough for a product that was formed in float32.
    symmetric = np.abs(b - b.conj().T) <= 1e-5 * np.outer(sizes, sizes)
    checks.entries(name, b, symmetric, "b must equal its conjugate transpose")
    try:
        return jnp.asarray(np.linalg.cholesky((b + b.conj().T) / 2).conj().T)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} must be positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(b)[0]:.3g}. Add a multiple of the identity."
        ) from None
