"""Entries on a bound that exerts no force, such as a dead factor of a nonnegative product.

Nothing holds them there, so a look at second order must let them move: the point may be a saddle.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.regularizers.base import Regularizer


def way_in(term: Regularizer, x: Array, subgradient: Array, wanted: ArrayLike) -> Array:
    """±1 at those entries, for the side on which the term is finite, and 0 elsewhere."""
    if jnp.iscomplexobj(x) or term._nearest_subgradient(x, x) is None:
        return jnp.zeros_like(x)
    ends = (term._nearest_subgradient(x, jnp.full_like(x, end)) for end in (-1, 1))
    return jnp.where(wanted & (subgradient == 0), -sum(map(jnp.sign, ends)), 0)  # type: ignore[arg-type]


def let_in(argument: Array, x: Array, way: Array) -> Array:
    """The prox's `argument`, just inside those bounds, so that its Jacobian frees the entries."""
    nudge = 4 * tree.epsilon(x) * jnp.abs(x) + tree.tiny(x) ** 0.5
    return jnp.where((way != 0) & (argument == x), x + nudge * way, argument)
