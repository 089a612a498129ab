"""A problem on a `Product`, restated over one flat array, which is what proximal steps work on.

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
from jaxmanifold.manifolds.product import Product
from jaxmanifold.problem import Problem, factors_and_terms
from jaxmanifold.proximal.restate import Form
from jaxmanifold.pytree import replace, static
from jaxmanifold.regularizers.base import Regularizer, Zero


@dataclasses.dataclass(frozen=True)
class Layout(Form):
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


def flatten(problem: Problem, x: Tree) -> tuple[Problem, Layout]:
    """The same problem over flat arrays, for points with the dtypes of `x`, and their layout."""
    layout = Layout.of(x)
    factors, terms = zip(*factors_and_terms(problem.manifold, problem.regularizer), strict=True)
    pairs = zip(factors, jax.tree.leaves(x), strict=True)
    multipliers = Layout.of([jax.eval_shape(factor._pair, leaf, leaf) for factor, leaf in pairs])
    regularizer = _Leafwise(tuple(term or Zero() for term in terms), layout)
    flat = replace(
        problem,
        manifold=Flat(Product(factors), layout, multipliers),
        regularizer=None if problem.regularizer is None else regularizer,
        start=None,
        **layout.functions_of(problem),
    )
    return flat, layout


class Flat(Constrained):
    """A product of `Constrained` factors. Its multipliers are flat arrays too."""

    product: Product  # of a tuple
    layout: Layout = static()
    multipliers: Layout = static()

    def __repr__(self) -> str:
        return repr(Product(self.layout.structure.unflatten(self.product.manifolds)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(map(math.prod, self.layout.shapes)),)

    def pieces(self, regularizer: Regularizer, x: Array) -> Iterator[tuple[Any, Any, Array]]:
        """Each factor, with its term and its part of `x`."""
        return zip(self.product.manifolds, self.terms(regularizer), self._split(x), strict=True)

    def terms(self, regularizer: Regularizer) -> tuple[Regularizer, ...]:
        if isinstance(regularizer, _Leafwise):
            return regularizer.terms
        return (regularizer,) * len(self.layout.shapes)

    def _split(self, x: Array) -> tuple[Array, ...]:
        return tuple(self.layout.split(x))

    def _each(self, method: str, *arrays: Array) -> Array:
        return join(self.product._each(method, *map(self._split, arrays)))

    def project(self, y: Array) -> Array:
        return self._each("project", y)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return self._each("to_tangent", x, v)

    def retract(self, x: Array, v: Array) -> Array:
        return self._each("retract", x, v)

    def _project_nearby(self, y: Array) -> Array:
        return self._each("_project_nearby", y)

    def _unproject(self, x: Array, y: Array) -> Array:
        return self._each("_unproject", x, y)

    def _pair(self, x: Array, v: Array) -> Array:
        return self._each("_pair", x, v)

    def _violation(self, x: Array) -> Array:
        return self._each("_violation", x)

    def _normal(self, x: Array, multiplier: Array) -> Array:
        multipliers = tuple(self.multipliers.split(multiplier))
        return join(self.product._each("_normal", self._split(x), multipliers))

    def _normal_diagonal(self, multiplier: Array) -> Array:
        diagonals = self.product._each(
            "_normal_diagonal", tuple(self.multipliers.split(multiplier))
        )
        return join(map(jnp.broadcast_to, diagonals, self.layout.shapes))

    def _extent(self, x: Array) -> Array:
        return self.product._extent(self._split(x))

    def _rounding(self, x: Array) -> Array:
        return self.product._rounding(self._split(x))


class _Leafwise(Regularizer):
    """One term for each leaf."""

    terms: tuple[Regularizer, ...]
    layout: Layout = static()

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

    def _stop_at_kinks(self, x: Array, y: Array) -> Array:
        return join(self._each("_stop_at_kinks", x, y))


def block_diagonal(
    layout: Layout, blocks: list[Callable[[Array], Array]]
) -> Callable[[Array], Array]:
    return lambda v: join(block(part) for block, part in zip(blocks, layout.split(v), strict=True))
