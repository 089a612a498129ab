"""A residual's derivative on the tangents at a point, as a map between real vectors.

The unknowns are the entries of the manifold's coordinates. Where those outnumber its dimension, the
Jacobian has a null space, which damping keeps a step out of.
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
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.factored import lift, lift_tangent
from jaxmanifold.optimality import scales

# They give the length of a column to about a fifth.
PROBES = 16


def _real_parts(values: Tree) -> list[tuple[Array, ...]]:
    leaves = jax.tree.leaves(values)
    return [(a.real, a.imag) if jnp.iscomplexobj(a) else (a,) for a in leaves]


def flat(values: Tree) -> Array:
    return ravel_pytree(_real_parts(values))[0]


class Chart:
    """The tangents at `x`, of which `like` is one, as real vectors."""

    def __init__(self, manifold: Manifold, x: Tree, like: Tree) -> None:
        self.manifold, self.x = manifold, x
        self._like = manifold._to_coordinates(x, like)
        vector, self._unravel = ravel_pytree(_real_parts(self._like))
        self.origin = jnp.zeros_like(vector)

    def vector(self, tangent: Tree) -> Array:
        return flat(self.manifold._to_coordinates(self.x, tangent))

    def tangent(self, vector: Array) -> Tree:
        """The inverse of `vector`, which projects any other vector."""
        return self.manifold._from_coordinates(self.x, self._coordinates(vector))

    def known_tangent(self, vector: Array) -> Tree:
        """The same, for a vector that needs no projection."""
        return self._coordinates(vector) if self.manifold._embedded else self.tangent(vector)

    def project(self, vector: Array) -> Array:
        return self.vector(self.tangent(vector))

    def matrix(self, operator: Operator) -> Array:
        """Of a symmetric `operator` on the tangents."""
        units = jnp.eye(self.origin.size, dtype=self.origin.dtype)
        return jax.vmap(lambda unit: self.vector(operator(self.tangent(unit))))(units)

    def sizes(self) -> Array:
        """What a change in each unknown is large against."""
        return self._repeated(scales.sizes(self.manifold, self.x, self._like))

    def factor_peaks(self, vector: Array) -> Array:
        """For each unknown, the largest modulus in its factor."""
        return self._repeated(scales.peaks(self.manifold, self.x, self._coordinates(vector)))

    def _coordinates(self, vector: Array) -> Tree:
        leaves = [functools.reduce(jax.lax.complex, parts) for parts in self._unravel(vector)]
        return jax.tree.unflatten(jax.tree.structure(self._like), leaves)

    def _repeated(self, figures: Tree) -> Array:
        """The two parts of a complex entry share its figure."""
        pairs = zip(jax.tree.leaves(figures), _real_parts(self._like), strict=True)
        return flat([[figure] * len(parts) for figure, parts in pairs])


class Jacobian:
    """J and r, where the residual at the end of a short step c is about r + Jc.

    An unknown's slope is the change in the residual for a unit step along it.
    """

    def __init__(self, residual: Callable[[Tree], Tree], chart: Chart) -> None:
        def rows(lifted: Tree) -> Array:
            return flat(residual(lifted))

        self.chart, lifted = chart, lift(chart.manifold, chart.x)
        self.residual, self._pullback = jax.vjp(rows, lifted)
        self._forward = linearised(rows, lifted)

    @property
    def can_push(self) -> bool:
        """False if the residual has a rule for reverse mode alone."""
        return self._forward is not None

    def push(self, vector: Array) -> Array:
        """Jc, for a c that stands for a tangent."""
        chart = self.chart
        assert self._forward is not None
        return self._forward(lift_tangent(chart.manifold, chart.x, chart.known_tangent(vector)))

    def pull(self, weights: Array) -> Array:
        """Jᵀw."""
        gradient = jax.tree.map(jnp.conj, self._pullback(weights)[0])
        return self.chart.vector(self.chart.manifold.riemannian_gradient(self.chart.x, gradient))

    def matrix(self) -> tuple[Array, Array]:
        """J, and the slopes."""
        dtype = self.residual.dtype
        tangents = jax.vmap(self.chart.project)(jnp.eye(self.chart.origin.size, dtype=dtype))
        if self.can_push:
            matrix = jax.vmap(self.push, out_axes=1)(tangents)
        else:
            matrix = jax.vmap(self.pull)(jnp.eye(self.residual.size, dtype=dtype))
        return matrix, safe_divide(_column_lengths(matrix), _column_lengths(tangents.T))

    def probed_slopes(self, draw: Array, active: Array) -> Array:
        """One slope for each factor, so that dividing by them keeps a tangent tangent."""
        chart = self.chart

        def probe(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            changes, lengths, index = carry
            weights, vector = tree.scatter_like((self.residual, lengths), PROBES * draw + index)
            changes += jnp.abs(self.pull(weights + jnp.sign(weights)))
            return changes, lengths + jnp.abs(chart.project(vector + jnp.sign(vector))), index + 1

        changes, lengths, _ = control.while_loop(
            lambda carry: active & (carry[2] < PROBES),
            probe,
            (chart.origin, chart.origin, jnp.int32(0)),
        )
        return safe_divide(chart.factor_peaks(changes), chart.factor_peaks(lengths))


def _column_lengths(matrix: Array) -> Array:
    peaks = jnp.max(jnp.abs(matrix), axis=0, keepdims=True)
    return peaks[0] * jnp.sqrt(jnp.sum(safe_divide(matrix, peaks) ** 2, axis=0))
