"""Checks that the ready-made problems share."""

from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmanifold import checks
from jaxmanifold.problem import Function

Preconditioner: TypeAlias = Function | Literal["auto"] | None
_ALIGNMENT = 64


def checked_matrix(name: str, value: Any) -> Any:
    array = checks.as_array(name, value)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a matrix with entries, got shape {array.shape}.")
    return array


def floating(array: Any) -> Array:
    """On the device, with integers in JAX's default float and half precision in float32."""
    # On CPU, `jnp.asarray` copies NumPy data twice unless it is aligned, and `device_put` shares
    # the caller's memory if it is. So each gets the case in which it makes one copy.
    if isinstance(array, np.ndarray) and array.ctypes.data % _ALIGNMENT:
        array = jax.block_until_ready(jax.device_put(array))
    array = jnp.asarray(array)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))


def chosen_preconditioner(choice: Preconditioner, natural: Function) -> Function | None:
    if choice is None or callable(choice):
        return choice
    if not (isinstance(choice, str) and choice == "auto"):
        raise ValueError(
            f'preconditioner must be "auto", None or a function (x, v, *args); got {choice!r}.'
        )
    return natural


def checked_weights(weights: Any, name: str, data: Any) -> Any:
    """Weights in the shape of `data`, which may hold anything where its weight is 0."""
    if weights is None:
        checks.finite(name, data)
        return None
    weights = checks.as_array("weights", weights)
    if weights.shape != data.shape:
        raise ValueError(f"weights has shape {weights.shape}, but {name} has shape {data.shape}.")
    # Multiplying makes numbers of a boolean mask.
    weights = checks.Range(at_least=0, scalar=False).check("weights", 1 * weights)
    if not (checks.is_traced(data) or checks.is_traced(weights)):
        usable = np.isfinite(np.asarray(data)) | (np.asarray(weights) == 0)
        checks.entries(name, data, usable, "it must be finite unless its weight is 0")
    return weights
