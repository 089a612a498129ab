"""Sparse principal components with orthonormal loadings."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, adjoint, matmul, q_factor
from jaxmanifold.manifolds.stiefel import Stiefel
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import checked_matrix, floating
from jaxmanifold.pytree import Struct
from jaxmanifold.regularizers.l1 import L1

# A larger A is kept once: it exceeds the caches, where a second layout saves only a tenth.
_MOST_ENTRIES_KEPT_TWICE = 2**24


def sparse_pca(a: ArrayLike, p: int, weight: ArrayLike) -> Problem:
    """Minimise −‖AX‖² + weight·‖X‖₁ over n×p matrices X with orthonormal columns.

    The start is the leading right singular vectors of A.

    Args:
        a: Samples by features, m×n. It is used as given: centre and scale it first.
        p: The number of components, at most n.
        weight: A scalar, or an array that broadcasts to (n, p). 0 gives plain PCA.

    Examples:
        >>> a = np.random.default_rng(0).standard_normal((20, 60))
        >>> result = jm.solve(jm.problems.sparse_pca(a - a.mean(axis=0), 2, 10.0))
        >>> print(result.converged, result.x.shape, (result.x == 0).any())
        True (60, 2) True
    """
    a = checked_matrix("a", a)
    checks.finite("a", a)
    if (p := checks.size("p", p)) > a.shape[1]:
        raise ValueError(f"p is {p}, but a has only {a.shape[1]} columns (features).")
    gram = _gram_of(a)
    return Problem(
        Stiefel(a.shape[1], p),
        _cost,
        (gram,),
        regularizer=L1(weight),
        gradient=_gradient,
        hessian_diagonal=_hessian_diagonal,
        start=_principal_axes(gram, p),
    )


class _FormedGram(Struct):
    """AᴴA."""

    matrix: Array

    def times(self, x: Array, factor: float = 1) -> Array:
        return matmul(factor * x.T, jnp.conj(self.matrix)).T

    def energy(self, x: Array) -> Array:
        # With the gradient's factor, the compiler forms the product once.
        return tree.inner(x, self.times(x, -2)) / -2

    def diagonal(self) -> Array:
        return jnp.real(jnp.diagonal(self.matrix))


class _FactoredGram(Struct):
    """AᴴA for a wide A.

    On CPU a thin product takes half the time with the thin factor on the left, and with the
    transpose of A stored too.
    """

    a: Array | None
    a_adjoint: Array

    def times(self, x: Array, factor: float = 1) -> Array:
        conjugate = self.a_adjoint.T if self.a is None else jnp.conj(self.a)
        return matmul(factor * self._scores(x), conjugate).T

    def energy(self, x: Array) -> Array:
        return jnp.sum(abs_squared(self._scores(x)))

    def diagonal(self) -> Array:
        return jnp.sum(abs_squared(self.a_adjoint), axis=1)

    def _scores(self, x: Array) -> Array:
        return matmul(x.T, jnp.conj(self.a_adjoint))


_Gram = _FormedGram | _FactoredGram


def _cost(x: Array, gram: _Gram) -> Array:
    return -gram.energy(x)


def _gradient(x: Array, gram: _Gram) -> Array:
    return gram.times(x, -2)


def _hessian_diagonal(x: Array, gram: _Gram) -> Array:
    return -2 * gram.diagonal()[:, None]


def _gram_of(a: Any) -> _Gram:
    # A product costs n²p through the Gram matrix, and 2mnp through A.
    if a.shape[1] <= 2 * len(a):
        return _FormedGram(_square(floating(a)))
    # Transposing before the transfer spares a NumPy array one copy.
    a_adjoint = floating(a.T.conj() if jnp.iscomplexobj(a) else a.T)
    return _FactoredGram(floating(a) if a.size <= _MOST_ENTRIES_KEPT_TWICE else None, a_adjoint)


@jax.jit
def _square(a: Array) -> Array:
    return matmul(adjoint(a), a)


@functools.partial(jax.jit, static_argnames="p")
def _principal_axes(gram: _Gram, p: int) -> Array:
    gram = lax.stop_gradient(gram)
    if isinstance(gram, _FormedGram):
        axes = _leading_eigenvectors(gram.matrix, p)
    else:
        right = matmul(gram.a_adjoint, _leading_eigenvectors(_square(gram.a_adjoint), p))
        # QR normalises, and completes the frame where A has fewer than p directions.
        axes = q_factor(jnp.pad(right, ((0, 0), (0, p - right.shape[1]))))
    # With traced data that is not finite, the status should blame the cost and not the start.
    return jnp.where(tree.all_finite(axes), axes, jnp.eye(len(axes), p, dtype=axes.dtype))


def _leading_eigenvectors(matrix: Array, p: int) -> Array:
    return jnp.linalg.eigh(matrix)[1][:, ::-1][:, :p]
