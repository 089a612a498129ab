"""A caller's positive definite matrix that is sparse, or known only through its products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxmanifold import checks
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.backend.tracing import as_written, traced
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import inexact
from jaxmanifold.pytree import Struct, hashable, static

# Loose enough for a product that was formed in float32.
ASYMMETRY = 1e-5


class HermitianOperator(Struct):
    """S⁻¹BS⁻¹, for the diagonal S that brings its own diagonal near 1."""

    scales: Array  # the entries of S, or one for all
    matrix: BCOO | None
    function: Any  # or else a `Traced`, of a real vector of this dtype
    dtype: Any = static()
    is_complex: bool = static()

    @staticmethod
    @standard_promotion
    def of(name: str, b: Any, n: int) -> "HermitianOperator":
        return _of_matrix(name, b, n) if checks.is_sparse(b) else _of_function(name, b, n)

    @standard_promotion
    def times(self, v: Array) -> Array:
        """For a matrix `v`, in its precision."""
        dtype = jnp.result_type(v, jnp.complex64) if self.is_complex else v.dtype
        scales = self.scales_like(v)
        return self._unscaled_times(v / scales).astype(dtype) / scales

    def scales_like(self, v: Array) -> Array:
        """S as a column, in the precision of `v`."""
        return jnp.asarray(self.scales, tree.real_dtype(inexact(v))).reshape(-1, 1)

    def _unscaled_times(self, v: Array) -> Array:
        if self.matrix is not None:
            return self.matrix @ v
        if jnp.iscomplexobj(v):
            return self._unscaled_times(v.real) + 1j * self._unscaled_times(v.imag)
        return jax.vmap(self.function, 1, 1)(v.astype(self.dtype))


def _of_matrix(name: str, b: Any, n: int) -> HermitianOperator:
    if b.shape != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, got {b.shape}.")
    b = checks.as_bcoo(name, b)
    data, (rows, columns) = inexact(b.data), b.indices.T
    if not (checks.is_traced(data) or checks.is_traced(rows)):
        _check_entries(name, n, *map(checks.on_host, (data, rows, columns)))
    on_diagonal = jnp.where(rows == columns, jnp.real(data), 0)
    diagonal = jnp.zeros(n, on_diagonal.dtype).at[rows].add(on_diagonal, mode="drop")
    matrix = BCOO((data, b.indices), shape=b.shape)
    scales = jnp.sqrt(lax.stop_gradient(diagonal))
    return HermitianOperator(scales, matrix, None, None, jnp.iscomplexobj(data))


def _check_entries(name: str, n: int, data: Any, rows: Any, columns: Any) -> None:
    """What shows without a factorisation."""
    stored = (rows < n) & (columns < n)  # BCOO pads with indices that are out of range
    wide = data[stored].astype(np.result_type(data, float))
    b = scipy.sparse.csr_array((wide, (rows[stored], columns[stored])), shape=(n, n))

    def require(part: Any, holds: Callable[[Any, Any], Any], requirement: str) -> None:
        part = part.tocoo()
        if (wrong := np.flatnonzero(~holds(part.data, sizes[part.row] * sizes[part.col]))).size:
            i, j = part.row[wrong[0]], part.col[wrong[0]]
            raise ValueError(f"{name}[{i}, {j}] is {b[i, j]:g}, but {requirement}.")

    sizes, definite = np.sqrt(np.abs(b.diagonal())), "b must be positive definite"
    require(b, lambda entries, _: np.isfinite(entries), "it must be finite")
    checks.entries(f"The diagonal of {name}", b.diagonal(), b.diagonal().real > 0, definite)
    require(
        b - b.conj().T,
        lambda entries, bounds: np.abs(entries) <= ASYMMETRY * bounds,
        "b must equal its conjugate transpose",
    )
    require(
        scipy.sparse.triu(b, 1),
        lambda entries, bounds: np.abs(entries) < bounds,
        f"{definite}, which needs |b[i, j]|² < b[i, i]·b[j, j]",
    )


def _of_function(name: str, b: Callable[[Array], Array], n: int) -> HermitianOperator:
    vector = jax.ShapeDtypeStruct((n,), jnp.result_type(float))
    try:
        function = traced(b, vector)
        image = jax.eval_shape(lambda v: function(v), vector)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a matrix, or a function that JAX can trace and that multiplies a "
            f"vector of shape {(n,)} by it. On such a vector it failed: {error}"
        ) from error
    if (shape := getattr(image, "shape", image)) != (n,):
        raise ValueError(f"{name} must map a vector of shape {(n,)} to another, got {shape}.")
    if not function.reusable:
        function = as_written(b, hashable(b))

    signs = jnp.sign(tree.scatter_like(jnp.zeros((2, n), vector.dtype)))
    # Unequal entries keep a probe out of the null space of a small, singular part.
    probes = signs + tree.scatter_like(signs, 1) / 2
    images = jax.vmap(function)(probes)
    gram = lax.stop_gradient(jnp.sum(probes[:, None] * images[None], axis=-1))
    if not checks.is_traced(gram):
        _check_probes(name, checks.on_host(gram))
    mean_diagonal = jnp.real(jnp.trace(gram)) / tree.inner(probes, probes)
    is_complex = image.dtype.kind == "c"
    return HermitianOperator(jnp.sqrt(mean_diagonal), None, function, vector.dtype, is_complex)


def _check_probes(name: str, gram: np.ndarray) -> None:
    """`gram` holds uᵀBv for two vectors."""
    if not (np.isfinite(gram).all() and (gram.diagonal().real > 0).all()):
        raise ValueError(
            f"{name} must be positive definite and finite, but v·b(v) is "
            f"{gram.diagonal().real.min():.3g} for some v."
        )
    if abs(gram[0, 1] - gram[1, 0].conj()) > ASYMMETRY * gram.trace().real:
        raise ValueError(
            f"{name} must be linear and Hermitian, but u·b(v) is {gram[0, 1]:.6g} and v·b(u) is "
            f"{gram[1, 0]:.6g} for some real u and v."
        )
