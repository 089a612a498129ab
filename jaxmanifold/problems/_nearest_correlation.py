"""The correlation matrix of low rank that is nearest to a given matrix."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import identity_like, matmul, sym
from jaxmanifold.manifolds.spheres import Oblique
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import (
    Preconditioner,
    checked_matrix,
    checked_weights,
    chosen_preconditioner,
    floating,
    without_mask,
)
from jaxmanifold.pytree import Struct

# The preconditioner's shift, as a share of the Gram matrix's mean eigenvalue. It is for
# solutions of lower rank than allowed.
_SHIFT = 1e-4


def nearest_correlation(
    c: ArrayLike,
    rank: int,
    weights: ArrayLike | None = None,
    *,
    preconditioner: Preconditioner = "auto",
) -> Problem:
    """Minimise ½‖H ⊙ (VᵀV − C)‖² over rank×n matrices V with unit columns.

    The correlation matrix is `result.x.T @ result.x`. The start comes from the leading
    eigenvectors of C. Without weights no n×n matrix is formed, and the value is a difference of
    terms of size ‖C‖², with the rounding error that this implies.

    Args:
        c: A real symmetric n×n matrix with a positive diagonal, which need not be semidefinite.
            A traced one cannot be checked, and its symmetric part is used. Masked entries have
            weight 0.
        rank: The largest rank allowed, at most n.
        weights: H, symmetric, nonnegative and n×n; all ones by default. An entry of `c` whose
            weight is 0 is ignored, and may be NaN.
        preconditioner: `"auto"` inverts the rank×rank matrix VVᵀ. Or None, or a function as for
            `Problem`.
    """
    c, seen = without_mask(c)
    c = checked_matrix("c", c)
    if c.shape != (n := len(c), n):
        raise ValueError(f"c must be square, got shape {c.shape}.")
    if jnp.iscomplexobj(c):
        raise TypeError(f"c must be real, got dtype {c.dtype}.")
    if (rank := checks.size("rank", rank)) > n:
        raise ValueError(f"rank is {rank}, but c is only {n}×{n}.")
    if seen is not None:
        # A pair that is masked on one side counts once: half on each side.
        c, seen = np.where(seen, c, c.T), np.sqrt(seen / 2 + seen.T / 2)
    weights = checked_weights(weights, "c", c, seen)
    _check_entries(c, weights)
    c = floating(c)
    fit, start = _prepare(c, None if weights is None else floating(weights, c.dtype), rank)
    return Problem(
        Oblique(rank, n),
        _cost,
        (fit,),
        gradient=_gradient,
        preconditioner=chosen_preconditioner(preconditioner, _precondition),
        start=start,
    )


def _check_entries(c: Any, weights: Any) -> None:
    if checks.is_traced(weights):
        return
    counts = np.ones(c.shape, bool) if weights is None else checks.on_host(weights) > 0
    if weights is not None:
        _check_symmetric("weights", checks.on_host(weights))
    if not checks.is_traced(c):
        c = checks.on_host(c)
        _check_symmetric("c", np.where(counts, c, 0))
        harmless = ~(np.eye(len(c), dtype=bool) & counts) | (c > 0)
        checks.entries("c", c, harmless, "the diagonal must be positive")


def _check_symmetric(name: str, a: np.ndarray) -> None:
    a = a.astype(np.result_type(a, np.float32))
    gap = np.abs(a - a.T)
    if gap.max() > np.finfo(a.dtype).eps ** 0.5 * np.abs(a).max():
        i, j = np.unravel_index(np.argmax(gap), gap.shape)
        raise ValueError(
            f"{name} must be symmetric, but {name}[{i}, {j}] is {a[i, j]} and {name}[{j}, {i}] is "
            f"{a[j, i]}. Pass ({name} + {name}.T) / 2 if that is what you mean."
        )


class _Unweighted(Struct):
    """Expanding the square leaves one large product, VC."""

    c: Array
    c_squared_norm: Array

    def cost(self, v: Array) -> Array:
        return tree.inner(v, matmul(v, v.T, v) / 2 - matmul(v, self.c)) + self.c_squared_norm / 2

    def gradient(self, v: Array) -> Array:
        return 2 * (matmul(v, v.T, v) - matmul(v, self.c))

    def unweighted(self, z: Array) -> Array:
        return z


class _Weighted(Struct):
    c: Array
    squared_weights: Array
    column_means: Array

    def cost(self, v: Array) -> Array:
        return jnp.sum(self.squared_weights * (matmul(v.T, v) - self.c) ** 2) / 2

    def gradient(self, v: Array) -> Array:
        return 2 * matmul(v, self.squared_weights * (matmul(v.T, v) - self.c))

    def unweighted(self, z: Array) -> Array:
        return z / self.column_means


_Fit = _Unweighted | _Weighted


def _cost(v: Array, fit: _Fit) -> Array:
    return fit.cost(v)


def _gradient(v: Array, fit: _Fit) -> Array:
    return fit.gradient(v)


def _precondition(v: Array, z: Array, fit: _Fit) -> Array:
    """Invert Z ↦ 2VVᵀZ, the Hessian's leading term, on each column's tangent space."""
    rank, n = v.shape
    gram = matmul(v, v.T)
    inverse = jnp.linalg.inv(2 * (gram + (_SHIFT * n / rank) * identity_like(gram)))
    return fit.unweighted(Oblique(rank, n)._precondition_rows(v, inverse, z))


@functools.partial(jax.jit, static_argnames="rank")
def _prepare(c: Array, weights: Array | None, rank: int) -> tuple[_Fit, Array]:
    if weights is None:
        c = sym(c)
        return _Unweighted(c, jnp.sum(c**2)), _spectral_start(c, rank)
    squared = sym(weights**2)
    c = sym(jnp.where(squared == 0, identity_like(c), c))
    means = jnp.mean(squared, axis=0, keepdims=True)
    return _Weighted(c, squared, jnp.where(means > 0, means, 1)), _spectral_start(c, rank)


def _spectral_start(c: Array, rank: int) -> Array:
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(jnp.where(jnp.isfinite(c), c, 0)))
    v = (vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :])[:, ::-1][:, :rank].T
    # A zero column has no direction, and a zero row or an exact symmetry would never be left.
    return Oblique(*v.shape).project(v / tree.largest_entry(v) + 1e-3 * tree.scatter_like(v))
