"""Making explicit the arrays that the caller's functions close over."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.backend.tracing import Traced, hoisted
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, cost_value
from jaxmanifold.pytree import replace
from jaxmanifold.regularizers.base import Regularizer

T = TypeVar("T")


def without_derivatives(computation: Callable[[], T]) -> T:
    """Unlike `stop_gradient` of the result, this keeps derivatives out of the loops too."""
    return jax.lax.stop_gradient(hoisted(computation))()


class OwnTerm(Regularizer):
    """A user's term, whose methods may close over arrays too. Its step is a scalar."""

    value_of: Traced
    prox_of: Traced

    def value(self, x: Array) -> Array:
        return self.value_of(x)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.prox_of(v, step)


def _self_contained_term(term: Regularizer | None, x: Array) -> Regularizer | None:
    if term is None or term._nearest_subgradient(x, x) is not None:
        return term
    step = control.widened(jnp.ones((), tree.real_dtype(x)), x)
    return OwnTerm(hoisted(term.value, x), hoisted(term.prox, x, step))


def self_contained(problem: Problem, x: Tree) -> Problem:
    """The same objective, with functions that read no array but the problem's leaves."""
    lifted, given = problem.manifold._lift(x), problem.gradient
    cost = hoisted(lambda y: cost_value(problem, y), lifted)
    gradient = given and hoisted(lambda y: given(y, *problem.args), lifted)
    contained = Problem(
        problem.manifold,
        lambda y, cost, _: cost(y),
        gradient=None if given is None else lambda y, _, gradient: gradient(y),
    )
    term = _self_contained_term(problem.regularizer, x)
    return replace(contained, args=(cost, gradient), regularizer=term)
