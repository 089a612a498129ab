"""Dtypes: which a device has, and mixing real with complex whatever the caller's rule."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def has_float64() -> bool:
    """Whether the default device does. TPUs and Apple's GPUs do not."""
    return jax.device_put(0).device.platform in ("cpu", "gpu")


def standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """`function` under JAX's default rule.

    A custom derivative rule needs its own, since JAX traces it after the call has returned.
    """

    @functools.wraps(function)
    def promoting(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return promoting
