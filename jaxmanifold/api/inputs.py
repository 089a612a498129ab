"""Casting the caller's values, so that new numbers never change a program's signature."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg.hermitian_operator import HermitianOperator
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.real import RealManifold
from jaxmanifold.optimality.measure import Tolerance
from jaxmanifold.problem import Problem, checked_dtype
from jaxmanifold.pytree import replace
from jaxmanifold.solvers.base import Solver

T = TypeVar("T")


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"The first argument must be a Problem, got {type(problem).__name__}. "
            f"Build one with Problem(manifold, cost)."
        )


def check_solver_type(solver: Any) -> None:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as GBB() or AManPG(), got {solver!r}.")


def checked_request(
    tol: ArrayLike | None, max_steps: ArrayLike, dtype: Any
) -> tuple[Tolerance, Any]:
    absolute = checks.Range(at_least=0).check("tol", 0.0 if tol is None else tol)
    budget = checks.Range(at_least=0, integer=True).check("max_steps", max_steps)
    if not checks.is_traced(budget):
        budget = min(int(budget), 2**31 - 1)
    tolerance = Tolerance(cast(absolute, dtype), cast(tol is None, bool), cast(False, bool))
    return tolerance, cast(budget, np.int32)


def working_dtype(problem: Problem, x0: Any, resumed: Any = None) -> np.dtype[Any]:
    """That of `x0`, else `problem.dtype`, the state's, the start's, the args', or JAX's default.

    Python numbers and integers have no precision of their own, and pass the choice on.
    """
    declared: Any = None if problem.dtype is None else np.empty((), problem.dtype)
    # A real start, such as ones, must not confine a complex problem to real points.
    least = [np.complex64] if np.iscomplexobj(declared) else []
    sources = {"x0": x0, "dtype": declared, "the state": resumed, "start": problem.start}
    for name, source in sources.items():
        if dtypes := _inexact_dtypes(source):
            dtype = checked_dtype(f"The dtype of {name}", jnp.result_type(*dtypes))
            return jnp.result_type(dtype, *least)
    dtypes = _inexact_dtypes(problem.args)
    return jnp.result_type(np.float32, *dtypes) if dtypes else jnp.result_type(float)


def _inexact_dtypes(values: Tree) -> list[Any]:
    return [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(values)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.inexact)
        and not (jnp.ndim(leaf) == 0 and getattr(leaf, "weak_type", False))
    ]


def cast(value: Any, dtype: Any) -> Any:
    """`value` with exactly this dtype and no weak type; host data stays on the host."""
    if not isinstance(value, jax.Array):
        return np.asarray(value, dtype)
    return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)


def _in_precision(leaf: Any, dtype: Any) -> Any:
    real = jnp.finfo(dtype).dtype
    return cast(leaf, np.result_type(real, np.complex64) if jnp.iscomplexobj(leaf) else real)


def cast_parameters(parameters: T, dtype: Any) -> T:
    """Weights, options and the like, with integers among them made floats too."""

    # An operator holds indices, and takes the precision of what it multiplies.
    def kept(node: Any) -> bool:
        return isinstance(node, HermitianOperator)

    return jax.tree.map(
        lambda node: node if kept(node) else _in_precision(node, dtype), parameters, is_leaf=kept
    )


def cast_point(problem: Problem, name: str, x: Any, dtype: Any) -> Tree:
    """Leaves that are real beside complex ones stay real; a wholly real point follows `dtype`."""
    x = problem.manifold._as_point(name, x)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return cast_parameters(x, dtype)
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return jax.tree.map(lambda leaf: cast(leaf, dtype), x)

    def widened(factor: Manifold, part: Tree) -> Tree:
        kind = jnp.finfo(dtype).dtype if isinstance(factor, RealManifold) else dtype
        return jax.tree.map(lambda leaf: cast(leaf, kind), part)

    return problem.manifold._per_factor(widened, x)


def cast_problem(problem: Problem, dtype: Any) -> Problem:
    """`problem` in the precision of `dtype`, less the fields that only choose the start."""

    def cast_arg(leaf: Any) -> Any:
        leaf = checks.as_array("args", leaf)
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        if inexact and jnp.finfo(leaf.dtype).bits > jnp.finfo(dtype).bits:
            checks.fits("args", leaf, np.complex64 if jnp.iscomplexobj(leaf) else np.float32)
        return _in_precision(leaf, dtype) if inexact else leaf

    return replace(
        problem,
        manifold=cast_parameters(problem.manifold, dtype),
        args=jax.tree.map(cast_arg, problem.args),
        regularizer=cast_parameters(problem.regularizer, dtype),
        start=None,
        dtype=None,
    )
