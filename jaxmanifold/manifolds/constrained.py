"""Manifolds cut out of Euclidean space by quadratic equations."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_sqrt
from jaxmanifold.manifolds.base import ArrayManifold


class Constrained(ArrayManifold):
    """The set `_normal_part(x, x) = constant`, with the embedded metric.

    Its normal vectors are `_normal(x, multiplier)`. Knowing them in this form is the capability
    that proximal steps need.
    """

    _embedded = True

    @abc.abstractmethod
    def _normal_part(self, x: Array, v: Array) -> Array:
        """The symmetric bilinear form of the constraints: sym(XᴴV) on Stiefel."""

    @abc.abstractmethod
    def _normal(self, x: Array, multiplier: Array) -> Array:
        """The adjoint of `_normal_part(x, ·)`: XΛ on Stiefel."""

    @abc.abstractmethod
    def _violation(self, x: Array) -> Array:
        """`_normal_part(x, x)` minus its value on the manifold."""

    @abc.abstractmethod
    def _unproject(self, x: Array, y: Array) -> Array:
        """The tangent v with `project(x + v) = y`; NaN if there is none."""

    @property
    def _unit_axes(self) -> tuple[int, ...] | None:
        """The leading axes over which points have norm 1, if that is the only constraint."""
        return None

    def _normal_diagonal(self, multiplier: Array) -> Array:
        """The diagonal of `_normal(·, multiplier)`, broadcasting against a point."""
        return multiplier

    def _project_nearby(self, y: Array) -> Array:
        """`project` for an argument of about a point's size."""
        return self.project(y)

    def _project_close(self, y: Array, x: Array) -> tuple[Array, Array]:
        """`project` at a fixed cost, and whether that reaches `y`. If not, the point `x`."""
        return self._project_nearby(y), jnp.bool_(True)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return v - self._normal(x, self._normal_part(x, v))

    def retract(self, x: Array, v: Array) -> Array:
        return self._project_nearby(x + v)

    def inverse_retract(self, x: Array, y: Array) -> Array:
        """The tangent v with `retract(x, v) = y`; NaN if `y` is too far from `x` to have one."""
        return self._unproject(x, y)

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return self.to_tangent(x, hessian_v - self._normal(v, self._normal_part(x, gradient)))

    def feasibility(self, x: Array) -> Array:
        violation = self._violation(x)
        return safe_sqrt(tree.inner(violation, violation))
