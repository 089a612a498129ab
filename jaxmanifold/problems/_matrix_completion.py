"""A matrix of low rank from some of its entries."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, adjoint, matmul, safe_divide
from jaxmanifold.manifolds.fixed_rank import FixedRank, LowRank
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import checked_weights, floating, on_device, promoted, without_mask
from jaxmanifold.pytree import Struct

# Entries are visited in blocks, so that their rows of the factors stay in the cache.
_BLOCK = 4096
_SWEEPS, _RIDGE = 8, 2  # of `_peel`, whose fits are only a start and may stay rough


def matrix_completion(
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    weights: ArrayLike | None = None,
) -> Problem:
    """Minimise ½ Σᵢ |weights[i]·(X[rows[i], cols[i]] − values[i])|² over matrices of a given rank.

    The point is a `LowRank`: predict with `result.x.at(rows, cols)`. The whole matrix is never
    formed. Recovery needs several times rank·(m + n − rank) entries, and at least `rank` in every
    row and column. The start fits one matrix of rank one after another to what is left of the
    entries.

    Args:
        rows: The row of each observed entry, from 0.
        cols: Its column. An entry given twice counts twice.
        values: Its value, real or complex. Masked ones have weight 0.
        shape: (m, n).
        rank: At most min(m, n).
        weights: One nonnegative number for each entry; all ones by default. A value whose weight
            is 0 is ignored, and may be NaN: that pads the members of a batch to one length.
    """
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(f"shape must be a pair (m, n), got {shape!r}.")
    m, n = (checks.size(f"shape[{axis}]", extent) for axis, extent in enumerate(shape))
    if (rank := checks.size("rank", rank)) > min(m, n):
        raise ValueError(f"rank is {rank}, but a {m}×{n} matrix has rank at most {min(m, n)}.")
    values, seen = without_mask(values)
    values = checks.as_array("values", values)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"values must be a vector with entries, got shape {values.shape}.")
    rows = _checked_indices("rows", rows, m, values)
    cols = _checked_indices("cols", cols, n, values)
    weights = checked_weights(weights, "values", values, seen)
    values = floating(values)
    weights = None if weights is None else floating(weights, tree.real_dtype(values))
    blocks, start = _prepare(manifold := FixedRank(m, n, rank), rows, cols, values, weights)
    return Problem(manifold, _cost, (blocks,), start=start)


def _checked_indices(name: str, indices: Any, extent: int, values: Any) -> Any:
    indices = checks.as_array(name, indices)
    if indices.shape != values.shape:
        raise ValueError(f"{name} has shape {indices.shape}, but values has shape {values.shape}.")
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, got dtype {indices.dtype}.")
    if not checks.is_traced(indices):
        given = checks.on_host(indices)
        inside = (given >= 0) & (given < extent)
        checks.entries(name, indices, inside, f"shape allows only 0 to {extent - 1}")
    return on_device(indices, jax.dtypes.canonicalize_dtype(int))


class _Entries(Struct):
    """Each field is blocks by entries, or one block."""

    rows: Array
    cols: Array
    values: Array
    squared_weights: Array


@jax.custom_jvp
def _cost(x: LowRank, blocks: _Entries) -> Array:
    return _one_pass(x, blocks)[0]


@_cost.defjvp
def _cost_jvp(
    primals: tuple[LowRank, _Entries], tangents: tuple[LowRank, _Entries]
) -> tuple[Array, Array]:
    """Value and gradient from one pass. Autodiff, or a separate gradient, would take two."""
    (x, blocks), (dx, d_blocks) = primals, tangents
    cost, misfit, g_v, gh_us = _one_pass(x, blocks)
    d_left = _scaled(dx.u, x.s) + _scaled(x.u, dx.s)
    by_point = tree.inner(g_v, d_left) + tree.inner(gh_us, adjoint(dx.vh))
    by_weights = tree.inner(abs_squared(misfit), d_blocks.squared_weights) / 2
    weighted = blocks.squared_weights.astype(misfit.dtype) * misfit
    by_values = -tree.inner(weighted, d_blocks.values.astype(misfit.dtype))
    return cost, by_point + by_weights + by_values


def _scaled(columns: Array, factors: Array) -> Array:
    return columns * factors[None, :].astype(columns.dtype)


def _one_pass(x: LowRank, blocks: _Entries) -> tuple[Array, Array, Array, Array]:
    """The cost, the misfits, and GV and GᴴUS for the sparse Euclidean gradient G."""
    left, right = _scaled(x.u, x.s), adjoint(x.vh)

    def add_block(sums: tuple[Array, Array], block: _Entries) -> tuple[tuple[Array, Array], Array]:
        us, v = left[block.rows], right[block.cols]
        misfit = jnp.subtract(*promoted(jnp.sum(us * jnp.conj(v), axis=1), block.values))
        g = (block.squared_weights.astype(misfit.dtype) * misfit)[:, None]
        g_v, gh_us = sums
        return (g_v.at[block.rows].add(g * v), gh_us.at[block.cols].add(jnp.conj(g) * us)), misfit

    (g_v, gh_us), misfit = control.scan(add_block, tree.zeros_like((left, right)), blocks)
    return jnp.sum(blocks.squared_weights * abs_squared(misfit)) / 2, misfit, g_v, gh_us


@jax.jit
def _prepare(
    manifold: FixedRank, rows: Array, cols: Array, values: Array, weights: Array | None
) -> tuple[_Entries, LowRank]:
    shape, real = (manifold.m, manifold.n), tree.real_dtype(values)
    squared = jnp.ones(values.shape, real) if weights is None else weights**2
    # A traced index that is out of range must show in the status.
    inside = (rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])
    values = jnp.where(squared == 0, 0, jnp.where(inside, values, jnp.nan))
    rows, cols = (jnp.where(inside, index, 0).astype(jnp.int32) for index in (rows, cols))
    entries = _Entries(rows, cols, values, squared)
    count = -(-len(values) // _BLOCK)
    blocks = jax.tree.map(lambda a: jnp.pad(a, (0, -len(a) % count)).reshape(count, -1), entries)
    return blocks, _greedy_start(lax.stop_gradient(entries), shape, manifold.k)


def _greedy_start(entries: _Entries, shape: tuple[int, int], rank: int) -> LowRank:
    """Terms of rank one, each fitted to what those before it leave.

    An SVD with zeros for the missing entries would mistake the gaps in a dominant term, such as the
    mean of a positive table, for the next terms. From there descent can run off along a valley.
    """
    values = jnp.where(jnp.isfinite(entries.values), entries.values, 0)
    peak = jnp.where(jnp.any(values != 0), tree.largest_entry(values), 1)
    guesses = tree.scatter_like(jnp.zeros((rank, shape[1]), values.dtype))
    peel: Any = functools.partial(_peel, entries, shape)
    _, (left, right) = control.scan(peel, values / peak.astype(values.dtype), guesses)
    (q_left, r_left), (q_right, r_right) = jnp.linalg.qr(left.T), jnp.linalg.qr(right.T)
    u, s, vh = jnp.linalg.svd(matmul(r_left, r_right.T))
    # Data of lower rank still need a start of full rank.
    s = jnp.maximum(s, 1e-3 * jnp.maximum(s[0], 1))
    return LowRank(matmul(q_left, u), peak * s, matmul(vh, q_right.T))


def _peel(
    entries: _Entries, shape: tuple[int, int], rest: Array, guess: Array
) -> tuple[Array, tuple[Array, Array]]:
    """What is left of `rest` by a fit uvᵀ, from alternating least squares; and u and v."""
    places, observed = (entries.rows, entries.cols), entries.squared_weights > 0
    total = tree.inner(rest, rest)

    def refit(axis: int, other: Array, unexplained: Array) -> tuple[Array, Array]:
        """One factor given the other, and the share of `rest` that the two leave."""
        known = jnp.where(observed, other[places[1 - axis]], 0)
        overlap = jax.ops.segment_sum(jnp.conj(known) * rest, places[axis], shape[axis])
        mass = jax.ops.segment_sum(abs_squared(known), places[axis], shape[axis])
        # What this term cannot explain is noise to it, and the ridge keeps it from fitting that.
        damped = mass + _RIDGE * unexplained * jnp.mean(mass)
        factor = safe_divide(overlap, damped.astype(rest.dtype))
        gain = tree.inner(factor, overlap)
        stretch = safe_divide(gain, tree.inner(mass, abs_squared(factor)))
        unexplained = jnp.maximum(1 - safe_divide(stretch * gain, total), 0)
        return stretch.astype(rest.dtype) * factor, unexplained

    def sweep(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, unexplained = refit(0, *carry[1:])
        return u, *refit(1, u, unexplained)

    first = jnp.zeros(shape[0], rest.dtype), guess, jnp.ones_like(total)
    u, v, _ = control.fori_loop(_SWEEPS, sweep, first)
    return rest - jnp.where(observed, u[entries.rows] * v[entries.cols], 0), (u, v)
