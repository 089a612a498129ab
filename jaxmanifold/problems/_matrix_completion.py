"""A matrix of low rank from some of its entries."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, adjoint, matmul, q_factor
from jaxmanifold.manifolds.fixed_rank import FixedRank, LowRank
from jaxmanifold.problem import Problem
from jaxmanifold.problems._data import checked_weights, floating
from jaxmanifold.pytree import Struct

# Entries are visited in blocks, so that their rows of the factors stay in the cache.
_BLOCK = 4096
_POWER_STEPS = 6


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
    row and column. The start is the truncated SVD of the matrix with zeros for the missing entries,
    scaled to fit.

    Args:
        rows: The row of each observed entry, from 0.
        cols: Its column. An entry given twice counts twice.
        values: Its value, real or complex.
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
    values = checks.as_array("values", values)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"values must be a vector with entries, got shape {values.shape}.")
    rows, cols = (
        _checked_indices("rows", rows, m, values),
        _checked_indices("cols", cols, n, values),
    )
    weights = checked_weights(weights, "values", values)
    blocks, start = _prepare(rows, cols, floating(values), weights, (m, n), rank)
    return Problem(FixedRank(m, n, rank), _cost, (blocks,), start=start)


def _checked_indices(name: str, indices: Any, extent: int, values: Any) -> Any:
    indices = checks.as_array(name, indices)
    if indices.shape != values.shape:
        raise ValueError(f"{name} has shape {indices.shape}, but values has shape {values.shape}.")
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, got dtype {indices.dtype}.")
    if not checks.is_traced(indices):
        inside = (np.asarray(indices) >= 0) & (np.asarray(indices) < extent)
        checks.entries(name, indices, inside, f"shape allows only 0 to {extent - 1}")
    return indices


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
    d_left = dx.u * x.s[None, :] + x.u * dx.s[None, :]
    by_point = tree.inner(g_v, d_left) + tree.inner(gh_us, adjoint(dx.vh))
    by_weights = tree.inner(abs_squared(misfit), d_blocks.squared_weights) / 2
    by_values = -tree.inner(blocks.squared_weights * misfit, d_blocks.values)
    return cost, by_point + by_weights + by_values


def _one_pass(x: LowRank, blocks: _Entries) -> tuple[Array, Array, Array, Array]:
    """The cost, the misfits, and GV and GᴴUS for the sparse Euclidean gradient G."""
    left, right = x.u * x.s[None, :], adjoint(x.vh)

    def add_block(sums: tuple[Array, Array], block: _Entries) -> tuple[tuple[Array, Array], Array]:
        us, v = left[block.rows], right[block.cols]
        misfit = jnp.sum(us * jnp.conj(v), axis=1) - block.values
        g = (block.squared_weights * misfit)[:, None]
        g_v, gh_us = sums
        return (g_v.at[block.rows].add(g * v), gh_us.at[block.cols].add(jnp.conj(g) * us)), misfit

    (g_v, gh_us), misfit = lax.scan(add_block, tree.zeros_like((left, right)), blocks)
    return jnp.sum(blocks.squared_weights * abs_squared(misfit)) / 2, misfit, g_v, gh_us


@functools.partial(jax.jit, static_argnames=("shape", "rank"))
def _prepare(
    rows: Array,
    cols: Array,
    values: Array,
    weights: Array | None,
    shape: tuple[int, int],
    rank: int,
) -> tuple[_Entries, LowRank]:
    real = tree.real_dtype(values)
    squared = jnp.ones(values.shape, real) if weights is None else weights.astype(real) ** 2
    rows, cols = rows.astype(int), cols.astype(int)
    # A traced index that is out of range must show in the status.
    inside = (rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])
    values = jnp.where(squared == 0, 0, jnp.where(inside, values, jnp.nan))
    rows, cols = (jnp.where(inside, index, 0).astype(jnp.int32) for index in (rows, cols))
    entries = _Entries(rows, cols, values, squared)
    count = -(-len(values) // _BLOCK)
    blocks = jax.tree.map(lambda a: jnp.pad(a, (0, -len(a) % count)).reshape(count, -1), entries)
    return blocks, _spectral_start(lax.stop_gradient(entries), shape, rank)


def _spectral_start(entries: _Entries, shape: tuple[int, int], rank: int) -> LowRank:
    """Subspace iteration on the sparse matrix."""
    rows, cols, observed = entries.rows, entries.cols, entries.squared_weights > 0
    values = jnp.where(jnp.isfinite(entries.values), entries.values, 0)
    peak = jnp.where(jnp.any(values != 0), tree.largest_entry(values), 1)
    values = values / peak

    def times(v: Array) -> Array:
        return jax.ops.segment_sum(values[:, None] * v[cols], rows, shape[0])

    def adjoint_times(u: Array) -> Array:
        return jax.ops.segment_sum(jnp.conj(values)[:, None] * u[rows], cols, shape[1])

    def power_step(_: Array, sketches: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = q_factor(times(q_factor(sketches[1])))
        return basis, adjoint_times(basis)

    first = tree.scatter_like(tuple(jnp.zeros((extent, rank), values.dtype) for extent in shape))
    basis, image = lax.fori_loop(0, _POWER_STEPS, power_step, first)
    u, s, vh = jnp.linalg.svd(adjoint(image), full_matrices=False)
    u = matmul(basis, u)
    fitted = jnp.where(observed, LowRank(u, s, vh).at(rows, cols), 0)
    s *= tree.inner(fitted, values) / jnp.maximum(tree.inner(fitted, fitted), tree.tiny(s))
    # Data of lower rank still need a start of full rank.
    return LowRank(u, peak * jnp.maximum(s, 1e-3 * jnp.maximum(s[0], 1)), vh)
