"""Least squares with sparse weights that are nonnegative and sum to one."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg.dense import abs_squared, matmul
from jaxmanifold.manifolds.spheres import Sphere
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import (
    check_units,
    checked_matrix,
    float_dtype,
    floating,
    promoted,
    with_own_weight,
)
from jaxmanifold.regularizers.l1 import L1


def simplex_regression(a: ArrayLike, b: ArrayLike, weight: ArrayLike) -> Problem:
    """Minimise ½‖A(x∘x) − b‖² + weight·‖x‖₁ over unit vectors x.

    The coefficients are `result.x ** 2`, which lie on the probability simplex. The start gives all
    the same share; a start of your own should have no zeros, since a zero entry stays zero.

    Args:
        a: Samples by features, m×n.
        b: The m targets.
        weight: A scalar, or one per feature. 0 gives plain least squares on the simplex.
    """
    a, b = checked_matrix("a", a), checks.as_array("b", b)
    if b.shape != a.shape[:1]:
        raise ValueError(f"b must have shape {a.shape[:1]}, one entry per row of a; got {b.shape}.")
    checks.finite("a", a)
    checks.finite("b", b)
    checks.fits("b", b, float_dtype(b))
    check_units("a", a, 2)
    a, n = floating(a), a.shape[1]
    return Problem(
        Sphere(n),
        _cost,
        (a, floating(b)),
        regularizer=with_own_weight(L1(weight)),
        start=floating(np.full(n, n**-0.5), jnp.finfo(a.dtype).dtype),
    )


def _cost(x: Array, a: Array, b: Array) -> Array:
    a, shares, b = promoted(a, abs_squared(x), b)
    return jnp.sum(abs_squared(matmul(a, shares) - b)) / 2
