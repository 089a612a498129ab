"""Checks that the ready-made problems share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmanifold import checks


def checked_matrix(name: str, value: Any) -> Any:
    array = checks.as_array(name, value)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a matrix with entries, got shape {array.shape}.")
    return array


def floating(array: Any) -> Array:
    """On the device, with integers in JAX's default float and half precision in float32."""
    array = jnp.asarray(array)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))
