"""Storing a tall data matrix by columns, where a caller's function multiplies it by vectors.

On CPU, such a product and its adjoint then read long rows, and take about half the time. The copy
costs several products, so it is made as a call enters, and serves all of its programs.
"""

from typing import Any

import jax
from jax.extend.core import Var, primitives

from jaxmanifold.backend.data_products import MOST_ENTRIES

# A smaller matrix stays in the caches, and a squarer one has long rows already.
_FEWEST_ENTRIES, _LEAST_ASPECT = 2**17, 4


def with_wide_copies(jaxpr: Any, data: dict[Var, Any]) -> tuple[Any, list[Any]]:
    """`jaxpr`, reading transposes of its `data` that come before its inputs; and those."""
    # Each matrix and each transpose of it: the matrix, and whether this is its transpose.
    tall: dict[Any, Any] = {var: (var, False) for var in data if _is_tall(var.aval)}
    if not tall or jax.default_backend() != "cpu":
        return jaxpr, []
    copies: dict[Var, Var] = {}

    def edited(equation: Any) -> Any:
        sides = [i for i, v in enumerate(equation.invars) if isinstance(v, Var) and v in tall]
        if not sides:
            return equation
        matrix, turned = tall[equation.invars[side := sides[0]]]
        if equation.primitive is primitives.transpose_p:
            tall[equation.outvars[0]] = matrix, turned != (equation.params["permutation"] == (1, 0))
        if not _takes_a_vector(equation, side):
            return equation
        wide = matrix.aval.update(shape=matrix.aval.shape[::-1])
        operands, (summed, batch) = list(equation.invars), equation.params["dimension_numbers"]
        operands[side], summed = copies.setdefault(matrix, Var(wide)), list(summed)
        summed[side] = summed[side] if turned else (1 - summed[side][0],)
        parameters = {**equation.params, "dimension_numbers": (tuple(summed), batch)}
        return equation.replace(invars=operands, params=parameters)

    equations = list(map(edited, jaxpr.eqns))
    jaxpr = jaxpr.replace(invars=[*copies.values(), *jaxpr.invars], eqns=equations)
    return jaxpr, [data[matrix].T for matrix in copies]


def _is_tall(array: Any) -> bool:
    if getattr(array, "ndim", 0) != 2 or not array.sharding.mesh.empty:
        return False
    rows, columns = array.shape
    return rows >= _LEAST_ASPECT * columns and _FEWEST_ENTRIES <= array.size <= MOST_ENTRIES


def _takes_a_vector(equation: Any, side: int) -> bool:
    """Whether it is the product of a vector and the matrix on this `side`."""
    if equation.primitive is not primitives.dot_general_p:
        return False
    summed = equation.params["dimension_numbers"][0]
    return equation.invars[1 - side].aval.ndim == len(summed[0]) == 1
