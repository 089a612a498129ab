"""Making explicit the arrays that the caller's functions close over."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.backend.tracing import Traced, hoisted
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Objective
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

    _kinks_at_zero = False

    def value(self, x: Array) -> Array:
        return self.value_of(x)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.prox_of(v, step)


class Hoisted(Objective[Any], kw_only=True):
    """An objective whose functions read no array but its leaves."""

    cost: Traced  # f alone, which may have a derivative where a given gradient has none


def hoisted_objective(objective: Objective[Any], cost: Callable[[Tree], Array], x: Tree) -> Hoisted:
    lifted, split = lift(objective.manifold, x), objective.split
    term = objective.regularizer and _hoisted_term(objective.regularizer, x)
    if split is not None:
        terms = split.each(_hoisted_term, split.blocks(lifted))
        split = replace(split, terms=terms, outputs=hoisted(split.outputs, lifted))
    evaluation = hoisted(objective.value_and_gradient, lifted)
    return Hoisted(objective.manifold, term, evaluation, split=split, cost=hoisted(cost, lifted))


def _hoisted_term(term: Regularizer, x: Array) -> Regularizer:
    if term._nearest_subgradient(x, x) is not None:
        return term
    step = control.widened(jnp.ones((), tree.real_dtype(x)), x)
    return OwnTerm(hoisted(term.value, x), hoisted(term.prox, x, step))
