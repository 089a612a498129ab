"""The last few steps and changes in the gradient, and the inverse Hessian that they imply."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.pytree import Struct, replace


class SecantMemory(Struct):
    """A ring of pairs (s, y), stacked on a leading axis."""

    steps: Tree
    changes: Tree
    weights: Array  # 1/⟨s, y⟩; 0 for a pair to ignore
    count: Array  # of the pairs added since it was last empty

    @staticmethod
    def empty(size: int, tangent: Tree) -> "SecantMemory":
        stack = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), tangent)
        return SecantMemory(stack, stack, jnp.zeros(size, tree.real_dtype(tangent)), jnp.int32(0))

    def add(self, step: Tree, change: Tree, weight: Array) -> "SecantMemory":
        slot = self.count % len(self.weights)
        steps, changes, weights = jax.tree.map(
            lambda stack, leaf: lax.dynamic_update_index_in_dim(stack, leaf, slot, 0),
            (self.steps, self.changes, self.weights),
            (step, change, weight),
        )
        return SecantMemory(steps, changes, weights, self.count + 1)

    def carried(self, transport: Operator) -> "SecantMemory":
        # One call for both: a single call site of the transport compiles faster.
        both = jax.tree.map(lambda *stacks: jnp.stack(stacks), self.steps, self.changes)
        both = jax.vmap(jax.vmap(transport))(both)
        steps, changes = (jax.tree.map(operator.itemgetter(half), both) for half in (0, 1))
        return replace(self, steps=steps, changes=changes)

    def apply(self, v: Tree, initial: Operator, inner: Callable[[Tree, Tree], Array]) -> Tree:
        """The BFGS updates of the operator `initial`, times `v`, by the two-loop recursion.

        The weights are positive, which keeps it positive definite whatever became of the pairs.
        """
        size = len(self.weights)
        held = jnp.minimum(self.count, size)

        def pair(age: Array) -> tuple[Tree, Tree, Array]:
            slot = (self.count - 1 - age) % size
            return jax.tree.map(
                lambda stack: lax.dynamic_index_in_dim(stack, slot, keepdims=False),
                (self.steps, self.changes, self.weights),
            )

        def remove(age: Array, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
            (v, shares), (step, change, weight) = carry, pair(age)
            share = weight * inner(step, v)
            return tree.add_scaled(v, -share, change), shares.at[age].set(share)

        def restore(turn: Array, v: Tree) -> Tree:
            age = held - 1 - turn
            step, change, weight = pair(age)
            return tree.add_scaled(v, shares[age] - weight * inner(change, v), step)

        v, shares = control.fori_loop(held, remove, (v, jnp.zeros_like(self.weights)))
        return control.fori_loop(held, restore, initial(v))
