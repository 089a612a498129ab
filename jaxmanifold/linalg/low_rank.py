"""Matrices held as thin factors."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import (
    adjoint,
    diagonal_part,
    identity_like,
    matmul,
    no_derivative,
    skew,
    sym,
)
from jaxmanifold.linalg.entry import as_data, kernel
from jaxmanifold.pytree import Struct

_CHUNK = 8192  # entries gathered at once: see `_entries`


class LowRank(Struct):
    """The m×n matrix `u @ diag(s) @ vh`, held as its factors.

    As a point of `FixedRank` it is a thin singular value decomposition.

    Args:
        u: m×k.
        s: k real numbers.
        vh: k×n.
    """

    u: Array
    s: Array
    vh: Array

    def dense(self) -> Array:
        """The whole matrix."""
        return matmul(self._left, self.vh)

    @standard_promotion
    def at(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """`dense()[rows, cols]` for integer arrays, without forming the matrix.

        An index out of range gives NaN.
        """
        rows, cols = jnp.broadcast_arrays(as_data("rows", rows), as_data("cols", cols))
        if not all(jnp.issubdtype(index.dtype, jnp.integer) for index in (rows, cols)):
            raise TypeError(f"rows and cols must be integers, got {rows.dtype} and {cols.dtype}.")
        if jnp.ndim(self.u) > 2:
            return jax.vmap(lambda one: one.at(rows, cols))(self)
        pairs = jnp.stack([rows.ravel(), cols.ravel()])
        return _entries(self._left, jnp.transpose(self.vh), pairs).reshape(rows.shape)

    @property
    @standard_promotion
    def _left(self) -> Array:
        return self.u * jnp.asarray(self.s)[..., None, :]


@kernel
def _entries(left: Array, right: Array, pairs: Array) -> Array:
    """The products of the rows of `left` and `right` that the columns of `pairs` name."""

    def products(pairs: Array) -> Array:
        return jnp.sum(jnp.take(left, pairs[0], axis=0) * jnp.take(right, pairs[1], axis=0), axis=1)

    # Chunks keep the gathered rows in cache, and derivatives gather them again. Each chunk's
    # gradient is as large as the factors, so a chunk must not be much smaller.
    count = pairs.shape[1]
    chunks = count // max(_CHUNK, (len(left) + len(right)) // 2)
    if chunks < 2:
        return products(pairs)
    padded = jnp.pad(pairs, ((0, 0), (0, -count % chunks))).reshape(2, chunks, -1)
    # Each order of differentiation uses up one checkpoint.
    lean = jax.checkpoint(jax.checkpoint(products))
    return lax.map(lean, jnp.swapaxes(padded, 0, 1)).ravel()[:count]


def product_svd(left: Array, right: Array) -> LowRank:
    """The thin SVD of `left @ right`, as a constant: `differentiable` adds the derivative."""
    left, right = lax.stop_gradient((left, right))
    (q_left, r_left), (q_right, r_right) = jnp.linalg.qr(left), jnp.linalg.qr(adjoint(right))
    u, s, vh = jnp.linalg.svd(matmul(r_left, adjoint(r_right)), full_matrices=False)
    return LowRank(matmul(q_left, u), s, matmul(vh, adjoint(q_right)))


def split(svd: LowRank, k: int) -> tuple[LowRank, LowRank]:
    """The first k terms, and the rest."""
    return (
        LowRank(svd.u[:, :k], svd.s[:k], svd.vh[:k]),
        LowRank(svd.u[:, k:], svd.s[k:], svd.vh[k:]),
    )


@jax.custom_jvp
def differentiable(kept: LowRank, dropped: LowRank, left: Array, right: Array) -> LowRank:
    """`kept`, with the first derivative of the truncated SVD of `left @ right` = kept + dropped.

    Second derivatives are NaN.
    """
    return tree.scale(no_derivative(left) * no_derivative(right), kept)


@differentiable.defjvp
@standard_promotion
def _truncation_jvp(
    primals: tuple[LowRank, LowRank, Array, Array], tangents: tuple[LowRank, LowRank, Array, Array]
) -> tuple[LowRank, LowRank]:
    (kept, dropped, left, right), (_, _, d_left, d_right) = primals, tangents
    u, s, v = kept.u, kept.s[None, :], adjoint(kept.vh)
    d_v = matmul(d_left, matmul(right, v)) + matmul(left, matmul(d_right, v))
    uh_d = matmul(adjoint(u), d_left, right) + matmul(adjoint(u), left, d_right)
    core = matmul(adjoint(u), d_v)
    du, dv = d_v - matmul(u, core), adjoint(uh_d) - matmul(v, adjoint(core))

    # Each dropped term pulls the kept vectors towards its own.
    rest, other_u, other_v = dropped.s[:, None], dropped.u, adjoint(dropped.vh)
    along_u, along_v = matmul(adjoint(other_u), du), matmul(adjoint(other_v), dv)
    ratio = rest / s
    du += matmul(other_u, ratio * (ratio * along_u + along_v) / (1 - ratio**2))
    dv += matmul(other_v, ratio * (ratio * along_v + along_u) / (1 - ratio**2))

    guard = no_derivative(left) * no_derivative(right)
    derivative = factor_velocity(kept, core, du, adjoint(dv))
    return differentiable(*primals), tree.scale(guard, derivative)


def factor_velocity(x: LowRank, core: Array, u: Array, vh: Array) -> LowRank:
    """The change in the factors of the SVD `x` along U·core·Vᴴ + u·Vᴴ + U·vh.

    Between repeated singular values the factors have no derivative. They get one that is right
    for their product.
    """
    s = jnp.real(x.s)[None, :]
    gap, total = s - s.T, s + s.T
    ds = jnp.real(diagonal_part(core))
    apart = jnp.abs(gap) > tree.epsilon(s) ** 0.5 * total
    stretch = jnp.where(identity_like(s) == 1, 0, sym(core)) / jnp.where(apart, gap, total)
    turn = skew(core) / total
    return LowRank(
        u / s + matmul(x.u, stretch + turn),
        ds.astype(x.s.dtype),
        vh / s.T + matmul(adjoint(stretch - turn), x.vh),
    )
