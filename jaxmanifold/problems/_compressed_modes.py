"""Compressed modes: localised orthonormal functions of low energy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.polar import polar
from jaxmanifold.manifolds.stiefel import Stiefel
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import float_dtype, floating, with_own_weight
from jaxmanifold.regularizers.l1 import L1


def compressed_modes(
    n: int,
    p: int,
    weight: ArrayLike,
    potential: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    *,
    length: ArrayLike = 50.0,
) -> Problem:
    """Minimise tr(XᴴHX) + weight·‖X‖₁ over n×p matrices X with orthonormal columns.

    H = −½Δ + V, with the three-point Laplacian on a periodic grid xᵢ = i·length/n. The start is p
    evenly spaced bumps, the first on the potential's minimum.

    Args:
        n: The number of grid points.
        p: The number of modes, at most n.
        weight: A scalar, or an array that broadcasts to (n, p).
        potential: V, as n real values or a function of the grid. None is the free electron.
        length: The period.

    Examples:
        >>> result = jm.solve(jm.problems.compressed_modes(128, 4, 0.1))
        >>> print(result.converged, (result.x == 0).mean() > 0.5)
        True True
    """
    manifold = Stiefel(checks.size("n", n), checks.size("p", p))
    length = checks.Range(above=0).check("length", length)
    if callable(potential):
        potential = potential(_grid(n, floating(length)))
    if potential is not None:
        potential = checks.Range(scalar=False).check("potential", potential)
        if np.shape(potential) != (n,):
            raise ValueError(f"potential must have shape ({n},), got {np.shape(potential)}.")
        checks.fits("potential", potential, float_dtype(potential))
        potential = floating(potential)
    return Problem(
        manifold,
        _cost,
        (_stiffness(n, length), potential),
        regularizer=with_own_weight(L1(weight)),
        gradient=_gradient,
        hessian_diagonal=_hessian_diagonal,
        start=_bumps(n, p, potential),
    )


@functools.partial(jax.jit, static_argnames="n")
def _grid(n: int, length: Array) -> Array:
    return jnp.arange(n, dtype=length.dtype) * (length / n)


def _stiffness(n: int, length: Any) -> Any:
    """1/spacing². A Python number stays one, and leaves the precision to the solve."""
    if isinstance(length, int | float):
        return 1 / (length / n) ** 2
    return _inverse_square_spacing(n, floating(length))


@functools.partial(jax.jit, static_argnames="n")
def _inverse_square_spacing(n: int, length: Array) -> Array:
    return 1 / (length / n) ** 2


def _cost(x: Array, stiffness: Array, potential: Array | None) -> Array:
    # Modes are rows here, as the default solver holds them, so that nothing is transposed.
    return tree.inner(x.T, _gradient(x, stiffness, potential).T) / 2


def _gradient(x: Array, stiffness: Array, potential: Array | None) -> Array:
    # Differences of neighbours first: they are exact for a smooth mode.
    modes = x.T
    # One wrapped copy costs half as much as two calls of `roll`.
    wrapped = jnp.concatenate([modes[:, -1:], modes, modes[:, :1]], axis=1)
    bends = (modes - wrapped[:, :-2]) + (modes - wrapped[:, 2:])
    kinetic = jnp.asarray(stiffness, x.dtype) * bends
    if potential is None:
        return kinetic.T
    return (kinetic + 2 * potential[None, :].astype(x.dtype) * modes).T


def _hessian_diagonal(x: Array, stiffness: Array, potential: Array | None) -> Array:
    return 2 * (stiffness if potential is None else stiffness + potential[:, None])


@functools.partial(jax.jit, static_argnames=("n", "p"))
def _bumps(n: int, p: int, potential: Array | None) -> Array:
    """Gaussians narrow enough to be nearly orthogonal."""
    dtype = float if potential is None else potential.dtype
    first = 0 if potential is None else jnp.argmin(potential)
    centres = first + jnp.round(jnp.arange(p, dtype=float) * (n / p)).astype(int)
    offset = (jnp.arange(n)[:, None] - centres[None, :] + n // 2) % n - n // 2
    width = min(n / 25, n / p / 3)
    return polar(jnp.exp(-0.5 * (offset.astype(dtype) / width) ** 2))
