"""Subspaces, each represented by an orthonormal basis."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, inexact, matmul, sym
from jaxmanifold.linalg.polar import unit_scale_polar
from jaxmanifold.manifolds.stiefel import Frames, checked_frame_size

# Enough for rounding level in float64: the integrand's poles lie on the left half of |t| = 1.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(13)


class Grassmann(Frames):
    """The p-dimensional subspaces of an n-dimensional space.

    A point is any n×p matrix with orthonormal columns that span the subspace, so the cost must
    satisfy f(XQ) = f(X) for every unitary Q. Tangents satisfy XᴴV = 0. `distance` is the 2-norm of
    the principal angles. `transport` expects the basis of `y` that `retract` or `exp` returned.
    """

    _accepted_terms = ("row_norms",)

    def __post_init__(self) -> None:
        self._set(**checked_frame_size("Grassmann", self.n, self.p))

    def __repr__(self) -> str:
        return f"Grassmann({self.n}, {self.p})"

    def to_tangent(self, x: Array, v: Array) -> Array:
        horizontal = v - matmul(x, matmul(adjoint(x), v))
        # The whole space is a single point, where rounding error must not pass for a direction.
        return 0 * horizontal if self.n == self.p else horizontal

    def log(self, x: Array, y: Array) -> Array:
        overlap = inexact(matmul(adjoint(x), y))
        turn = adjoint(_unitary_factor(overlap))
        # In the basis Y·turn the parts along and across X are cos Θ and a frame times sin Θ.
        across = self.to_tangent(x, y - x)
        return matmul(across, matmul(turn, _angle_over_sine(sym(matmul(overlap, turn)))))

    def distance(self, x: Array, y: Array) -> Array:
        return self.norm(x, self.log(x, y))

    def _unproject(self, x: Array, y: Array) -> Array:
        return matmul(self.to_tangent(x, y - x), jnp.linalg.inv(matmul(adjoint(x), y)))


def _angle_over_sine(cosine: Array) -> Array:
    """Θ/sin Θ for a Hermitian cos Θ with eigenvalues in [0, 1].

    It is the integral of 2/(1 + 2t·cos Θ + t²) over [0, 1]. That needs no eigenvectors, so the
    derivatives are right at zero and at repeated angles.
    """
    t, weights = (
        jnp.asarray(values, tree.real_dtype(cosine))[:, None, None]
        for values in ((_NODES + 1) / 2, _WEIGHTS)
    )
    denominators = (1 + t**2) * identity_like(cosine)[None] + 2 * t * cosine[None]
    return jnp.sum(weights * jnp.linalg.inv(denominators), axis=0)


def _unitary_factor(overlap: Array) -> Array:
    """The polar factor; at a right angle, where several fit, one of them."""
    u, cosines, vh = jnp.linalg.svd(lax.stop_gradient(overlap))
    right_angle = cosines < tree.epsilon(overlap) ** 0.5
    nearby = unit_scale_polar(overlap + matmul(u * right_angle[None, :], vh))
    # The SVD has the more accurate value, and the polar iteration the right derivatives.
    return matmul(u, vh) + (nearby - lax.stop_gradient(nearby))
