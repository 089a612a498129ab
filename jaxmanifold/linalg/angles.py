"""Angles from their cosines, for matrices."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import identity_like

# Enough for rounding level in float64: the integrand's poles lie on the left half of |t| = 1.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(13)


def angle_over_sine(cosine: Array) -> Array:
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
