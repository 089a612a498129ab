"""A cost that is a sum of squares, or of robust losses of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.pytree import Struct, number, static


def _huber(square: Array, scale: Array) -> Array:
    outlying = square > scale**2
    size = jnp.sqrt(jnp.where(outlying, square, 1))
    return jnp.where(outlying, scale * (2 * size - scale), square)


def _cauchy(square: Array, scale: Array) -> Array:
    return scale**2 * jnp.log1p(square / scale**2)


# What takes the place of a residual's square. Each agrees with it well below the scale.
LOSSES = {None: lambda square, _: square, "huber": _huber, "cauchy": _cauchy}


class SumOfSquares(Struct):
    """½ Σ loss(|rᵢ|²), over the entries of r = `residual(x, *args)`."""

    residual: Any  # a `Traced`, so that this can be a pytree
    loss: str | None = static()
    scale: Any = number(above=0)

    def __call__(self, x: Tree, *args: Any) -> Array:
        return self._total(jax.tree.map(abs_squared, self.residual(x, *args))) / 2

    def weighted(self, x: Tree, *args: Any) -> Tree:
        """The residual r̃ whose Jacobian J gives the gradient Jᵀr̃, and the curvature JᵀJ.

        A loss holds its weights fixed. It is concave in the squares, so that overstates it.
        """
        residual = self.residual(x, *args)
        if self.loss is None:
            return residual
        squares = jax.tree.map(abs_squared, jax.lax.stop_gradient(residual))
        weights = jax.grad(self._total)(squares)
        return jax.tree.map(lambda w, r: jnp.sqrt(w) * r, weights, residual)

    @property
    def reusable(self) -> bool:
        return self.residual.reusable

    def _total(self, squares: Tree) -> Array:
        loss = LOSSES[self.loss]
        return tree.total(jax.tree.map(lambda square: jnp.sum(loss(square, self.scale)), squares))
