"""A residual's derivative on the tangents at a point, as a map between real vectors.

The unknowns are the entries of the manifold's coordinates. Where those outnumber its dimension, the
map projects them first, so it has a null space, which damping keeps a step out of.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmanifold.backend import control
from jaxmanifold.backend.tracing import linearised
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.factored import lift, lift_tangent
from jaxmanifold.optimality import scales

# They give each column's length to about 15%.
PROBES = 32


def _real_parts(values: Tree) -> list[tuple[Array, ...]]:
    leaves = jax.tree.leaves(values)
    return [(a.real, a.imag) if jnp.iscomplexobj(a) else (a,) for a in leaves]


def _flat(values: Tree) -> Array:
    return ravel_pytree(_real_parts(values))[0]


class Chart:
    """The tangents at `x`, of which `like` is one, as real vectors."""

    def __init__(self, manifold: Manifold, x: Tree, like: Tree) -> None:
        self.manifold, self.x = manifold, x
        self._like = manifold._to_coordinates(x, like)
        vector, self._unravel = ravel_pytree(_real_parts(self._like))
        self.origin = jnp.zeros_like(vector)

    def tangent(self, vector: Array) -> Tree:
        leaves = [functools.reduce(jax.lax.complex, parts) for parts in self._unravel(vector)]
        coordinates = jax.tree.unflatten(jax.tree.structure(self._like), leaves)
        return self.manifold._from_coordinates(self.x, coordinates)

    def vector(self, tangent: Tree) -> Array:
        return _flat(self.manifold._to_coordinates(self.x, tangent))

    def project(self, vector: Array) -> Array:
        return self.vector(self.tangent(vector))

    def sizes(self) -> Array:
        """What a change in each unknown is large against."""
        sizes = jax.tree.leaves(scales.sizes(self.manifold, self.x, self._like))
        pairs = zip(sizes, _real_parts(self._like), strict=True)
        return _flat([[size] * len(parts) for size, parts in pairs])


class Jacobian:
    """J and r, where the residual at the end of a short step c is about r + Jc."""

    def __init__(self, residual: Callable[[Tree], Tree], chart: Chart) -> None:
        manifold, x = chart.manifold, chart.x
        lifted = lift(manifold, x)
        self.chart = chart

        def moved(vector: Array) -> Array:
            return _flat(residual(tree.add(lifted, lift_tangent(manifold, x, chart.tangent(vector)))))

        # A function with a rule for reverse mode alone has no `push`.
        self.push = linearised(moved, chart.origin)
        self.residual, self._pullback = jax.vjp(moved, chart.origin)

    def pull(self, vector: Array) -> Array:
        return self._pullback(vector)[0]

    def matrix(self) -> tuple[Array, Array]:
        """J, and for each unknown the residual's change for a unit step along its tangent."""
        units = jnp.eye(self.chart.origin.size, dtype=self.residual.dtype)
        if self.push is None:
            matrix = jax.vmap(self.pull)(jnp.eye(self.residual.size, dtype=units.dtype))
        else:
            matrix = jax.vmap(self.push, out_axes=1)(units)
        tangents = jax.vmap(self.chart.project, out_axes=1)(units)
        return matrix, safe_divide(_column_lengths(matrix), _column_lengths(tangents))

    def probed_slopes(self, active: Array) -> Array:
        """The second result of `matrix`, from products with patternless signs."""

        def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            changes, lengths, index = carry
            changes += jnp.abs(self.pull(scales.signs(self.residual, index)))
            lengths += jnp.abs(self.chart.project(scales.signs(lengths, index)))
            return changes, lengths, index + 1

        changes, lengths, _ = control.while_loop(
            lambda carry: active & (carry[2] < PROBES),
            probe,
            (self.chart.origin, self.chart.origin, jnp.int32(0)),
        )
        return safe_divide(changes, lengths)


def _column_lengths(matrix: Array) -> Array:
    peaks = jnp.max(jnp.abs(matrix), axis=0, keepdims=True)
    return peaks[0] * jnp.sqrt(jnp.sum(safe_divide(matrix, peaks) ** 2, axis=0))
