"""The nonsmooth part as Σ hᵢ(Aᵢ(x)), for problems that have no tangent prox.

Each hᵢ has a prox, and each Aᵢ gives one array: a block. A constraint is a block whose term is 0 on
a set and ∞ off it. The method of multipliers keeps a copy z of each block, and a dual y ∈ ∂h(z).
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend.tracing import linearised
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.pytree import Struct, static
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.result import Multipliers

Blocks: TypeAlias = tuple[Array, ...]


class Split(Struct):
    terms: tuple[Regularizer, ...]
    # From a lifted point to the terms' arguments, as (points, Multipliers) would hold them.
    outputs: Callable[..., Any]
    sources: tuple[int, ...] = static()  # for each term, the leaf of `outputs` that it reads
    # For each term, the leaf of the point that takes the exact zeros of its prox, or None.
    leaves: tuple[int | None, ...] = static()
    # The same as `outputs`, but with a faster reverse mode and no forward one.
    for_adjoint: Callable[..., Any] | None = None

    def blocks(self, lifted: Tree) -> Blocks:
        return self._read(self.outputs(lifted))

    def _read(self, outputs: Any) -> Blocks:
        leaves = jax.tree.leaves(outputs)
        return tuple(leaves[source] for source in self.sources)

    def with_adjoint(self, lifted: Tree) -> tuple[Blocks, Operator]:
        """A(x), and A′(x)*, which takes duals to a Euclidean gradient."""
        blocks, pull = jax.vjp(lambda x: self._read((self.for_adjoint or self.outputs)(x)), lifted)
        return blocks, lambda y: _conjugate(pull(_conjugate(y))[0])

    def derivative(self, lifted: Tree) -> Operator:
        """A′(x). A map that has only a reverse mode gets it as the transpose of that."""
        if (forward := linearised(self.blocks, lifted)) is not None:
            return forward
        blocks, pull = jax.vjp(self.blocks, lifted)
        push = jax.vjp(pull, tree.zeros_like(blocks))[1]
        return lambda v: push((v,))[0]

    def each(self, function: Callable[..., Any], *blocks: Any) -> tuple[Any, ...]:
        """`function(term, *parts)` for each block."""
        return tuple(function(*own) for own in zip(self.terms, *blocks, strict=True))

    def prox(self, v: Blocks, steps: Blocks) -> Blocks:
        return self.each(lambda term, v, step: term.prox(v, step), v, steps)

    def prox_jacobian(self, v: Blocks, steps: Blocks) -> Operator:
        jacobians = self.each(lambda term, v, step: term.prox_jacobian(v, step), v, steps)
        return lambda dv: tuple(jacobian(d) for jacobian, d in zip(jacobians, dv, strict=True))

    def updated(self, blocks: Blocks, y: Blocks, steps: Blocks) -> tuple[Blocks, Blocks]:
        """The z that minimises the augmented Lagrangian, and the subgradient there."""

        def of(term: Regularizer, a: Array, y: Array, step: Array) -> tuple[Array, Array]:
            z = term.prox(a + step * y, step)
            # The difference loses digits under a short step.
            estimate = y + (a - z) / step
            nearest = term._nearest_subgradient(z, estimate)
            return z, estimate if nearest is None else nearest

        z, y = zip(*self.each(of, blocks, y, steps), strict=True)
        return z, y

    def in_domain(self, blocks: Blocks, steps: Blocks) -> Blocks:
        """The nearest arrays at which the terms are finite, given the size of a usual step."""

        def of(term: Regularizer, a: Array, step: Array) -> Array:
            # A caller's prox may divide by its step.
            return term.prox(a, step * (0 if term._compiles else tree.epsilon(a) ** 2))

        return self.each(of, blocks, steps)

    def value(self, blocks: Blocks) -> Array:
        """Without the constraints, whose violation is measured apart."""
        values = self.each(lambda term, a: jnp.asarray(term.value(a), tree.real_dtype(a)), blocks)
        return tree.total([jnp.where(value == jnp.inf, 0, value) for value in values])

    def with_zeros(self, x: Tree, z: Blocks) -> Tree:
        """`x`, with the copies in place of the leaves that terms act on."""
        structure: Any
        leaves, structure = jax.tree.flatten(x)
        copies = dict(zip(self.leaves, z, strict=True))
        return structure.unflatten([copies.get(index, leaf) for index, leaf in enumerate(leaves)])

    def arranged(self, lifted: Tree, y: Blocks) -> Multipliers | None:
        """The duals as the caller sees them, if any are of maps or constraints."""
        structure: Any
        shapes, structure = jax.tree.flatten(jax.eval_shape(lambda: self.outputs(lifted)))
        totals = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
        for source, dual in zip(self.sources, y, strict=True):
            totals[source] += dual
        multipliers = structure.unflatten(totals)[1]
        return multipliers if jax.tree.leaves(multipliers) else None


def _conjugate(values: Tree) -> Tree:
    return jax.tree.map(jnp.conj, values)
