"""Laying out the products with data in a caller's cost for the CPU.

Most costs multiply a data matrix by a frame, and their gradients multiply by its transpose. So the
matrix and its transpose are copied before the loop, each in its fastest form, and the traced cost
is edited to use both. Only the order of the sums changes.

- A dense product takes half as long or less if neither factor is transposed, and a thin frame
  stands on the left. A complex vector gains less.
- But the right factor is repacked at every product, so a matrix beyond the caches takes half as
  long on the left.
- A sparse product with a wide frame takes a third as long or less from compressed rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import sparse
from jax.extend.core import JaxprEqn, Var, primitives

from jaxmanifold.backend.edits import Flat, as_call, edited, rebuilt

# Wider factors gain too little. Larger matrices would gain up to a third, for twice the memory.
_WIDEST, MOST_ENTRIES = 32, 2**24
_MOST_ENTRIES_CACHED = 2**20
# A narrower frame does not repay the sorting of a sparse matrix.
_LEAST_SPARSE_WIDTH = 8

# A product as a function of the frame and two layouts of the matrix, and those layouts.
Faster = tuple[Callable[..., Array], tuple[Any, Any]]


def with_data_products(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any] | None:
    """The same function, for use within the current trace; None if it has nothing to gain."""
    return edited(function, x, _rewritten)


def _rewritten(traced: Any) -> Flat | None:
    data = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    copies: dict[Var, Array] = {}
    equations = [_laid_out(equation, data, copies) for equation in traced.jaxpr.eqns]
    return rebuilt(traced, equations, copies) if copies else None


def _laid_out(equation: Any, data: dict[Var, Any], copies: dict[Var, Array]) -> JaxprEqn:
    """`equation`, or a faster equal that also reads the `copies` which this adds."""
    given = [data.get(each) if isinstance(each, Var) else None for each in equation.invars]
    frames = [each for each, value in zip(equation.invars, given, strict=True) if value is None]
    if not frames and equation.primitive in (primitives.transpose_p, sparse.bcoo_transpose_p):
        results = equation.primitive.bind(*given, **equation.params)
        data.update(zip(equation.outvars, jax.tree.leaves(results), strict=True))
    if len(frames) != 1 or equation.primitive not in _FASTER:
        return equation

    frame, output = frames[0].aval, equation.outvars[0].aval
    summed, batch = equation.params["dimension_numbers"]
    plain = 0 < frame.ndim == output.ndim <= 2 and len(summed[0]) == 1 and not batch[0]
    # On a mesh the types may say how each array is sharded, which the new product would ignore.
    plain &= output.sharding.mesh.empty
    plain &= frame.dtype == output.dtype == next(a for a in given if a is not None).dtype
    if not plain or (faster := _FASTER[equation.primitive](equation, given, frame)) is None:
        return equation
    product, layouts = faster
    added = {Var(jax.typeof(leaf)): leaf for leaf in jax.tree.leaves(layouts)}
    copies.update(added)
    structure: Any = jax.tree.structure(layouts)
    return as_call(
        equation, lambda x, *leaves: product(x, *structure.unflatten(leaves)), [*frames, *added]
    )


def rows_times(
    multiply: Callable[[Array, Array], Array], rows: Array, matrix: Any, transpose: Any
) -> Array:
    """`rows @ matrix`, from the faster of its two layouts, or the one that is not None.

    The barriers keep the compiler from folding neighbouring transposes into the product.
    """
    rows = lax.optimization_barrier(rows)
    if transpose is None or (matrix is not None and matrix.size <= _MOST_ENTRIES_CACHED):
        return lax.optimization_barrier(multiply(rows, matrix))
    return lax.optimization_barrier(multiply(transpose, rows.T)).T


def _dense_product(equation: Any, given: list[Any], frame: Any) -> Faster | None:
    side, summed = int(given[0] is None), equation.params["dimension_numbers"][0]
    matrix, (matrix_axis,), (frame_axis,) = given[side], summed[side], summed[1 - side]
    width = frame.size // max(frame.shape[frame_axis], 1)
    # A real matrix has a kernel of its own for vectors.
    least = 1 if jnp.iscomplexobj(matrix) else 2
    if matrix.ndim != 2 or matrix.size > MOST_ENTRIES:
        return None
    if not least <= width <= min(_WIDEST, min(matrix.shape) / 4):
        return None

    plain = functools.partial(jnp.matmul, precision=equation.params["precision"])
    multiply = functools.partial(rows_times, plain)

    def product(frame: Array, *layouts: Array) -> Array:
        result = _times(multiply, frame if frame_axis else frame.T, *layouts)
        return result if side else result.T

    return product, (matrix.T, matrix) if matrix_axis else (matrix, matrix.T)


def _sparse_product(equation: Any, given: list[Any], frame: Any) -> Faster | None:
    (entries, places, dense), shape = given, equation.params["lhs_spinfo"].shape
    (matrix_axis,), (frame_axis,) = equation.params["dimension_numbers"][0]
    listed = dense is None and places.shape == (*entries.shape, 2) and entries.ndim == 1
    if not listed or frame.ndim < 2 or frame.shape[1 - frame_axis] < _LEAST_SPARSE_WIDTH:
        return None

    def product(frame: Array, *layouts: sparse.BCSR) -> Array:
        return _times(lambda columns, a, _: a @ columns, frame.T if frame_axis else frame, *layouts)

    matrix = _compressed(entries, places, shape)
    transpose = _compressed(entries, places[:, ::-1], shape[::-1])
    return product, (matrix, transpose) if matrix_axis else (transpose, matrix)


def _compressed(entries: Array, places: Array, shape: tuple[int, ...]) -> sparse.BCSR:
    """BCOO pads with places that are out of range. Here they become zeros in the first corner."""
    stored = (places[:, 0] < shape[0]) & (places[:, 1] < shape[1])
    rows, columns = (jnp.where(stored, indices, 0).astype(jnp.int32) for indices in places.T)
    rows, columns, entries = lax.sort((rows, columns, jnp.where(stored, entries, 0)), num_keys=1)
    starts = jnp.cumsum(jnp.zeros(shape[0] + 1, jnp.int32).at[rows + 1].add(1), dtype=jnp.int32)
    return sparse.BCSR((entries, columns, starts), shape=shape)


_FASTER = {primitives.dot_general_p: _dense_product, sparse.bcoo_dot_general_p: _sparse_product}


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _times(multiply: Callable[..., Array], frame: Array, matrix: Any, transpose: Any) -> Array:
    return multiply(frame, matrix, transpose)


# The rules call the plain function, so that Hessian products can differentiate them.
_times.defvjp(
    lambda multiply, frame, *layouts: (multiply(frame, *layouts), layouts),
    lambda multiply, layouts, frame: (multiply(frame, *layouts[::-1]), None, None),
)
