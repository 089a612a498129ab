"""A step length for each factor of a product, which the default learns as it goes.

Factors seldom share a unit, and one length must suit the stiffest. So each factor's share is tuned
until a step changes all their gradients by the same fraction.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.product import Product, is_manifold
from jaxmanifold.pytree import Struct

# The least weight of a step in the mean of all that went before it.
_LEAST_WEIGHT = 0.02
# A factor's gradient can be near 0 by chance, and its relative change then says little.
_MOST_SURPRISE = 5
# Factors whose lengths differ by less than this, as a logarithm, do better with a common one.
_WORTHWHILE = 0.7


class FactorMetric(Struct):
    log_lengths: Array  # with a mean of 0

    @staticmethod
    def start(manifold: Manifold, x: Tree) -> "FactorMetric | None":
        count = _structure(manifold).num_leaves if isinstance(manifold, Product) else 1
        return FactorMetric(jnp.zeros(count, tree.real_dtype(x))) if count > 1 else None

    @property
    def lengths(self) -> Array:
        return jnp.where(jnp.ptp(self.log_lengths) > _WORTHWHILE, jnp.exp(self.log_lengths), 1)

    def after(self, squared_changes: Array, evaluations: Array) -> "FactorMetric":
        """For a step that changed each factor's gradient by the root of this fraction."""
        logs = self.log_lengths
        # As it would have been with the lengths learnt, where those were not worth using.
        surprise = jnp.log(squared_changes) + 2 * (logs - jnp.log(self.lengths))
        known = jnp.isfinite(surprise)
        surprise = jnp.where(known, surprise - jnp.mean(surprise, where=known), 0)
        weight = jnp.maximum(_LEAST_WEIGHT, 1 / (1 + evaluations.astype(logs.dtype)))
        excess = jnp.expm1(jnp.clip(surprise, -_MOST_SURPRISE, _MOST_SURPRISE))
        logs -= jnp.log1p(weight * excess) / 2
        widest = -jnp.log(tree.epsilon(logs))
        return FactorMetric(jnp.clip(logs - jnp.mean(logs), -widest, widest))

    def descent(self, manifold: Any, gradient: Tree) -> Tree:
        lengths = _structure(manifold).unflatten(jnp.unstack(-self.lengths))
        return manifold._map(lambda _, length, part: tree.scale(length, part), lengths, gradient)


def _structure(manifold: Any) -> Any:
    return jax.tree.structure(manifold.manifolds, is_manifold)
