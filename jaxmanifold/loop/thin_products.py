"""Laying out the products in a caller's cost for the CPU.

Most costs multiply a data matrix by a thin frame, and their gradients multiply by its transpose.
XLA's CPU kernels take half as long or less if the thin factor stands on the left and neither factor
is transposed. So a transposed copy of the data is made before the loop, and the traced cost is
edited to use both copies. Only the order of the sums changes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun, primitives, subjaxprs

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.problem import Problem, cost_value
from jaxmanifold.pytree import replace

# Wider factors gain too little, and larger matrices are not worth their memory twice.
_WIDEST, _MOST_ENTRIES = 32, 2**24
# Under these, the cost must run as its author wrote it, and may hold no tracer.
_DEBUGGING = ("jax_disable_jit", "jax_check_tracer_leaks")


def with_thin_products(problem: Problem, x: Tree) -> Problem:
    """The same problem, for use within the current trace."""
    automatic = problem.gradient is None and isinstance(problem.manifold, Constrained)
    debugging = any(jax.config.values[name] for name in _DEBUGGING)
    if not automatic or debugging or jax.default_backend() != "cpu":
        return problem
    traced = jax.make_jaxpr(functools.partial(cost_value, problem))(x)
    data = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    copies: dict[Var, Array] = {}
    equations = [_edited(equation, data, copies) for equation in traced.jaxpr.eqns]
    if not copies or _has_custom_rules(traced.jaxpr):
        return problem
    edited = traced.jaxpr.replace(constvars=[*traced.jaxpr.constvars, *copies], eqns=equations)
    cost = jaxpr_as_fun(ClosedJaxpr(edited, [*traced.consts, *copies.values()]))
    return replace(problem, cost=lambda x, *_: cost(x)[0])


def _has_custom_rules(jaxpr: Jaxpr) -> bool:
    """A rule is traced only when used, so the values that it closes over would be gone by then."""
    custom = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p
    found = any(equation.primitive in custom for equation in jaxpr.eqns)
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
