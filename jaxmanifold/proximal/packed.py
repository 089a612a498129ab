"""An objective on a `Product`, restated over one flat array, which is what proximal steps work on.

The array is complex if any factor is. A real factor then keeps a zero imaginary part.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.product import Factorwise, Product
from jaxmanifold.objective import Objective
from jaxmanifold.placement import factors_and_terms
from jaxmanifold.pytree import static
from jaxmanifold.regularizers.base import Regularizer, Zero


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the leaves of a pytree lie in a flat array."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @staticmethod
    def of(x: Tree) -> "Layout":
        leaves, structure = jax.tree.flatten(x)
        shapes = tuple(leaf.shape for leaf in leaves)
        return Layout(structure, shapes, tuple(leaf.dtype.kind == "c" for leaf in leaves))

    def split(self, flat: Array) -> list[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = zip(jnp.split(flat, ends[:-1]), self.shapes, self.is_complex, strict=True)
        return [(p if keep else jnp.real(p)).reshape(shape) for p, shape, keep in pieces]

    def pack(self, x: Tree) -> Array:
        return join(jax.tree.leaves(x))

    def unpack(self, packed: Array) -> Tree:
        return self.structure.unflatten(self.split(packed))


def join(pieces: Iterable[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(piece) for piece in pieces])


def packed(objective: Objective[Any], x: Tree) -> Objective[Any]:
    """The same objective over flat arrays, for points with the dtypes of `x`."""
    layout, pairs = Layout.of(x), factors_and_terms(objective.manifold, objective.regularizer)
    factors, terms = zip(*pairs, strict=True)
    own = zip(factors, jax.tree.leaves(x), strict=True)
    multipliers = Layout.of([jax.eval_shape(f._normal_part, leaf, leaf) for f, leaf in own])
    term = _Leafwise(tuple(term or Zero() for term in terms), layout)
    return objective.restated(
        layout.pack,
        layout.unpack,
        manifold=Packed(factors, layout, multipliers),
        regularizer=None if objective.regularizer is None else term,
    )


def _on_each(method: str) -> Any:
    return lambda self, *arrays: self._each(method, *arrays)


class Packed(Factorwise, Constrained):
    """A product of `Constrained` factors. Its multipliers are flat arrays too."""

    factors: tuple[Constrained, ...]
    layout: Layout = static()
    multipliers: Layout = static()

    _normal_part, _violation = _on_each("_normal_part"), _on_each("_violation")
    _project_nearby, _unproject = _on_each("_project_nearby"), _on_each("_unproject")

    def __repr__(self) -> str:
        return repr(Product(self.layout.structure.unflatten(self.factors)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(map(math.prod, self.layout.shapes)),)

    def _map(self, function: Callable[..., Tree], *trees: Tree) -> Array:
        return join(map(function, self.factors, *map(self.layout.split, trees)))

    def pieces(self, regularizer: Regularizer, x: Array) -> Iterator[tuple[Any, Any, Array]]:
        """Each factor, with its term and its part of `x`."""
        return zip(self.factors, self.terms(regularizer), self.layout.split(x), strict=True)

    def terms(self, regularizer: Regularizer) -> tuple[Regularizer, ...]:
        return getattr(regularizer, "terms", (regularizer,) * len(self.factors))

    def _normal(self, x: Array, multiplier: Array) -> Array:
        own = self.layout.split(x), self.multipliers.split(multiplier)
        return join(f._normal(*parts) for f, *parts in zip(self.factors, *own, strict=True))

    def _normal_diagonal(self, multiplier: Array) -> Array:
        own = zip(self.factors, self.multipliers.split(multiplier), self.layout.shapes, strict=True)
        return join(jnp.broadcast_to(f._normal_diagonal(part), shape) for f, part, shape in own)


class _Leafwise(Regularizer):
    """One term for each leaf."""

    terms: tuple[Regularizer, ...]
    layout: Layout = static()

    @property
    def _name(self) -> str:
        names = dict.fromkeys(term._name for term in self.terms if not isinstance(term, Zero))
        return f"{' and '.join(names)} on a Product"

    def _each(self, method: str, *arrays: ArrayLike) -> list[Any]:
        """A scalar among the `arrays` goes to every term as it is."""
        count = len(self.terms)
        pieces = [self.layout.split(jnp.asarray(a)) if jnp.ndim(a) else [a] * count for a in arrays]
        return [getattr(term, method)(*own) for term, *own in zip(self.terms, *pieces, strict=True)]

    def value(self, x: Array) -> Array:
        return tree.total(self._each("value", x))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return join(self._each("prox", v, step))

    def prox_jacobian(self, v: Array, step: ArrayLike) -> Callable[[Array], Array]:
        return block_diagonal(self.layout, self._each("prox_jacobian", v, step))

    def _nearest_subgradient(self, x: Array, target: Array) -> Array | None:
        pieces = self._each("_nearest_subgradient", x, target)
        return None if any(piece is None for piece in pieces) else join(pieces)

    def _longest_step(self) -> Array | float:
        return functools.reduce(jnp.minimum, self._each("_longest_step"))

    @property
    def _kinks_at_zero(self) -> bool:  # type: ignore[override]
        return all(term._kinks_at_zero for term in self.terms)

    def _at_kinks(self, x: Array) -> Array:
        return join(self._each("_at_kinks", x))

    def _stop_at_kinks(self, x: Array, y: Array) -> Array:
        return join(self._each("_stop_at_kinks", x, y))


def block_diagonal(layout: Layout, blocks: list[tree.Operator]) -> tree.Operator:
    return lambda v: join(block(part) for block, part in zip(blocks, layout.split(v), strict=True))
