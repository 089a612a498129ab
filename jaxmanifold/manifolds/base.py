"""What every manifold offers."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_sqrt
from jaxmanifold.linalg.entry import Geometry, as_data
from jaxmanifold.linalg.tree import Tree


class Manifold(Geometry, abc.ABC):
    """Base class of the manifolds. Subclassing it is experimental.

    Points and tangents are pytrees, real or complex. The defaults here are those of a submanifold
    that inherits the inner product Re⟨u, v⟩ from the space around it.
    """

    @abc.abstractmethod
    def project(self, y: Tree) -> Tree:
        """The point nearest to `y`; NaN where none is determined, as for a zero vector."""

    @abc.abstractmethod
    def to_tangent(self, x: Tree, v: Tree) -> Tree:
        """The orthogonal projection of `v` onto the tangent space at `x`."""

    @abc.abstractmethod
    def retract(self, x: Tree, v: Tree) -> Tree:
        """The point reached from `x` along the tangent `v`, to first order in `v` at least."""

    @abc.abstractmethod
    def feasibility(self, x: Tree) -> Array:
        """The norm of the violation of the constraints, such as ‖XᴴX − I‖ in the Frobenius norm."""

    @abc.abstractmethod
    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        """A random point, uniform where the manifold is compact."""

    @abc.abstractmethod
    def riemannian_hessian(self, x: Tree, gradient: Tree, hessian_v: Tree, v: Tree) -> Tree:
        """The Hessian applied to the tangent `v`, from the Euclidean gradient and product."""

    def riemannian_gradient(self, x: Tree, gradient: Tree) -> Tree:
        """The Riemannian gradient, from the Euclidean one (df = Re⟨gradient, v⟩)."""
        return self.to_tangent(x, gradient)

    def transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        """Carry the tangent `v` from `x` to `y`."""
        return self.to_tangent(y, v)

    def inner(self, x: Tree, u: Tree, v: Tree) -> Array:
        """The metric at `x`."""
        return tree.inner(u, v)

    def norm(self, x: Tree, v: Tree) -> Array:
        """The length of the tangent `v`."""
        return safe_sqrt(self.inner(x, v, v))

    def exp(self, x: Tree, v: Tree) -> Tree:
        """The end of the geodesic from `x` with velocity `v`."""
        raise NotImplementedError(f"{self} has no closed-form exp; use retract.")

    def log(self, x: Tree, y: Tree) -> Tree:
        """The velocity of a shortest geodesic from `x` to `y`."""
        raise NotImplementedError(f"{self} has no closed-form log.")

    def distance(self, x: Tree, y: Tree) -> Array:
        """The length of a shortest geodesic from `x` to `y`."""
        raise NotImplementedError(f"{self} has no closed-form distance.")

    # Hooks for the solvers. They are private to the package and may change.

    # The kinds of term that tangent prox steps take here. Others go to the method of multipliers.
    _accepted_terms: ClassVar[tuple[str, ...]] = ()

    @property
    def _embedded(self) -> bool:
        """Whether points and tangents are vectors of one space, whose inner product is the metric.

        Then `z - x` makes sense, and `project(x + v)` is a retraction for any `v` in that space.
        """
        return False

    def _offers(self, capability: type) -> bool:
        """A capability is a small class, such as `Constrained`, `Factored` or `Scalable`."""
        return isinstance(self, capability)

    def _per_factor(self, function: Callable[..., Tree], *trees: Tree) -> Tree:
        """`function(factor, *parts)` for each innermost factor: this manifold, unless a product."""
        return function(self, *trees)

    @abc.abstractmethod
    def _as_point(self, name: str, x: Any) -> Tree:
        """The caller's `x` as arrays of the right shapes; raises if it has others."""

    def _argument(self, method: str, name: str, value: Any) -> Tree:
        return self._checked(name, value, (), is_point=name in ("x", "y") and method != "project")

    def _checked(self, name: str, value: Any, stack: tuple[int, ...], is_point: bool) -> Tree:
        """A point or a vector as arrays, behind the leading axes `stack` that a `Power` adds."""
        for leaf in jax.tree.leaves(value) if stack else ():
            shaped(self, name, leaf, stack + jnp.shape(leaf)[len(stack) :])
        return value

    @abc.abstractmethod
    def _extent(self, x: Tree) -> Array | float:
        """The size of `x` in the metric, never 0: the scale for step lengths and errors."""

    def _rounding(self, x: Tree) -> Array | float:
        """The `feasibility` that rounding alone can cause."""
        return 8 * tree.epsilon(x) * self._extent(x)

    def _ambient_norm(self, x: Tree, gradient: Tree) -> Array:
        """The size of a Euclidean gradient, normal part included, in the units of the metric."""
        return tree.norm(gradient)

    def _to_coordinates(self, x: Tree, v: Tree) -> Tree:
        """A tangent, or `x` itself, as arrays whose plain inner product is the metric."""
        return v

    def _from_coordinates(self, x: Tree, coordinates: Tree) -> Tree:
        """The inverse of `_to_coordinates`, followed by the projection onto the tangents."""
        return self.to_tangent(x, coordinates)

    def _hessian_coordinates(
        self, x: Tree, gradient: Tree, hessian_v: Tree, v: Tree, coordinates: Tree
    ) -> Tree:
        """Those of `riemannian_hessian`, where `v` is `_from_coordinates(x, coordinates)`."""
        return self._to_coordinates(x, self.riemannian_hessian(x, gradient, hessian_v, v))

    def _inner_transported(self, x: Tree, y: Tree, at_y: Tree, at_x: Tree) -> Array:
        """⟨at_y, transport(x, y, at_x)⟩. A transport that only projects leaves that unchanged."""
        if self._embedded:
            return tree.inner(at_y, at_x)
        return self.inner(y, at_y, self.transport(x, y, at_x))


