"""Sparse principal components with orthonormal loadings."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.manifolds.stiefel import Stiefel
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import with_own_weight
from jaxmanifold.problems._gram import Gram, checked_gram
from jaxmanifold.regularizers.l1 import L1


def sparse_pca(a: Any, p: int, weight: ArrayLike) -> Problem:
    """Minimise −‖AX‖² + weight·‖X‖₁ over n×p matrices X with orthonormal columns.

    The start is the leading right singular vectors of A.

    Args:
        a: Samples by features, m×n, dense or sparse. It is not centred or scaled for you.
        p: The number of components, at most n.
        weight: A scalar, or an array that broadcasts to (n, p). 0 gives plain PCA.

    Examples:
        >>> a = np.random.default_rng(0).standard_normal((20, 60))
        >>> result = jm.solve(jm.problems.sparse_pca(a - a.mean(axis=0), 2, 10.0))
        >>> print(result.converged, result.x.shape, (result.x == 0).any())
        True (60, 2) True
    """
    gram, axes = checked_gram(a, p, power=2)
    return Problem(
        Stiefel(*axes.shape),
        _cost,
        (gram,),
        regularizer=with_own_weight(L1(weight)),
        gradient=_gradient,
        hessian_diagonal=_hessian_diagonal,
        start=axes,
    )


def _cost(x: Array, gram: Gram) -> Array:
    return -gram.energy(x)


def _gradient(x: Array, gram: Gram) -> Array:
    return gram.times(x, -2)


def _hessian_diagonal(x: Array, gram: Gram) -> Array:
    return -2 * gram.diagonal()[:, None]
