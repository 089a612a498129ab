"""Writing out the sums over a short axis of a large array, for the CPU.

Costs often sum over a few coordinates or components for each of many samples. The compiler stores
the whole operand and hands it to a library that is tuned for long axes. Written out, the sum fuses
with the arithmetic before it, and can take a tenth as long.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Var, primitives

from jaxmanifold.backend.edits import Flat, as_call, edited, rebuilt

# The library gets no smaller array.
_FEWEST_ENTRIES = 2**13
# A sum of products pays up to the second length. After dearer arithmetic, only the first does.
_SHORT, _SHORT_FOR_PRODUCTS = 5, 12
_SMALL = 6  # rows and columns of a matrix
_DTYPES = "float32", "float64", "complex64", "complex128"  # narrower ones sum in a wider type
_PRODUCTS = "mul", "integer_pow", "square"


def with_short_sums(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any] | None:
    """The same function, for use within the current trace; None if it has nothing to gain."""
    return edited(function, x, _rewritten)


def _rewritten(traced: Any) -> Flat | None:
    jaxpr = traced.jaxpr
    products = {e.outvars[0] for e in jaxpr.eqns if e.primitive.name in _PRODUCTS}
    faster = [_faster(equation, products) for equation in jaxpr.eqns]
    if not any(faster):
        return None
    equations = [
        as_call(equation, function, equation.invars) if function else equation
        for equation, function in zip(jaxpr.eqns, faster, strict=True)
    ]
    return rebuilt(traced, equations, {})


def _faster(equation: Any, products: set[Any]) -> Callable[..., Any] | None:
    if equation.primitive is primitives.jit_p:
        return _rewritten(equation.params["jaxpr"])
    is_product = equation.primitive is primitives.dot_general_p
    if not (is_product or equation.primitive is primitives.reduce_sum_p):
        return None
    arrays = [each.aval for each in (*equation.invars, *equation.outvars)]
    plain = all(a.sharding.mesh.empty and a.dtype == arrays[0].dtype for a in arrays)
    plain &= arrays[0].dtype.name in _DTYPES
    if not plain or max(a.size for a in arrays) < _FEWEST_ENTRIES:
        return None
    return _small_products(equation) if is_product else _short_sum(equation, products)


def _short_sum(equation: Any, products: set[Any]) -> Callable[..., Any] | None:
    (operand,), axes = equation.invars, equation.params["axes"]
    longest = _SHORT_FOR_PRODUCTS if isinstance(operand, Var) and operand in products else _SHORT
    if len(axes) != 1 or not 1 < operand.aval.shape[axes[0]] <= longest:
        return None
    return lambda array: functools.reduce(lax.add, _slices(array, axes[0]))


def _small_products(equation: Any) -> Callable[..., Any] | None:
    """For many products with small matrices, such as those of poses."""
    summed, batch = equation.params["dimension_numbers"]
    shapes = [each.aval.shape for each in equation.invars]
    if len(summed[0]) != 1 or not 1 < (length := shapes[0][summed[0][0]]) <= _SMALL:
        return None
    members = math.prod(shapes[0][axis] for axis in batch[0])
    if min(map(math.prod, shapes)) > members * length * _SMALL:
        return None

    # The result has the batch's axes, then the left's own, then the right's.
    first, middle = len(batch[0]), len(shapes[0]) - 1
    lacking = range(middle, equation.outvars[0].aval.ndim), range(first, middle)

    def terms(array: Array, side: int) -> list[Array]:
        leading = *summed[side], *batch[side]
        slices = _slices(jnp.moveaxis(array, leading, range(len(leading))), 0)
        return [lax.expand_dims(each, lacking[side]) for each in slices]

    return lambda left, right: functools.reduce(
        lax.add, map(jnp.multiply, terms(left, 0), terms(right, 1))
    )


def _slices(array: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]
