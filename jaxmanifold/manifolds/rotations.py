"""Rotations."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, inexact, matmul, q_factor, safe_sqrt
from jaxmanifold.linalg.expm import expm
from jaxmanifold.linalg.polar import shortened, unit_scale_polar
from jaxmanifold.linalg.rotation import generator_part, nearest_rotation, rotation_log
from jaxmanifold.linalg.small_rotation import has_one_plane, polar_turn
from jaxmanifold.manifolds.base import ArrayManifold, gaussian
from jaxmanifold.pytree import static


class SpecialOrthogonal(ArrayManifold):
    """n×n matrices with XᴴX = I and determinant 1. With complex points this is SU(n).

    A tangent is XΩ for a skew Ω, not Ω itself. The metric is that of the Frobenius norm, so a turn
    by θ in one plane has length √2·θ. For both signs of the determinant use `Stiefel(n, n)`.
    """

    n: int = static()

    _embedded = True

    def __post_init__(self) -> None:
        self._set(n=checks.size("SpecialOrthogonal's n", self.n))

    def __repr__(self) -> str:
        return f"SpecialOrthogonal({self.n})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    def project(self, y: Array) -> Array:
        return nearest_rotation(inexact(self._as_point("y", y)))

    def to_tangent(self, x: Array, v: Array) -> Array:
        return matmul(x, generator_part(matmul(adjoint(x), v)))

    def retract(self, x: Array, v: Array) -> Array:
        if has_one_plane(x + v):
            return polar_turn(x, generator_part(matmul(adjoint(x), shortened(v))))
        return _restore(x + shortened(v))

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        pulled = matmul(adjoint(x), gradient)
        return self.to_tangent(x, hessian_v - matmul(v, pulled - generator_part(pulled)))

    def exp(self, x: Array, v: Array) -> Array:
        return _restore(matmul(x, expm(generator_part(matmul(adjoint(x), v)))))

    def log(self, x: Array, y: Array) -> Array:
        return matmul(x, rotation_log(inexact(matmul(adjoint(x), y - x))))

    def distance(self, x: Array, y: Array) -> Array:
        return self.norm(x, self.log(x, y))

    def feasibility(self, x: Array) -> Array:
        """‖XᴴX − I‖, together with the error in the determinant's sign or phase."""
        violation = matmul(adjoint(x), x) - identity_like(x), jnp.linalg.slogdet(x)[0] - 1
        return safe_sqrt(tree.inner(violation, violation))

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        q = q_factor(gaussian(key, self.shape, dtype))
        return q.at[:, 0].divide(jnp.linalg.slogdet(q)[0])

    def _extent(self, x: Array) -> float:
        return self.n**0.5


def _restore(y: Array) -> Array:
    """The rotation for a point plus a tangent, whose real determinant is always positive."""
    q = unit_scale_polar(y)
    if not jnp.iscomplexobj(q):
        return q
    return q * jnp.exp(-1j * jnp.angle(jnp.linalg.slogdet(q)[0]) / len(q))
