"""The geometry of one parameter's step."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold import checks
from jaxmanifold.api.inputs import cast_parameters
from jaxmanifold.backend import control
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.euclidean import Euclidean
from jaxmanifold.optimality.polish import polish
from jaxmanifold.proximal.tangent import tangent_prox
from jaxmanifold.regularizers.base import Regularizer


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a layer stores a point: reshape from `stored` to `matrix`, then perhaps transpose."""

    stored: tuple[int, ...]
    matrix: tuple[int, ...]
    transposed: bool


@dataclasses.dataclass(frozen=True)
class Slot:
    """One point among the parameters, or one free array. To JAX it is a leaf.

    Points have the manifold's shape. All that the optimiser sees has the parameter's, so that its
    masks and the sharding of its state carry over.
    """

    name: str
    manifold: Manifold | None
    term: Regularizer | None
    layout: Layout | None = None

    @property
    def is_free(self) -> bool:
        return self.term is None and isinstance(self.manifold, Euclidean | None)

    def initial(self, x: Tree) -> Tree:
        """`x` as the optimiser sees it."""
        if self.manifold is None:
            return x
        position = self.enter(x, tree.zeros_like(x))[1]
        usable = tree.all_finite(position)
        if not checks.is_traced(usable) and not usable:
            raise ValueError(
                f"{self.name} cannot be projected onto {self.manifold}. Initialise it with "
                f"manifold.random_point(key)."
            )
        return position

    def enter(self, x: Tree, gradient: Tree) -> tuple[Tree, Tree, Tree]:
        """The point to step from, then that point and the gradient as the optimiser sees them."""
        if self.manifold is None:
            return x, x, gradient
        point, position, gradient = _enter(self.manifold, self._read(x), self._read(gradient))
        return point, self._store(position), self._store(gradient)

    def nudge(self, gradient: Tree) -> Tree:
        """Another gradient: so near that a guard against large or NaN ones treats both alike."""
        return gradient if self.term is None else jnp.where(gradient == 0, 1e-6, 1.001 * gradient)

    def leave(
        self, x: Tree, point: Tree, direction: Tree, response: Tree, step: Any
    ) -> tuple[Tree, Tree]:
        """The end of the step from `point`, and the update that takes `x` there.

        There is no step if `direction` and `response`, that to a nudged gradient, are both zero.
        """
        if self.manifold is None and self.term is None:
            return x, direction
        manifold = self.manifold or Euclidean(*jnp.shape(x))
        end = _move(manifold, self.term, point, self._read(direction), step)
        end = tree.where(is_zero((direction, response)), point, end)
        return end, tree.subtract(self._store(end), x)

    def carry(self, start: Tree, end: Tree, momentum: Tree) -> Tree:
        # Under `optax.masked` and `optax.partition` a state holds nothing for some parameters.
        if self.manifold is None or not jax.tree.leaves(momentum):
            return momentum
        return self._store(_transport(self.manifold, start, end, self._read(momentum)))

    def _read(self, x: Tree) -> Tree:
        if self.layout is None:
            return x
        matrix = jnp.reshape(x, self.layout.matrix)
        return matrix.mT if self.layout.transposed else matrix

    def _store(self, x: Tree) -> Tree:
        if self.layout is None:
            return x
        return jnp.reshape(x.mT if self.layout.transposed else x, self.layout.stored)


@jax.jit
def is_zero(values: Tree) -> Array:
    return ~jnp.any(jnp.array([jnp.any(leaf) for leaf in jax.tree.leaves(values)]))


# These are jitted so that an update outside `jax.jit` does not compile its loops at every call.
@jax.jit
def _enter(manifold: Manifold, x: Tree, gradient: Tree) -> tuple[Tree, Tree, Tree]:
    def projected() -> tuple[Tree, Tree]:
        # The gradient at a point far off the manifold says nothing about its projection. Near it
        # the gradient must be kept: wrappers that average points are slightly off at every step.
        y = manifold.project(x)
        near = jax.tree.map(lambda a, b: tree.norm(a - b) <= 0.1 * tree.norm(b), x, y)
        usable = jnp.all(jnp.array(jax.tree.leaves(near))) & tree.all_finite(gradient)
        return y, tree.where(usable, gradient, tree.zeros_like(gradient))

    feasible = manifold.feasibility(x) <= tree.epsilon(x) ** 0.5
    x, gradient = control.cond(feasible, lambda: (x, gradient), projected)
    tangent = manifold.riemannian_gradient(x, gradient)
    return x, manifold._to_coordinates(x, x), manifold._to_coordinates(x, tangent)


@jax.jit
@standard_promotion
def _move(manifold: Manifold, term: Any, x: Tree, direction: Tree, step: Any) -> Tree:
    v = manifold._from_coordinates(x, _in_dtypes(direction, manifold._to_coordinates(x, x)))
    if term is None:
        return manifold.retract(x, v)
    manifold = cast(Constrained, manifold)  # no other accepts a term
    term, step = cast_parameters((term, step), x.dtype)
    step = term._capped(step)
    gradient = -v / step.astype(v.dtype)
    prox = tangent_prox(manifold, term, x, gradient, step, tolerance=lambda length: 1e-3 * length)
    sparse, _ = polish(manifold, term, prox.point, prox.subgradient(x, step), step, True)
    # A long step may leave no feasible point with those zeros, and a schedule may reach 0.
    dense = manifold.retract(x, jnp.where(step > 0, manifold.to_tangent(x, prox.point - x), v))
    feasible = manifold.feasibility(sparse) <= 4 * manifold._rounding(x)
    return jnp.where((step > 0) & feasible, sparse, dense)


@jax.jit
def _transport(manifold: Manifold, x: Tree, y: Tree, momentum: Tree) -> Tree:
    v = manifold._from_coordinates(x, _in_dtypes(momentum, manifold._to_coordinates(x, x)))
    return _in_dtypes(manifold._to_coordinates(y, manifold.transport(x, y, v)), momentum)


def _in_dtypes(values: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda value, model: value.astype(model.dtype), values, like)
