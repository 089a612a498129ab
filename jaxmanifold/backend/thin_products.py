"""Laying out the products in a caller's cost for the CPU.

Most costs multiply a data matrix by a thin frame, and their gradients multiply by its transpose.
XLA's CPU kernels take half as long or less if the thin factor stands on the left and neither factor
is transposed. So a transposed copy of the data is made before the loop, and the traced cost is
edited to use both copies. Only the order of the sums changes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var, primitives, subjaxprs

from jaxmanifold.backend.fingerprint import CUSTOM_RULES

# Wider factors gain too little, and larger matrices are not worth their memory twice.
_WIDEST, _MOST_ENTRIES = 32, 2**24
# Under these, the cost must run as its author wrote it, and may hold no tracer.
_DEBUGGING = ("jax_disable_jit", "jax_check_tracer_leaks")


def with_thin_products(cost: Callable[[Array], Any], x: Array) -> Callable[[Array], Any] | None:
    """The same cost, for use within the current trace; None if it has nothing to gain."""
    if any(jax.config.values[name] for name in _DEBUGGING):
        return None
    traced = jax.make_jaxpr(cost)(x)
    data = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    copies: dict[Var, Array] = {}
    equations = [_edited(equation, data, copies) for equation in traced.jaxpr.eqns]
    if not copies or len(traced.out_avals) != 1 or _has_custom_rules(traced.jaxpr):
        return None
    inputs = [*traced.jaxpr.constvars, *copies, *traced.jaxpr.invars]
    edited = traced.jaxpr.replace(constvars=[], invars=inputs, eqns=equations)
    return lambda y: jax.core.eval_jaxpr(edited, [], *traced.consts, *copies.values(), y)[0]


def _has_custom_rules(jaxpr: Jaxpr) -> bool:
    """A rule is traced only when used, so the values that it closes over would be gone by then."""
    found = any(equation.primitive in CUSTOM_RULES for equation in jaxpr.eqns)
    return found or any(map(_has_custom_rules, subjaxprs(jaxpr)))


def _edited(equation: Any, data: dict[Var, Any], copies: dict[Var, Array]) -> JaxprEqn:
    """`equation`, or a faster equal that also reads the `copies` which this adds."""
    given = [isinstance(operand, Var) and operand in data for operand in equation.invars]
    if equation.primitive is primitives.transpose_p and all(given):
        data[equation.outvars[0]] = jnp.transpose(
            data[equation.invars[0]], equation.params["permutation"]
        )
    if equation.primitive is not primitives.dot_general_p or sum(given) != 1:
        return equation

    side = given.index(True)
    matrix, frame = data[equation.invars[side]], equation.invars[1 - side]
    summed, batch = equation.params["dimension_numbers"]
    output = equation.outvars[0].aval
    plain = matrix.ndim == frame.aval.ndim == 2 and len(summed[0]) == 1 and not batch[0]
    # On a mesh the types may say how each array is sharded, which the new product would ignore.
    plain &= output.sharding.mesh.empty
    if not plain or not matrix.dtype == frame.aval.dtype == output.dtype:
        return equation
    (matrix_axis,), (frame_axis,) = summed[side], summed[1 - side]
    width = frame.aval.shape[1 - frame_axis]
    if not 1 < width <= min(_WIDEST, min(matrix.shape) / 4) or matrix.size > _MOST_ENTRIES:
        return equation

    @jax.jit
    def product(frame: Array, matrix: Array, transpose: Array) -> Array:
        rows = frame if frame_axis else frame.T
        result = _times(equation.params["precision"], rows, matrix, transpose)
        return result if side else result.T

    layouts = (matrix.T, matrix) if matrix_axis else (matrix, matrix.T)
    added = {Var(jax.typeof(layout)): layout for layout in layouts}
    copies.update(added)
    (call,) = jax.make_jaxpr(product)(frame.aval, *layouts).eqns
    return call.replace(invars=[frame, *added], outvars=equation.outvars)


def _multiply(precision: Any, rows: Array, matrix: Array, transpose: Array) -> Array:
    # Without the barriers the compiler would fold neighbouring transposes back in.
    rows = lax.optimization_barrier(rows)
    return lax.optimization_barrier(jnp.matmul(rows, matrix, precision=precision))


# The rules call the plain function, so that Hessian products can differentiate them.
_times = jax.custom_vjp(_multiply, nondiff_argnums=(0,))
_times.defvjp(
    lambda precision, rows, *layouts: (_multiply(precision, rows, *layouts), layouts),
    lambda precision, layouts, rows: (_multiply(precision, rows, *layouts[::-1]), None, None),
)
