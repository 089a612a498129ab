"""The one entry for a caller's functions: each call sees what they read at that moment."""

import contextlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmanifold.api.inputs import cast_parameters
from jaxmanifold.api.splitting import called, needs_split, traced_split
from jaxmanifold.backend import control
from jaxmanifold.backend.fingerprint import by_value
from jaxmanifold.backend.programs import LIGHT
from jaxmanifold.backend.tracing import Traced, as_written, traced
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.placement import factors_and_terms
from jaxmanifold.problem import FUNCTIONS, Function, Problem
from jaxmanifold.pytree import Struct, replace, static
from jaxmanifold.split import Split
from jaxmanifold.squares import SumOfSquares


class TracedProblem(Problem):
    """A `Problem` in one precision, whose functions are compared by what they compute."""

    cost: Traced | SumOfSquares
    gradient: Traced | None = None
    hessian: Traced | None = None
    hessian_diagonal: Traced | None = None
    preconditioner: Traced | None = None
    split: Split | None = None  # in place of the regularizer and the constraints
    # What the methods of the caller's own manifolds and terms compute; None if that is traced.
    own_methods: Hashable | None = static(default=())

    def __post_init__(self) -> None:
        """Its parts have been checked."""

    @property
    def reusable(self) -> bool:
        """Whether a program compiled for this problem may serve later calls."""
        functions = [getattr(self, name) for name in FUNCTIONS] + [
            self.split and self.split.outputs
        ]
        return self.own_methods is not None and all(f.reusable for f in filter(None, functions))


def traced_problem(problem: Problem, x: Tree) -> TracedProblem:
    """For points like `x`."""
    functions: dict[str, Any] = {
        name: _traced_function(name, function, problem, x)
        for name in FUNCTIONS
        if (function := getattr(problem, name)) is not None
    }
    manifold, term = parts = problem.manifold, problem.regularizer
    split: Split | None = None
    blocks: list[Any] = []
    if needs_split(problem):
        lifted = jax.eval_shape(lift, manifold, x)
        term, (split, blocks) = None, traced_split(problem, lifted)
    if any(map(_is_foreign, jax.tree.leaves(parts, _is_foreign))):
        functions["own_methods"] = by_value(_every_method, manifold, term, x, blocks)
    return TracedProblem(manifold, args=problem.args, regularizer=term, split=split, **functions)


def _traced_function(name: str, function: Function, problem: Problem, x: Tree) -> Any:
    if isinstance(function, SumOfSquares):
        return _traced_squares(function, problem, x)
    # The ready-made problems' functions read only their arguments.
    if getattr(function, "__globals__", {}).get("__name__", "").startswith("jaxmanifold.problems"):
        return as_written(function, function)
    lifted, tangent = x, x
    if not problem.manifold._embedded:
        lifted, tangent = jax.eval_shape(_lift_and_slope, problem.manifold, x)
    points = {"hessian": (lifted, lifted), "hessian_diagonal": (x,), "preconditioner": (x, tangent)}
    try:
        return traced(function, *points.get(name, (lifted,)), args=problem.args)
    except Exception:
        if name not in points:
            raise
        # Only some solvers call these, and one that does meets the error again.
        return as_written(function, "fails")


def _traced_squares(cost: SumOfSquares, problem: Problem, x: Tree) -> SumOfSquares:
    real = tree.real_dtype(x)

    def checked(y: Tree, *args: Any) -> Tree:
        return called(real, args, "residual", cost.residual, y)

    residual = _traced_function("residual", checked, problem, x)
    return replace(cost, residual=residual, scale=cast_parameters(cost.scale, real))


def traced_stop(stop: Function | None, problem: Problem, x: Tree) -> Traced | None:
    def checked(*arguments: Any) -> Array:
        verdict = jnp.asarray(stop(*arguments))  # type: ignore[misc]
        if verdict.shape or verdict.dtype != bool:
            raise TypeError(
                f"stop must return one boolean, got {verdict.dtype} of shape {verdict.shape}."
            )
        return verdict

    return None if stop is None else traced(checked, x, x, *problem.args)


def varying_like_the_cost(problem: Problem, x: Tree, *parameters: Any) -> Tree:
    """Inside `shard_map`: `x`, with the type of a point that differs wherever solutions can."""
    if not control.in_shard_map():
        return x
    lifted = lift(problem.manifold, x)
    value = jax.eval_shape(lambda: problem.cost(lifted, *problem.args))
    if needs_split(problem):
        value = value, problem.args, traced_split(problem, lifted)[0]
    sources = jax.tree.leaves((x, value, problem.manifold, problem.regularizer, parameters))
    return jax.tree.map(lambda leaf: control.widened(leaf, *sources), x)


def detached(values: Any, waited_for: bool = True) -> Any:
    """`values`, safe from a caller who refills a NumPy array once the call has returned.

    A program reads such an array in place. A plain call waits for it, and so needs no copy. Its
    large arrays go to the device here, and not once for each slice.
    """
    plain = waited_for and not control.is_transformed()
    own, least = (jax.device_put, LIGHT) if plain else (np.array, 0)
    leaves, structure = jax.tree.flatten(values)
    chosen = [isinstance(v, np.ndarray) and v.ndim and v.nbytes > least for v in leaves]
    if not any(chosen):
        return values
    leaves = [own(v) if on else v for v, on in zip(leaves, chosen, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _is_foreign(node: Any) -> bool:
    return isinstance(node, Struct) and not type(node).__module__.startswith("jaxmanifold.")


def _lift_and_slope(manifold: Manifold, x: Tree) -> tuple[Tree, Tree]:
    lifted = lift(manifold, x)
    return lifted, manifold.riemannian_gradient(x, lifted)


def _every_method(manifold: Manifold, regularizer: Any, x: Tree, blocks: Any) -> list[Any]:
    lifted, v = _lift_and_slope(manifold, x)
    outputs = []

    def call(method: Function, *arguments: Any) -> None:
        # A class may leave out what its owner's solver does not use.
        with contextlib.suppress(NotImplementedError):
            outputs.append(method(*arguments))

    call(manifold.project, x)
    call(manifold.feasibility, x)
    call(manifold.to_tangent, x, v)
    call(manifold.retract, x, v)
    call(manifold.inner, x, v, v)
    call(manifold.transport, x, x, v)
    call(manifold.riemannian_hessian, x, lifted, lifted, v)
    if regularizer is not None:
        terms = (term for _, term in factors_and_terms(manifold, regularizer))
        blocks = zip(terms, jax.tree.leaves(x), strict=True)
    step = jnp.ones((), tree.real_dtype(x))
    for term, y in blocks:
        if term is not None:
            call(term.value, y)
            call(term.prox, y, step)
            call(lambda term, y: term.prox_jacobian(y, step)(y), term, y)
    return [v, *outputs]
