"""How the ready-made problems check their data, and take a copy of it."""

from typing import Any, Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.problem import Function

Preconditioner: TypeAlias = Function | Literal["auto"] | None
T = TypeVar("T")
_ALIGNMENT = 64  # in bytes: what XLA needs to use a NumPy buffer in place


def checked_matrix(name: str, value: Any) -> Any:
    check_matrix_shape(name, array := checks.as_array(name, value))
    return array


def check_matrix_shape(name: str, array: Any) -> None:
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a matrix with entries, got shape {array.shape}.")


def float_dtype(array: Any) -> np.dtype[Any]:
    """Integers count as JAX's default float, and half precision as float32."""
    dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else np.dtype(float)
    return jax.dtypes.canonicalize_dtype(dtype if dtype.itemsize >= 4 else np.float32)


def floating(array: Any, dtype: DTypeLike | None = None) -> Array:
    """The problem's own copy on the device, by default in `float_dtype`."""
    array = array if isinstance(array, jax.Array) else np.asarray(array)
    return on_device(array, float_dtype(array) if dtype is None else dtype)


def on_device(array: Any, dtype: DTypeLike) -> Array:
    """When this returns, the caller's memory is neither shared nor still being read."""
    if isinstance(array, jax.Array):
        return array.astype(dtype)
    # On CPU `device_put` copies NumPy data, unless it is aligned.
    array = np.array(array, dtype, copy=None if array.ctypes.data % _ALIGNMENT else True)
    return jax.block_until_ready(jax.device_put(array))


def with_own_weight(term: T) -> T:
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, term)


def promoted(*arrays: Any) -> list[Any]:
    """In one dtype: strict promotion lets no real array meet a complex one."""
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype) for array in arrays]


def check_units(name: str, array: Any, power: int, dtype: DTypeLike | None = None) -> None:
    """Refuse data whose `power`, the size of the cost, would overflow or be rounded to zero."""
    if checks.is_traced(array):
        return
    limits = jnp.finfo(float_dtype(array) if dtype is None else dtype)
    low, high = (float(limit) ** (1 / power) for limit in (limits.tiny, limits.max))
    peak = checks.largest_magnitude(checks.on_host(array))
    if peak and not low <= peak <= high:
        raise ValueError(
            f"The largest entry of {name} has size {peak:.3g}, but in {limits.dtype} this problem "
            f"needs it between {low:.1g} and {high:.1g}. Rescale it to about 1."
        )


def chosen_preconditioner(choice: Preconditioner, natural: Function) -> Function | None:
    if choice is None or callable(choice):
        return choice
    if not (isinstance(choice, str) and choice == "auto"):
        raise ValueError(
            f'preconditioner must be "auto", None or a function (x, v, *args); got {choice!r}.'
        )
    return natural


def without_mask(value: Any) -> tuple[Any, np.ndarray | None]:
    """`value` with zeros for its masked entries; and which are not masked, or None if none is."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return value.filled(0), ~np.ma.getmaskarray(value)
    return value, None


def checked_weights(weights: Any, name: str, data: Any, seen: np.ndarray | None) -> Any:
    """Weights times `seen`, in the shape of `data`, which may hold anything where they are 0."""
    if weights is None and seen is None:
        checks.finite(name, data)
        check_units(name, data, 2)
        return None
    weights = np.ones(data.shape) if weights is None else without_mask(weights)[0]
    weights = checks.as_array("weights", weights)
    if weights.shape != data.shape:
        raise ValueError(f"weights has shape {weights.shape}, but {name} has shape {data.shape}.")
    real = jnp.finfo(float_dtype(data)).dtype
    weights = weights.astype(real) if weights.dtype == bool else weights
    weights = checks.Range(at_least=0, scalar=False).check("weights", weights)
    check_units("weights", weights, 2, real)
    if seen is not None:
        weights = weights.astype(real) * seen.astype(real)
    if not (checks.is_traced(data) or checks.is_traced(weights)):
        values, counts = checks.on_host(data), checks.on_host(weights) > 0
        usable = np.isfinite(values) | ~counts
        checks.entries(name, data, usable, "it must be finite unless its weight is 0")
        check_units(name, values[counts], 2)
    return weights
