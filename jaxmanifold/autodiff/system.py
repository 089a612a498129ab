"""The Newton system at a solution, solved so that JAX can transpose and differentiate it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.singular import least_norm_solution
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.optimality.reduced_hessian import ReducedHessian
from jaxmanifold.pytree import Struct


class Quality(Struct):
    """How well a solution is known."""

    converged: Array
    error: Array  # its stationarity, or rounding if that is larger, over its extent
    curvature: Array


@dataclasses.dataclass(frozen=True)
class NewtonSystem:
    hessian: ReducedHessian
    quality: Quality

    def solve(self, rhs: Tree, source: Tree, size: Callable[[Tree], Array]) -> Tree:
        """The shortest y with hessian(y) = rhs.

        `rhs` was projected out of `source`, so `size(source)` tells which part of it is rounding.
        """

        # The identity off the subspace makes the operator invertible, as second derivatives need.
        def extended(pair: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            inside = self.hessian.project(pair[0])
            return tree.add(self.hessian.product(inside), tree.subtract(pair[0], inside)), pair[1]

        def forward(_: Operator, pair: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            inside = self.hessian.project(pair[0])
            solution = self._invert(inside, size(pair[1]))
            return tree.add(solution, tree.subtract(pair[0], inside)), pair[1]

        def backward(_: Operator, pair: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            cotangent = pair[0]
            vector = self.hessian.sharp(jax.tree.map(jnp.conj, cotangent))
            solution = self._invert(vector, self._normal_size(cotangent, vector))
            lowered = jax.grad(
                lambda v: self.hessian.inner(
                    tree.subtract(solution, vector), self.hessian.project(v)
                )
            )
            return tree.add(cotangent, lowered(tree.zeros_like(cotangent))), pair[1]

        return lax.custom_linear_solve(extended, (rhs, source), forward, backward)[0]

    def _normal_size(self, covector: Tree, vector: Tree) -> Array:
        """The size of `covector`, normal part included, in the units of `inner`."""
        probe = self.hessian.project(tree.scatter_like(vector))
        stretch = tree.norm(probe) / jnp.sqrt(self.hessian.inner(probe, probe))
        return tree.norm(covector) * jnp.nan_to_num(stretch)

    def _invert(self, rhs: Tree, source_size: Array) -> Tree:
        quality, eps = self.quality, tree.epsilon(rhs)
        dimension = sum(leaf.size for leaf in jax.tree.leaves(rhs))
        return least_norm_solution(
            self.hessian.product,
            rhs,
            inner=self.hessian.inner,
            accuracy=jnp.fmax(quality.error / quality.curvature, 16 * eps),
            zero_eigenvalue=10 * quality.error,
            rhs_noise=16 * eps * source_size,
            max_steps=min(100 + 10 * dimension, 100_000),
            active=quality.converged,
        )
