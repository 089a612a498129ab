"""Sums of terms, and those whose prox is one prox after another."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.regularizers.box import Box
from jaxmanifold.regularizers.composed import Composed
from jaxmanifold.regularizers.concave import MCP, SCAD
from jaxmanifold.regularizers.l1 import L1
from jaxmanifold.regularizers.l21 import L21
from jaxmanifold.regularizers.nonnegative import NonNegative


def _chain(terms: Sequence[Any]) -> list[int]:
    """The positions of terms whose sum has the prox of the first, then of the second, and so on.

    That holds if each prox keeps the subgradients of the terms before it (Yu, 2013), and for
    bounds on a convex function of one entry. It takes the terms that make zeros first.
    """

    def among(*kinds: type) -> list[int]:
        return [index for index, term in enumerate(terms) if type(term) in kinds]

    if rows := among(L21):
        return among(L1) + among(NonNegative) + rows
    # Two sets of bounds may have no point in common, which a prox could not report.
    return (among(L1) or among(MCP, SCAD)[:1]) + among(NonNegative, Box)[:1] or [0]


def with_a_prox_each(terms: Sequence[Regularizer]) -> list[Regularizer]:
    """As few terms as we can find with the same sum. The first makes zeros, if any does."""
    if not terms:
        return []
    chain = _chain(terms)
    first = terms[chain[0]] if len(chain) == 1 else Sum(tuple(terms[i] for i in chain))
    return [first, *with_a_prox_each([t for i, t in enumerate(terms) if i not in chain])]


class Sum(Regularizer):
    """What `+` makes of terms. On a `Product`, some may be containers of terms."""

    terms: tuple[Any, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def value(self, x: Any, *args: Any) -> Array:
        """The sum of the terms' values. `args` go to the maps."""

        def of(term: Any, x: Any) -> Array:
            if isinstance(term, Composed | Sum):
                return term.value(x, *args)
            return tree.total(jax.tree.map(term.value, x))

        def over(prefix: Any) -> Any:
            return jax.tree.map(lambda t, own: t and of(t, own), prefix, x, is_leaf=_ends_prefix)

        return tree.total([over(prefix) for prefix in self.terms])

    def prox(self, v: Array, step: ArrayLike) -> Array:
        """The prox, where it has a closed form; else it raises `TypeError`."""
        return functools.reduce(lambda u, term: term.prox(u, step), self._in_turn, v)

    def prox_jacobian(self, v: Array, step: ArrayLike) -> Callable[[Array], Array]:
        jacobians = []
        for term in self._in_turn:
            jacobians.append(term.prox_jacobian(v, step))
            v = term.prox(v, step)
        return lambda dv: functools.reduce(lambda u, jacobian: jacobian(u), jacobians, dv)

    @property
    def _in_turn(self) -> list[Regularizer]:
        if len(chain := _chain(self.terms)) < len(self.terms):
            raise TypeError(f"{self._name} has no prox in closed form. `solve` needs none.")
        return [self.terms[index] for index in chain]

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.terms

    @property
    def _name(self) -> str:
        return " + ".join(type(term).__name__ for term in self.terms)

    @property
    def _compiles(self) -> bool:
        return all(getattr(term, "_compiles", False) for term in self.terms)

    @property
    def _homogeneous(self) -> bool:  # type: ignore[override]
        return all(term._homogeneous for term in self.terms)

    @property
    def _kinks_at_zero(self) -> bool:  # type: ignore[override]
        return all(term._kinks_at_zero for term in self.terms)

    @property
    def _entrywise(self) -> bool:  # type: ignore[override]
        return all(term._entrywise for term in self.terms)

    def _nearest_subgradient(self, x: Array, target: Array) -> Array:
        total = jnp.zeros_like(x)
        for term in self._in_turn:
            total += term._nearest_subgradient(x, target - total)  # type: ignore[operator]
        return total

    def _longest_step(self) -> Array | float:
        return self._in_turn[0]._longest_step()

    def _at_kinks(self, x: Array) -> Array:
        return functools.reduce(operator.or_, (term._at_kinks(x) for term in self.terms))

    def _stop_at_kinks(self, x: Array, y: Array) -> Array:
        return functools.reduce(lambda y, term: term._stop_at_kinks(x, y), self._in_turn, y)

    def _along_axes(self, v: Array, step: ArrayLike) -> tuple[Array, Array]:
        pairs = [term._along_axes(v, step) for term in self._in_turn]
        tolls = [jnp.real(jnp.conj(unit) * v) - gain for unit, gain in pairs[:-1]]
        return pairs[-1][0], pairs[-1][1] - sum(tolls)

    def _pooled(self, figures: Array) -> Array:
        return self._in_turn[-1]._pooled(figures)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        for term in self.terms:
            term._check_shape(shape)


def _ends_prefix(node: Any) -> bool:
    return node is None or isinstance(node, Regularizer)
