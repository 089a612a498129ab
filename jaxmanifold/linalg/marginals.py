"""The row and column sums of a positive square matrix.

Both problems here come down to the Laplacian of a graph on the columns, with weights XᵀX. Near a
permutation matrix those weights span many orders of magnitude.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import matmul

# A round changes an entry by a factor of about e, or squares the error. This spans float64.
_MAX_ROUNDS = 1000


def additive_fit(x: Array, w: Array) -> Array:
    """The matrix αᵢ + βⱼ nearest to `w` in the weights `x`, which are doubly stochastic."""
    weighted = x * w
    flow = matmul(weighted.T, x)
    differences = _potential_differences(matmul(x.T, x), flow - flow.T)
    return jnp.sum(weighted, 1, keepdims=True) - matmul(x, differences)


def _potential_differences(weights: Array, flows: Array) -> Array:
    """βᵢ − βⱼ for the β whose flows weightsᵢⱼ·(βᵢ − βⱼ) have the same row sums as `flows`.

    Gaussian elimination on edges, after Grassmann, Taksar and Heyman. It never adds up a node's
    flows, in which those to a weakly linked part would be lost, so every digit of that link counts.
    """
    nodes = jnp.arange(len(weights))

    def eliminate(graph: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple]:
        weights, flows = graph
        links, outflows = (jnp.where(nodes > k, edges[k], 0) for edges in graph)
        degree = jnp.sum(links)
        shares = links / degree
        flows += jnp.outer(shares, outflows) - jnp.outer(outflows, shares)
        return (weights + jnp.outer(links, shares), flows), (shares, jnp.sum(outflows) / degree)

    def substitute(differences: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        k, shares, excess = step
        row = jnp.where(nodes > k, excess + matmul(shares, differences), 0)
        return differences.at[k].set(row).at[:, k].set(-row), None

    _, steps = control.scan(eliminate, (weights, flows), nodes[:-1])
    return control.scan(substitute, jnp.zeros_like(flows), (nodes[:-1], *steps), reverse=True)[0]


def sums_rounding(x: Array) -> float:
    """The error that rounding leaves in all the sums together."""
    return max(8, len(x) ** 0.5) * len(x) ** 0.5 * tree.epsilon(x)


@jax.custom_jvp
def doubly_stochastic(a: Array) -> Array:
    """The positive `a`, with rows and columns scaled to sum to 1.

    Sinkhorn's sweeps alone all but stop near a permutation, so a Newton step follows each.
    """

    def with_unit_rows(y: Array) -> Array:
        return y / jnp.sum(y, 1, keepdims=True)

    def unfinished(y: Array) -> Array:
        return tree.norm(jnp.sum(y, 0) - 1) > sums_rounding(y) / 2

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y = with_unit_rows(carry[0] / jnp.sum(carry[0], 0, keepdims=True))
        lack = 1 - jnp.sum(y, 0)
        weights = jnp.where(jnp.eye(len(y), dtype=bool), 0, matmul(y.T, y))
        # The first term keeps the matrix definite when rounded, and the second the step below 1.
        degrees = (1 + len(y) * tree.epsilon(y)) * jnp.sum(weights, 0) + tree.largest_entry(lack)
        step = cho_solve((jnp.linalg.cholesky(jnp.diag(degrees) - weights), True), lack)
        return with_unit_rows(y * jnp.exp(step)[None, :]), carry[1] + 1

    y, _ = control.while_loop(
        lambda carry: unfinished(carry[0]) & (carry[1] < _MAX_ROUNDS),
        improve,
        (with_unit_rows(a), jnp.int32(0)),
    )
    return jnp.where(tree.all_finite(y) & ~unfinished(y), y, jnp.nan)


@doubly_stochastic.defjvp
def _doubly_stochastic_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), (da,) = primals, tangents
    y, growth = doubly_stochastic(a), da / a
    return y, y * (growth - additive_fit(y, growth))
