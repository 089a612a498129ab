"""Making explicit the arrays that the caller's functions close over."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, conform, cost_value
from jaxmanifold.pytree import replace, static
from jaxmanifold.regularizers.base import Regularizer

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
    """Unlike `stop_gradient` of the result, this keeps derivatives out of the loops too."""
    explicit, inputs = _hoisted(computation)
    return explicit(jax.lax.stop_gradient(inputs))


class OwnTerm(Regularizer):
    """A user's term, whose methods may close over arrays too. Its step is a scalar."""

    value_of: Callable[..., Array] = static()
    prox_of: Callable[..., Array] = static()
    value_inputs: list[Any]
    prox_inputs: list[Any]

    def value(self, x: Array) -> Array:
        return self.value_of(x, self.value_inputs)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.prox_of(v, step, self.prox_inputs)


def _self_contained_term(term: Regularizer | None, x: Array) -> Regularizer | None:
    if term is None or term._nearest_subgradient(x, x) is not None:
        return term
    value, value_inputs = _hoisted(term.value, x)
    prox, prox_inputs = _hoisted(term.prox, x, jnp.ones((), tree.real_dtype(x)))
    return OwnTerm(value, prox, value_inputs, prox_inputs)


def self_contained(problem: Problem, x: Tree) -> Problem:
    """The same objective, with functions that read no array but the problem's leaves."""
    lifted, given = problem.manifold._lift(x), problem.gradient
    cost, cost_inputs = _hoisted(lambda y: cost_value(problem, y), lifted)
    gradient_inputs: list[Any] = []
    if given is not None:
        gradient, gradient_inputs = _hoisted(
            lambda y: conform("gradient", given(y, *problem.args), y), lifted
        )
    return replace(
        problem,
        cost=lambda y, inputs, _: cost(y, inputs),
        gradient=None if given is None else lambda y, _, inputs: gradient(y, inputs),
        args=(cost_inputs, gradient_inputs),
        regularizer=_self_contained_term(problem.regularizer, x),
        hessian=None,
        hessian_diagonal=None,
        preconditioner=None,
    )
