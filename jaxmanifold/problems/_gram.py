"""AᴴA for tall, wide or sparse data A: its products and its leading eigenvectors."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental.sparse import BCOO, BCSR

from jaxmanifold import checks
from jaxmanifold.backend import control, data_products
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, adjoint, matmul, q_factor
from jaxmanifold.problems._data import (
    check_matrix_shape,
    check_units,
    checked_matrix,
    floating,
    on_device,
    promoted,
)
from jaxmanifold.pytree import Struct, static

# Spare vectors keep a cluster of eigenvalues at the p-th from slowing the iteration.
_SPARE_VECTORS, _MOST_ITERATIONS = 2, 300


def _rows_times(rows: Array, matrix: Array | None, transpose: Array | None) -> Array:
    return data_products.rows_times(
        lambda *factors: matmul(*promoted(*factors)), rows, matrix, transpose
    )


class Formed(Struct):
    matrix: Array

    def times(self, x: Array, factor: float = 1) -> Array:
        return _rows_times(factor * x.T, jnp.conj(self.matrix), self.matrix).T

    def energy(self, x: Array) -> Array:
        # With the gradient's factor, the compiler forms the product once.
        return tree.inner(*promoted(x, self.times(x, -2))) / -2

    def diagonal(self) -> Array:
        return jnp.real(jnp.diagonal(self.matrix))

    def axes(self, p: int) -> Array:
        return _leading_eigenvectors(self.matrix, p)


class Factored(Struct):
    """For a wide A. On CPU its products are faster if its transpose is stored too."""

    a: Array
    transpose: Array | None

    @staticmethod
    def of(a: Any) -> "Factored":
        twice = a.size <= data_products.MOST_ENTRIES
        return Factored(floating(a), floating(a.T) if twice else None)

    def times(self, x: Array, factor: float = 1) -> Array:
        scores = jnp.conj(factor * self._scores(x))
        return adjoint(_rows_times(scores, self.a, self.transpose))

    def energy(self, x: Array) -> Array:
        return jnp.sum(abs_squared(self._scores(x)))

    def diagonal(self) -> Array:
        return jnp.sum(abs_squared(self.a), axis=0)

    def axes(self, p: int) -> Array:
        tall = adjoint(self.a)
        right = matmul(tall, _leading_eigenvectors(_square(tall), p))
        # QR normalises, and completes the frame where A has fewer than p directions.
        return q_factor(jnp.pad(right, ((0, 0), (0, p - right.shape[1]))))

    def _scores(self, x: Array) -> Array:
        return _rows_times(x.T, self.transpose, self.a)


class _Sparse(Struct):
    """The stored entries of A, each place at most once. Those out of range are padding."""

    values: Array
    places: Array
    shape: tuple[int, int] = static()

    def times(self, x: Array, factor: float = 1) -> Array:
        values, scores = promoted(jnp.conj(self.values), factor * self._scores(x))
        return BCOO((values, self.places), shape=self.shape).T @ scores

    def energy(self, x: Array) -> Array:
        return jnp.sum(abs_squared(self._scores(x)))

    def diagonal(self) -> Array:
        return jax.ops.segment_sum(abs_squared(self.values), self.places[:, 1], self.shape[1])

    def axes(self, p: int) -> Array:
        """By Knyazev's LOBPCG. JAX's own takes only real data with over 5p features."""
        n = self.shape[1]
        width = min(p + _SPARE_VECTORS, n)

        def ritz(spanning: Array) -> tuple[Array, Array, Array]:
            """The best vectors in a span, their residuals, and whether these are still large."""
            # Householder's QR stays orthonormal as the columns become dependent.
            image = self.times(basis := q_factor(spanning))
            mixing = _leading_eigenvectors(matmul(adjoint(basis), image), width)
            x, image = matmul(basis, mixing), matmul(image, mixing)
            residual = image - x * jnp.sum(jnp.conj(x) * image, axis=0, keepdims=True)
            residual /= tree.largest_entry(image).astype(x.dtype)
            return x, residual, tree.largest_entry(residual[:, :p]) > tree.epsilon(x) ** 0.75

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, before, x, residual, _ = carry
            return count + 1, x, *ritz(jnp.hstack([x, residual, before]))

        noise = tree.scatter_like(jnp.zeros((n, width), self.values.dtype))
        first = (0, (image := self.times(noise)), *ritz(image))
        last = control.while_loop(
            lambda carry: carry[-1] & (carry[0] < _MOST_ITERATIONS), step, first
        )
        return last[2][:, :p]

    def _scores(self, x: Array) -> Array:
        values, x = promoted(self.values, x)
        return BCOO((values, self.places), shape=self.shape) @ x


Gram = Formed | Factored | _Sparse


def checked_gram(a: Any, p: int, power: int) -> tuple[Gram, Array]:
    """AᴴA and its `p` leading eigenvectors, for a cost that grows as this power of A."""
    a = _checked_sparse(a) if checks.is_sparse(a) else checked_matrix("a", a)
    entries = a.data if checks.is_sparse(a) else a
    checks.finite("a.data" if checks.is_sparse(a) else "a", entries)
    check_units("a", entries, power)
    if (p := checks.size("p", p)) > a.shape[1]:
        raise ValueError(f"p is {p}, but a has only {a.shape[1]} columns (features).")
    gram = _sparse_gram(a) if checks.is_sparse(a) else _dense_gram(a)
    return gram, _principal_axes(gram, p)


def _checked_sparse(a: Any) -> Any:
    check_matrix_shape("a", a)
    if isinstance(a, BCOO | BCSR):
        return a
    if not scipy.sparse.issparse(a):
        raise TypeError(f"a must be BCOO, BCSR or SciPy's, got {type(a).__name__}.")
    # Passing through CSR sums repeated entries in linear time.
    rows = scipy.sparse.csr_array(a, copy=True)
    rows.sum_duplicates()
    stored = rows.tocoo()
    stored.data = checks.as_array("a", stored.data)
    if not np.isfinite(stored.data).all():
        k = np.argmin(np.isfinite(stored.data))
        checks.finite(f"a[{stored.row[k]}, {stored.col[k]}]", stored.data[k])
    return stored


def _sparse_gram(a: Any) -> _Sparse:
    if scipy.sparse.issparse(a):
        return _Sparse(floating(a.data), on_device(np.stack(a.coords, axis=1), np.int32), a.shape)
    return _from_jax(a)


@jax.jit
def _from_jax(a: Any) -> _Sparse:
    a = a.to_bcoo() if isinstance(a, BCSR) else a
    a = a.update_layout(n_batch=0, n_dense=0)
    a = a if a.unique_indices else a.sum_duplicates(nse=a.nse)
    return _Sparse(floating(a.data), a.indices, a.shape)


def _dense_gram(a: Any) -> Gram:
    # A product costs n²p through the Gram matrix, and 2mnp through A.
    return Formed(_square(floating(a))) if a.shape[1] <= 2 * len(a) else Factored.of(a)


@jax.jit
def _square(a: Array) -> Array:
    return matmul(adjoint(a), a)


@functools.partial(jax.jit, static_argnames="p")
def _principal_axes(gram: Gram, p: int) -> Array:
    axes = lax.stop_gradient(gram).axes(p)
    # With traced data that is not finite, the status should blame the cost and not the start.
    return jnp.where(tree.all_finite(axes), axes, jnp.eye(len(axes), p, dtype=axes.dtype))


def _leading_eigenvectors(matrix: Array, p: int) -> Array:
    return jnp.linalg.eigh(matrix)[1][:, ::-1][:, :p]
