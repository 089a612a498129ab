"""Which terms of a regularizer act on which factor, and whether prox steps can serve them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxmanifold.manifolds.base import ArrayManifold, Manifold
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.fixed_rank import FixedRank
from jaxmanifold.manifolds.grassmann import Grassmann
from jaxmanifold.manifolds.product import Power, Product, is_manifold
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.regularizers.composed import Composed
from jaxmanifold.regularizers.sums import Sum, with_a_prox_each


class Placement(NamedTuple):
    factors: list[Any]  # the innermost ones, each under its powers
    structure: Any  # of the containers that hold them
    direct: list[list[Regularizer]]  # for each factor, the terms on its point
    composed: list[tuple[Composed, Any]]  # each with the indices of the factors that it reads


def placed(manifold: Manifold, regularizer: Any) -> Placement:
    structure: Any
    factors, structure = jax.tree.flatten(_innermost(manifold), is_manifold)
    pairs = list(_spread(regularizer, structure.unflatten(range(len(factors))), manifold))
    direct: list[list[Regularizer]] = [[] for _ in factors]
    for term, place in pairs:
        for index in () if isinstance(term, Composed) else jax.tree.leaves(place):
            direct[index].append(term)
    composed = [(term, place) for term, place in pairs if isinstance(term, Composed)]
    return Placement(factors, structure, list(map(with_a_prox_each, direct)), composed)


def _innermost(manifold: Manifold) -> Any:
    if isinstance(manifold, Product):
        return manifold._map(_innermost)
    if isinstance(manifold, Power):
        inner = _innermost(manifold.manifold)
        return jax.tree.map(lambda factor: Power(factor, manifold.k), inner, is_leaf=is_manifold)
    return manifold


def _spread(prefix: Any, place: Any, manifold: Manifold) -> Iterator[tuple[Regularizer, Any]]:
    """Each single term in `prefix`, with the part of `place` below it."""
    if isinstance(prefix, Sum):
        for term in prefix.terms:
            yield from _spread(term, place, manifold)
    elif isinstance(prefix, Regularizer):
        yield prefix, place
    elif prefix is not None:
        for pair in _branches(prefix, place, manifold):
            yield from _spread(*pair, manifold)


def _branches(prefix: Any, place: Any, manifold: Manifold) -> Iterator[tuple[Any, Any]]:
    if isinstance(place, int):
        raise TypeError(
            f"regularizer must be a term such as L1(0.1), several joined by +, or a subclass of "
            f"Regularizer; got {prefix!r}."
        )
    structure: Any
    branches, structure = jax.tree.flatten(place, lambda node: node is not place)
    try:
        return zip(structure.flatten_up_to(prefix), branches, strict=True)
    except ValueError:
        raise ValueError(
            f"On a Product, regularizer must be one term for all factors, or hold terms and None "
            f"in the same containers as {manifold!r}; got {prefix!r}."
        ) from None


def check_terms(placement: Placement) -> None:
    """Raise unless each term on a point has a meaning there."""
    factor: Any
    for factor, terms in zip(placement.factors, placement.direct, strict=True):
        stack: tuple[int, ...] = ()
        while isinstance(factor, Power):
            stack, factor = (*stack, factor.k), factor.manifold
        for term in [part for whole in terms for part in whole._parts]:
            if isinstance(factor, Grassmann) and term._entrywise:
                _check_on_a_basis(term, factor)
            if isinstance(factor, ArrayManifold):
                term._check_shape(stack + factor.shape)
            elif isinstance(factor, FixedRank):
                term._check_shape((*stack, factor.m, factor.n))


def _check_on_a_basis(term: Regularizer, manifold: Grassmann) -> None:
    # A line's basis is known up to its sign.
    if manifold.p > 1 or term._kind != "finite":
        raise ValueError(
            f"{term._name} is not supported on {manifold}. Its value depends on the basis: use "
            f"L21, put it on the projector with Composed({term._name}(...), lambda x: x @ x.T), "
            f"or work on Stiefel."
        )


def has_tangent_prox(manifold: Manifold, regularizer: Any) -> bool:
    """Whether every factor has one prox that the proximal solvers can take there."""
    if isinstance(manifold, Constrained) and not isinstance(regularizer, Sum | Composed):
        return regularizer._kind in manifold._accepted_terms
    placement = placed(manifold, regularizer)
    return not placement.composed and all(
        factor._offers(Constrained)
        and len(terms) <= 1
        and all(part._kind in factor._accepted_terms for term in terms for part in term._parts)
        for factor, terms in zip(placement.factors, placement.direct, strict=True)
    )


def factors_and_terms(manifold: Manifold, regularizer: Any) -> list[tuple[Any, Any]]:
    """For prox steps: the innermost factors, in order, each with its term or None."""
    placement = placed(manifold, regularizer)
    for factor in placement.factors:
        if not factor._offers(Constrained):
            raise ValueError(
                f"{factor} offers no proximal steps, which a composite solver needs on every "
                f"factor of a Product. Leave solver=None, or use a smooth solver."
            )
    terms = (own[0] if own else None for own in placement.direct)
    return list(zip(placement.factors, terms, strict=True))
