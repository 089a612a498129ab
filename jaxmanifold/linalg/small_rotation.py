"""Closed forms for real rotations in two and three dimensions, which turn in a single plane.

They hold no loop and no LAPACK call, so thousands of them under `vmap` are plain arithmetic.
"""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, matmul


def has_one_plane(a: Array) -> bool:
    return len(a) in (2, 3) and not jnp.iscomplexobj(a)


def polar_turn(x: Array, generator: Array) -> Array:
    """The polar factor of X(I + Ω) for a rotation X and a skew Ω: a turn by arctan(‖Ω‖/√2)."""
    secant = jnp.sqrt(1 + tree.inner(generator, generator) / 2)
    y = x + matmul(x, (generator + matmul(generator, generator) / (1 + secant)) / secant)
    # A product of rotations keeps their errors, which would add up over a run.
    error = matmul(adjoint(y), y) - identity_like(y)
    return y + matmul(y, 3 / 8 * matmul(error, error) - error / 2)
