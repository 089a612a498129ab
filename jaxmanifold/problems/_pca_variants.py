"""Principal components that share their features, need not be orthogonal, or are nonnegative."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.dense import abs_squared, adjoint, matmul
from jaxmanifold.manifolds.spheres import Oblique
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import promoted, with_own_weight
from jaxmanifold.problems._gram import Gram, checked_gram
from jaxmanifold.problems._sparse_pca import sparse_pca
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.regularizers.l1 import L1
from jaxmanifold.regularizers.l21 import L21
from jaxmanifold.regularizers.nonnegative import NonNegative


def row_sparse_pca(a: Any, p: int, weight: ArrayLike) -> Problem:
    """Minimise −‖AX‖² + Σ weight·‖row of X‖₂ over n×p matrices X with orthonormal columns.

    All components use the same few features. The start is the leading right singular vectors of A.

    Args:
        a: Samples by features, m×n, dense or sparse. It is not centred or scaled for you.
        p: The number of components, at most n.
        weight: A scalar, or one per feature. 0 gives plain PCA.
    """
    return dataclasses.replace(sparse_pca(a, p, 0.0), regularizer=with_own_weight(L21(weight)))


def oblique_sparse_pca(a: Any, p: int, weight: ArrayLike) -> Problem:
    """Minimise ‖XᴴAᴴAX − D²‖² + weight·‖X‖₁ over n×p matrices X with unit columns.

    D holds the p largest singular values of A, so the cost asks for uncorrelated scores with the
    variances of plain PCA. The start is the leading right singular vectors of A.

    Args:
        a: Samples by features, m×n, dense or sparse. The cost grows as its fourth power, so
            centre it and divide by its spectral norm first.
        p: The number of components, at most n.
        weight: A scalar, or an array that broadcasts to (n, p).
    """
    return _matching_variances(a, p, with_own_weight(L1(weight)))


def nonnegative_pca(a: Any, p: int) -> Problem:
    """Minimise ‖XᵀAᵀAX − D²‖² over n×p matrices X ≥ 0 with unit columns.

    D holds the p largest singular values of A. The start is the larger of the positive and the
    negative part of each leading right singular vector.

    Args:
        a: Real samples by features, m×n, dense or sparse. It is not centred or scaled for you.
        p: The number of components, at most n.
    """
    return _matching_variances(a, p, NonNegative())


def _matching_variances(a: Any, p: int, term: Regularizer) -> Problem:
    gram, axes = checked_gram(a, p, power=4)
    if (nonnegative := isinstance(term, NonNegative)) and jnp.iscomplexobj(axes):
        raise TypeError("nonnegative_pca needs a real a; for complex data use oblique_sparse_pca.")
    variances, start = _prepare(gram, axes, nonnegative)
    return Problem(
        Oblique(*start.shape),
        _cost,
        (gram, variances),
        regularizer=term,
        gradient=_gradient,
        start=start,
    )


@functools.partial(jax.jit, static_argnames="nonnegative")
def _prepare(gram: Gram, axes: Array, nonnegative: bool) -> tuple[Array, Array]:
    # Rayleigh quotients have the eigenvalues' derivatives, with none taken of the eigenvectors.
    variances = jnp.sum(jnp.real(jnp.conj(axes) * gram.times(axes)), axis=0)
    if nonnegative:
        flipped = jnp.sum(axes * jnp.abs(axes), axis=0, keepdims=True) < 0
        axes = Oblique(*axes.shape).project(jnp.maximum(jnp.where(flipped, -axes, axes), 0))
    return variances, axes


def _misfit(x: Array, image: Array, variances: Array) -> Array:
    x, image, variances = promoted(x, image, variances)
    return matmul(adjoint(x), image) - jnp.diag(variances)


def _cost(x: Array, gram: Gram, variances: Array) -> Array:
    return jnp.sum(abs_squared(_misfit(x, gram.times(x), variances)))


def _gradient(x: Array, gram: Gram, variances: Array) -> Array:
    image = gram.times(x)
    return 4 * matmul(image, _misfit(x, image, variances))
