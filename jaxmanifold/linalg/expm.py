"""The matrix exponential, from products alone.

That of `jax.scipy` scales too little, and loses half its digits at some norms above 5.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import identity_like, matmul

_DEGREE = 18  # 1/19! is below the rounding level of float64
_MAX_SQUARINGS = 24  # each doubles the rounding error, and 24 leave no digit of float32


def expm(a: Array) -> Array:
    """A Taylor sum at norm 1, then squarings. NaN where the norm exceeds 2²⁴."""
    identity, norm = identity_like(a), tree.norm(lax.stop_gradient(a))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm, 1)))
    small = a / 2**squarings

    def horner(total: Array, degree: Array) -> tuple[Array, None]:
        return identity + matmul(small, total) / degree, None

    def square(power: Array, done: Array) -> tuple[Array, None]:
        return control.cond(done < squarings, lambda: matmul(power, power), lambda: power), None

    series, _ = control.scan(horner, identity, jnp.arange(_DEGREE, 0, -1, dtype=norm.dtype))
    power, _ = control.scan(square, series, jnp.arange(_MAX_SQUARINGS, dtype=norm.dtype))
    return jnp.where(squarings <= _MAX_SQUARINGS, power, jnp.nan)
