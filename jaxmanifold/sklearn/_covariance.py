"""Centred data, dense or sparse, and products with its covariance."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.sparse import BCSR
from jax.tree_util import Partial
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from jaxmanifold.problems._gram import Factored, Formed

# Each new shape compiles for seconds, so arrays are padded with zeros to a few sizes. Features
# that are zero get loadings of zero, and samples that are zero add nothing to AᵀA.
_FEWEST_FEATURES = 32
# Up to this many features AᵀA is formed, so that the program does not depend on the samples.
_ALWAYS_FORMED = 256


class Centred(NamedTuple):
    """The matrix A whose rows are those of `values`, less `offset`."""

    values: Any
    offset: np.ndarray

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.values @ x - self.offset @ x

    def column_squares(self) -> np.ndarray:
        sums, squares = self.values.sum(axis=0), (self.values * self.values).sum(axis=0)
        return squares - self.offset * (2 * sums - self.values.shape[0] * self.offset)


def centre(data: Any, mean: np.ndarray, unit: float = 1.0) -> Centred:
    """`data` less `mean`, in `unit`, as a float64 copy. Sparse data grows by a ninth at most."""
    mean = mean.astype(np.float64)
    if not sparse.issparse(data):
        values = data - mean
        values /= unit
        return Centred(values, np.zeros_like(mean))
    values = sparse.csr_array(data, dtype=np.float64, copy=True)
    values.sum_duplicates()
    values.eliminate_zeros()
    # Subtracting a mean later cancels digits if it is large beside the spread. That takes a
    # column with hardly any zeros, and such a column can be centred at once.
    m, n = values.shape
    shift = np.where(np.bincount(values.indices, minlength=n) > 0.9 * m, mean, 0)
    shifts = sparse.csr_array(np.ones((m, 1))) @ sparse.csr_array(shift[None])
    values -= shifts
    values.data /= unit
    return Centred(values, (mean - shift) / unit)


def unit_of(data: Centred) -> float:
    """A unit in which squares neither overflow nor vanish. A power of two changes no digit."""
    peak = max(data.values.max(), -data.values.min())
    return float(np.ldexp(0.5, np.frexp(peak)[1]))


def column_means(data: Any) -> np.ndarray:
    """With a second pass, which makes the mean of a constant column exact."""
    mean = np.zeros(data.shape[1])
    for _ in range(2):
        values, offset = centre(data, mean)
        mean += values.sum(axis=0) / data.shape[0] - offset
    return mean


class Covariance:
    """AᵀA, for data centred on its own mean.

    Attributes:
        eigenvalues: The `p` largest, in falling order.
        eigenvectors: Their directions, as columns. Those of zero eigenvalues mean nothing.
        size: The number of features, with padding.
        product: x ↦ AᵀAx for x of `size` rows, as a pytree on the device.
    """

    def __init__(self, data: Centred, p: int) -> None:
        a = data.values
        m, n = a.shape
        self.size = max(n, _FEWEST_FEATURES)
        offset = np.sqrt(m) * data.offset
        # A product costs n² through AᵀA, and twice the stored entries through A.
        if n <= max(_ALWAYS_FORMED, 2 * p) or n * n <= 2 * a.size:
            gram = _gram(a, offset)
            self.eigenvalues, self.eigenvectors = _leading(gram, p)
            product = Partial(_dense, Formed(jax.device_put(np.pad(gram, (0, self.size - n)))))
        elif sparse.issparse(a):
            operator = LinearOperator((n, n), Partial(_sparse, a, a.T, offset), dtype=a.dtype)
            self.eigenvalues, self.eigenvectors = _leading(operator, p)
            shape = (_bucket(m), n)
            product = Partial(_sparse, _padded(a, shape), _padded(a.T, shape[::-1]), offset)
        else:
            self.eigenvalues, left = _leading(a @ a.T, p)
            self.eigenvectors = np.linalg.qr(a.T @ left).Q
            product = Partial(_dense, Factored.of(np.pad(a, ((0, _bucket(m) - m), (0, 0)))))
        self.product = jax.device_put(product)


@jax.jit
def _dense(gram: Formed | Factored, x: Any) -> Any:
    return gram.times(x)


def _sparse(a: Any, transposed: Any, offset: Any, x: Any) -> Any:
    return transposed @ (a @ x) - offset[:, None] @ (offset[None] @ x)


def _gram(a: Any, offset: np.ndarray) -> np.ndarray:
    if not sparse.issparse(a):
        return a.T @ a
    gram, stored = np.outer(-offset, offset), (a.T @ a).tocoo()
    gram[stored.coords] += stored.data
    return gram


def _leading(matrix: Any, p: int) -> tuple[np.ndarray, np.ndarray]:
    n = matrix.shape[0]
    if isinstance(matrix, LinearOperator):
        values, vectors = eigsh(matrix, p, v0=np.random.default_rng(0).standard_normal(n))
    else:
        values, vectors = linalg.eigh(matrix, subset_by_index=(n - p, n - 1))
    order = np.argsort(-values)
    return values[order], vectors[:, order]


def _bucket(size: int) -> int:
    """The next size with three significant bits, which is less than a quarter larger."""
    unit = 1 << max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def _padded(a: Any, shape: tuple[int, int]) -> BCSR:
    a = a.tocsr()
    spare = (0, _bucket(int(a.nnz)) - a.nnz)
    pointers = np.pad(a.indptr, (0, shape[0] - a.shape[0]), mode="edge")
    arrays = np.pad(a.data, spare), np.pad(a.indices, spare), pointers
    return BCSR(jax.device_put(arrays), shape=shape)
