"""A first-order change in an objective's data. A failed solve turns it into NaN, and no worse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmanifold.autodiff.closures import Hoisted
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree


class Perturbation:
    """The tangents of those leaves of an objective that have one.

    In reverse mode a failed solve may compute 0·NaN, so the tangents are cut off from it here, and
    `or_nan` carries its verdict by another path.
    """

    def __init__(self, objective: Hoisted, tangents: Hoisted, converged: Array) -> None:
        self._leaves, self._structure = jax.tree.flatten(objective)
        self._converged = converged
        self._tangents = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        self.moves_manifold = any(
            index < len(jax.tree.leaves(objective.manifold)) for index in self._tangents
        )

    def of(self, function: Callable[[Hoisted], Tree]) -> Tree:
        """The change in `function(objective)`."""

        def at(varied: dict[int, Any]) -> Tree:
            leaves = [varied.get(index, leaf) for index, leaf in enumerate(self._leaves)]
            return function(jax.tree.unflatten(self._structure, leaves))

        primals = {index: self._leaves[index] for index in self._tangents}
        tangents = tree.where(self._converged, self._tangents, tree.zeros_like(primals))
        return jax.jvp(at, (primals,), (tangents,))[1]

    def or_nan(self, derivative: Tree) -> Tree:
        """`derivative`, or NaN if the solve failed; a zero cotangent still contributes zero."""
        converged = self._converged
        link = sum(jnp.sum(jnp.real(tangent)) for tangent in self._tangents.values())

        def guarded(leaf: Array) -> Array:
            # A "solve" is the one linear map whose transpose can be given, and batched.
            verdict = lax.custom_linear_solve(
                lambda v: v,
                jnp.broadcast_to(link, leaf.shape).astype(leaf.dtype),
                solve=lambda _, v: jnp.where(converged, jnp.zeros_like(v), jnp.nan),
                transpose_solve=lambda _, v: jnp.where(converged | (v == 0), 0, v * jnp.nan),
            )
            return leaf + verdict

        return jax.tree.map(guarded, derivative)
