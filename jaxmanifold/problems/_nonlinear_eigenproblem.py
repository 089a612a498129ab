"""A one-dimensional model of density functional theory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, adjoint, matmul
from jaxmanifold.manifolds.stiefel import Stiefel
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import Preconditioner, chosen_preconditioner, floating


def nonlinear_eigenproblem(
    n: int, p: int, alpha: ArrayLike, *, preconditioner: Preconditioner = "auto"
) -> Problem:
    """Minimise ½tr(XᴴLX) + (α/4)·ρᵀL⁻¹ρ over n×p matrices X with orthonormal columns.

    L = tridiag(−1, 2, −1) and ρ = diag(XXᴴ). At a solution X spans an invariant subspace of
    H = L + α·Diag(L⁻¹ρ). The start is the p lowest eigenvectors of L.

    Args:
        n: The number of grid points.
        p: The number of orbitals, at most n.
        alpha: The strength of the repulsion, at least 0.
        preconditioner: `"auto"` solves a tridiagonal system in H for each orbital. Or None, or a
            function as for `Problem`.
    """
    manifold = Stiefel(n := checks.size("n", n), p := checks.size("p", p))
    alpha = floating(checks.Range(at_least=0).check("alpha", alpha))
    return Problem(
        manifold,
        _cost,
        (alpha,),
        gradient=_gradient,
        preconditioner=chosen_preconditioner(preconditioner, _precondition),
        start=_sines(n, p, alpha.dtype),
    )


def _laplacian(x: Array) -> Array:
    padded = jnp.pad(x, ((1, 1), (0, 0)))
    return (x - padded[:-2]) + (x - padded[2:])


def _potential(x: Array, alpha: Array) -> Array:
    """α·L⁻¹ρ as a column, from L⁻¹ᵢⱼ = min(i, j)·(n + 1 − max(i, j))/(n + 1). Nothing cancels."""
    density = jnp.sum(abs_squared(x), axis=1)
    left = jnp.arange(1, len(x) + 1, dtype=density.dtype)
    right = left[::-1]
    up_to = jnp.cumsum(left * density)
    beyond = jnp.pad(lax.cumsum((right * density)[1:], reverse=True), (0, 1))
    return (alpha / (len(x) + 1) * (right * up_to + left * beyond))[:, None]


def _cost(x: Array, alpha: Array) -> Array:
    return tree.inner(x, _laplacian(x) + (_potential(x, alpha) / 2).astype(x.dtype) * x) / 2


def _gradient(x: Array, alpha: Array) -> Array:
    return _laplacian(x) + _potential(x, alpha).astype(x.dtype) * x


def _precondition(x: Array, v: Array, alpha: Array) -> Array:
    """Solve (L + max(potential − λ, 0) + shift)·z = v for each Ritz pair (λ, x) of H."""
    potential, image = _potential(x, alpha), _gradient(x, alpha)
    levels, rotation = jnp.linalg.eigh(matmul(adjoint(x), image))
    residual = jnp.sqrt(jnp.abs(tree.inner(image, image) - jnp.sum(levels**2)) / len(levels))
    # The residual is how far the levels may be off; α stands for the potential's response.
    diagonal = 2 + jnp.maximum(potential - levels[None, :], 0) + residual + alpha / 5
    # LAPACK takes the columns one by one, at half the speed; an accelerator is slow at long scans.
    solved = lax.platform_dependent(
        diagonal.astype(x.dtype), matmul(v, rotation), cpu=_eliminate, default=_library_solve
    )
    return matmul(solved, adjoint(rotation))


def _eliminate(diagonal: Array, rhs: Array) -> Array:
    """tridiag(−1, diagonal, −1)⁻¹·rhs for each column. A dominant diagonal needs no pivoting."""

    def down(above: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Any]:
        ratio = 1 / (row[0] - above[0])
        return ((ratio, (row[1] + above[1]) * ratio),) * 2

    def up(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[1] + row[0] * below,) * 2

    zero = jnp.zeros_like(rhs[0])
    _, eliminated = control.scan(down, (zero, zero), (diagonal, rhs))
    return control.scan(up, zero, eliminated, reverse=True)[1]


def _library_solve(diagonal: Array, rhs: Array) -> Array:
    below = jnp.full_like(diagonal.T, -1).at[:, 0].set(0)
    solved = lax.linalg.tridiagonal_solve(below, diagonal.T, below[:, ::-1], rhs.T[..., None])
    return solved[..., 0].T


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _sines(n: int, p: int, dtype: jnp.dtype) -> Array:
    angles = jnp.outer(jnp.arange(1, n + 1, dtype=dtype), jnp.arange(1, p + 1, dtype=dtype))
    return jnp.sin(jnp.pi / (n + 1) * angles) * (2 / (n + 1)) ** 0.5
