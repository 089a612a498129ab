"""Making explicit the arrays that the caller's functions close over."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, conform, cost_value
from jaxmanifold.pytree import replace

T = TypeVar("T")


def _hoisted(function: Callable[..., T], *example: Tree) -> tuple[Callable[..., T], list[Any]]:
    """`function` with one more argument, last, and its value: all the arrays that it closes over.

    `jax.closure_convert` leaves integer tracers behind, which would leak from a derivative rule.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    program, structure = closed.jaxpr, jax.tree.structure(shapes)

    def explicit(*arguments: Any) -> T:
        outputs = jax.core.eval_jaxpr(program, arguments[-1], *jax.tree.leaves(arguments[:-1]))
        return jax.tree.unflatten(structure, outputs)

    return explicit, list(closed.consts)


def without_derivatives(computation: Callable[[], T]) -> T:
    """Unlike `stop_gradient` of the result, this keeps derivatives out of the computation itself."""
    explicit, inputs = _hoisted(computation)
    return explicit(jax.lax.stop_gradient(inputs))


def self_contained(problem: Problem, x: Tree) -> Problem:
    """The same objective, with a cost and gradient that read no array but through `args`."""
    lifted, given = problem.manifold._lift(x), problem.gradient
    cost, cost_inputs = _hoisted(lambda y: cost_value(problem, y), lifted)
    gradient, gradient_inputs = cost, []
    if given is not None:
        gradient, gradient_inputs = _hoisted(
            lambda y: conform("gradient", given(y, *problem.args), y), lifted
        )
    return replace(
        problem,
        cost=lambda y, inputs, _: cost(y, inputs),
        gradient=None if given is None else lambda y, _, inputs: gradient(y, inputs),
        args=(cost_inputs, gradient_inputs),
        hessian=None,
        hessian_diagonal=None,
        preconditioner=None,
    )
