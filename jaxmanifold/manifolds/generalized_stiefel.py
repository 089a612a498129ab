"""Matrices whose columns are orthonormal in another inner product."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, adjoint, inexact, matmul
from jaxmanifold.linalg.hermitian_operator import ASYMMETRY, HermitianOperator
from jaxmanifold.manifolds.base import ArrayManifold
from jaxmanifold.manifolds.stiefel import Stiefel, checked_frame_size, gram_rounding
from jaxmanifold.manifolds.weighted_frames import WeightedFrames
from jaxmanifold.pytree import static


class GeneralizedStiefel(ArrayManifold):
    """n×p matrices with XᴴBX = I.

    A dense B is factorised once, here. The metric is Re tr(UᴴBV), and each operation costs O(n²p).

    A sparse B, or a function, is only multiplied by, so no n×n array is formed. The metric is then
    Re tr(UᴴDV), where D is the diagonal of a sparse B, and an estimate of its mean for a function.
    There is no `exp`.

    `project` gives the nearest point in B's own metric. New entries of B never recompile, and may
    be traced.

    Args:
        n: The number of rows.
        p: The number of columns, at most `n`.
        b: A Hermitian, positive definite n×n matrix: dense, SciPy's sparse, BCOO or BCSR. Or a
            function that multiplies a vector by it, which is traced once, here. A complex one makes
            points complex.
    """

    n: int = static()
    p: int = static()
    # X ↦ RX is an isometry onto `_frames`, which does all the work. R is the root of a dense B,
    # with B = RᴴR, or else the scales of the operator.
    _root: Any
    _operator: Any

    def __init__(self, n: int, p: int, b: Any) -> None:
        self._set(**checked_frame_size("GeneralizedStiefel", n, p))
        name = "GeneralizedStiefel's b"
        if checks.is_sparse(b) or callable(b):
            self._set(_root=None, _operator=HermitianOperator.of(name, b, self.n))
        else:
            self._set(_root=_checked_root(name, b, self.n), _operator=None)

    def __repr__(self) -> str:
        return f"GeneralizedStiefel({self.n}, {self.p}, b)"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    def project(self, y: Array) -> Array:
        return self._through(self._frames.project, y)

    def to_tangent(self, x: Array, v: Array) -> Array:
        if self._operator is not None:
            return self._through(self._frames.to_tangent, x, v)
        return v - matmul(x, self._frames._normal_part(self._whiten(x), self._whiten(v)))

    def retract(self, x: Array, v: Array) -> Array:
        return self._through(self._frames.retract, x, v)

    def exp(self, x: Array, v: Array) -> Array:
        if self._operator is not None:
            raise NotImplementedError(f"{self} has exp only for a dense b; use retract.")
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
        if self._is_complex:
            dtype = jnp.result_type(dtype, jnp.complex64)
        return self._colour(self._frames.random_point(key, dtype))

    def _as_point(self, name: str, x: Any) -> Array:
        x = super()._as_point(name, x)
        return x + 0j if self._is_complex else x

    def _extent(self, x: Array) -> Array | float:
        return self.p**0.5 if self._operator is None else self._frames._extent(self._whiten(x))

    def _rounding(self, x: Array) -> Array:
        if self._operator is not None:
            return self._frames._rounding(self._whiten(x))
        # RX can be a difference of much larger terms when B is ill-conditioned.
        lengths = jnp.sqrt(jnp.sum(abs_squared(self._root_like(x)), axis=0))
        return gram_rounding(x) * jnp.maximum(1, tree.norm(lengths[:, None] * x) / self._extent(x))

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        return tree.norm(self._whiten_dual(gradient))

    def _to_coordinates(self, x: Array, v: Array) -> Array:
        return self._whiten(v)

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return self._colour(self._frames.to_tangent(self._whiten(x), coordinates))

    def _hessian_coordinates(
        self, x: Array, gradient: Array, hessian_v: Array, v: Array, coordinates: Array
    ) -> Array:
        frame, duals = self._whiten(x), (self._whiten_dual(gradient), self._whiten_dual(hessian_v))
        tangent = self._frames.to_tangent(frame, coordinates)
        return self._frames.riemannian_hessian(frame, *duals, tangent)

    def _inner_transported(self, x: Array, y: Array, at_y: Array, at_x: Array) -> Array:
        return self.inner(y, at_y, at_x)

    @property
    def _frames(self) -> Any:
        if self._operator is not None:
            return WeightedFrames(self.n, self.p, self._operator)
        return Stiefel(self.n, self.p)

    @property
    def _is_complex(self) -> bool:
        return jnp.iscomplexobj(self._root) if self._operator is None else self._operator.is_complex

    def _root_like(self, v: Array) -> Array:
        """R in the precision of `v`."""
        real = tree.real_dtype(inexact(v))
        complex_ = jnp.result_type(real, jnp.complex64)
        return jnp.asarray(self._root, complex_ if jnp.iscomplexobj(self._root) else real)

    def _whiten(self, v: Array) -> Array:
        if self._operator is not None:
            return self._operator.scales_like(v) * v
        return matmul(self._root_like(v), v)

    def _whiten_dual(self, gradient: Array) -> Array:
        return jnp.conj(self._colour(jnp.conj(gradient), transposed=True))

    def _colour(self, z: Array, transposed: bool = False) -> Array:
        if self._operator is not None:
            return z / self._operator.scales_like(z)
        # LAPACK reads Rᵀ in place. For R itself, every product with it would need a copy.
        return solve_triangular(self._root_like(z).T, z, trans=int(not transposed), lower=True)

    def _through(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return self._colour(function(*map(self._whiten, vectors)))


def _checked_root(name: str, b: Any, n: int) -> Any:
    """The upper Cholesky factor. For a traced `b` that has none it is NaN, and so is any point."""
    b = checks.as_array(name, b)
    if b.shape != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, got {b.shape}.")
    if checks.is_traced(b):
        return adjoint(jnp.linalg.cholesky(inexact(b)))
    checks.finite(name, b)
    b = np.asarray(b, np.result_type(b.dtype, float))
    sizes = np.sqrt(np.abs(np.diagonal(b)))
    symmetric = np.abs(b - b.conj().T) <= ASYMMETRY * np.outer(sizes, sizes)
    checks.entries(name, b, symmetric, "b must equal its conjugate transpose")
    try:
        return jnp.asarray(np.linalg.cholesky((b + b.conj().T) / 2).conj().T)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} must be positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(b)[0]:.3g}. Add a multiple of the identity."
        ) from None