class ArrayManifold(Manifold):
    """A manifold whose points are single arrays."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self.project(gaussian(key, self.shape, dtype))

    def _as_point(self, name: str, x: Any) -> Array:
        array = checks.as_array(name, x)
        if array.shape != self.shape:
            hint = " Transpose it." if array.shape[::-1] == self.shape else ""
            raise ValueError(
                f"{name} has shape {array.shape}, but points of {self} have shape {self.shape}."
                + hint
            )
        return array

    def _checked(self, name: str, value: Any, stack: tuple[int, ...], is_point: bool) -> Array:
        return shaped(self, name, value, stack + self.shape)


class Scalable(ArrayManifold):
    """A manifold on which each entry of a point may be multiplied by any positive number."""


def shaped(manifold: Manifold, name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """`value` as an array of this shape. One that merely broadcast would give a wrong number."""
    array = as_data(name, value)
    if (found := jnp.shape(array)) != shape:
        hint = " Transpose it." if found[::-1] == shape else ""
        raise ValueError(
            f"{name} has shape {found}, but {manifold} needs shape {shape} here.{hint} "
            f"To apply a method to stacked points or tangents, use jax.vmap."
        )
    return array


def point_shapes(manifold: Manifold) -> Tree:
    """The structure and shapes of a point, with nothing computed."""
    return jax.eval_shape(_any_point, manifold)


def _any_point(manifold: Manifold) -> Tree:
    return manifold.random_point(jax.random.key(0))


def gaussian(key: Array, shape: tuple[int, ...], dtype: DTypeLike | None) -> Array:
    return jax.random.normal(key, shape, jnp.result_type(float if dtype is None else dtype))


def checked_shape(name: str, shape: tuple[Any, ...]) -> tuple[int, ...]:
    """The sizes given as `Name(*shape)`, or as one tuple."""
    if len(shape) == 1 and isinstance(shape[0], tuple | list):
        shape = tuple(shape[0])
    return tuple(checks.size(f"each size of {name}", extent) for extent in shape)
