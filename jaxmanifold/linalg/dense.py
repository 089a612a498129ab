"""Small matrix helpers that act on the last two axes, real or complex."""

import functools

import jax.numpy as jnp
from jax import Array, lax


def matmul(*factors: Array) -> Array:
    """The product, left to right. Accelerators would otherwise round float32 to fewer bits."""
    return functools.reduce(functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST), factors)


def adjoint(a: Array) -> Array:
    return jnp.conj(jnp.swapaxes(a, -1, -2))


def sym(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def skew(a: Array) -> Array:
    return (a - adjoint(a)) / 2


def identity_like(a: Array) -> Array:
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def abs_squared(a: Array) -> Array:
    return jnp.real(jnp.conj(a) * a)


def safe_sqrt(square: Array) -> Array:
    """The square root, with derivative 0 at 0 where `jnp.sqrt` would spread NaN."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def safe_divide(numerator: Array, denominator: Array, at_zero: Array | float = 0.0) -> Array:
    """The quotient, or `at_zero` where the denominator is 0, with finite derivatives."""
    zero = denominator == 0
    return jnp.where(zero, at_zero, numerator / jnp.where(zero, 1, denominator))


def q_factor(a: Array) -> Array:
    """Q of the thin QR factorisation in which R has a positive diagonal."""
    q, r = jnp.linalg.qr(a)
    diagonal = jnp.diagonal(r, axis1=-2, axis2=-1)
    return q * jnp.where(diagonal == 0, 1, jnp.sign(diagonal))[..., None, :]
