"""The geometry of ZᴴBZ = I, from products with B alone."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, matmul, safe_sqrt, sym
from jaxmanifold.linalg.hermitian_operator import HermitianOperator
from jaxmanifold.linalg.lyapunov import solve_lyapunov
from jaxmanifold.linalg.polar import polar, shortened
from jaxmanifold.manifolds.base import ArrayManifold
from jaxmanifold.manifolds.stiefel import Stiefel, gram_rounding
from jaxmanifold.pytree import static


class WeightedFrames(ArrayManifold):
    """n×p matrices with ZᴴBZ = I, for a B whose diagonal is about 1.

    The metric is the Euclidean one, since B's own would need its inverse. The normals are then BZΛ,
    for Hermitian Λ.
    """

    n: int = static()
    p: int = static()
    b: HermitianOperator

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    def project(self, y: Array) -> Array:
        """The nearest point in B's metric."""
        # Through an orthonormal basis, so that the condition number of Y is never squared.
        basis = polar(y)
        root = adjoint(jnp.linalg.cholesky(matmul(adjoint(basis), self.b.times(basis))))
        return matmul(basis, solve_triangular(root, polar(matmul(root, matmul(adjoint(basis), y)))))

    def to_tangent(self, x: Array, v: Array) -> Array:
        normals = self.b.times(x)
        return v - matmul(normals, _multiplier(normals, v))

    def retract(self, x: Array, v: Array) -> Array:
        return self.project(x + shortened(v))

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        multiplier = _multiplier(self.b.times(x), gradient)
        return self.to_tangent(x, hessian_v - matmul(self.b.times(v), multiplier))

    def feasibility(self, x: Array) -> Array:
        gram = matmul(adjoint(x), self.b.times(x))
        violation = gram - identity_like(gram)
        return safe_sqrt(tree.inner(violation, violation))

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self.project(Stiefel(self.n, self.p).random_point(key, dtype))

    def _extent(self, x: Array) -> Array:
        return tree.norm(x)

    def _rounding(self, x: Array) -> Array:
        # BZ can be a difference of much larger terms when B is ill-conditioned.
        return gram_rounding(x) * jnp.maximum(1, tree.inner(x, x) / self.p)


def _multiplier(normals: Array, v: Array) -> Array:
    """The Hermitian Λ that brings `normals`·Λ nearest to `v`."""
    gram = matmul(adjoint(normals), normals)
    return solve_lyapunov(gram, 2 * sym(matmul(adjoint(normals), v)))
