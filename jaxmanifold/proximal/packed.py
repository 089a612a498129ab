"""An objective on a `Product`, restated over one flat array, which is what proximal steps work on.

The array is complex if any factor is. A real factor then keeps a zero imaginary part.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.product import Factorwise, Product
from jaxmanifold.manifolds.stacking import like_groups
from jaxmanifold.objective import Objective
from jaxmanifold.placement import factors_and_terms
from jaxmanifold.pytree import static
from jaxmanifold.regularizers.base import Regularizer, Zero

# The indices of neighbouring leaves that are alike, and share one piece of the program.
Runs: TypeAlias = tuple[tuple[int, ...], ...]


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
        leaves = jax.tree.leaves(x)
        return join(jnp.stack(leaves[run[0] : run[-1] + 1]) for run in self._equal_leaves())

    def unpack(self, packed: Array) -> Tree:
        runs = self._equal_leaves()
        stacks = zip(runs, self.stacked(runs).split(packed), strict=True)
        parts = (jnp.unstack(stack) if run[1:] else [stack] for run, stack in stacks)
        return self.structure.unflatten(itertools.chain(*parts))

    def _equal_leaves(self) -> Runs:
        return _neighbours(list(zip(self.shapes, self.is_complex, strict=True)))

    def stacked(self, runs: Runs) -> "Layout":
        """The same array, read as one stack for each of the `runs`."""
        shapes = tuple((len(run),) * (len(run) > 1) + self.shapes[run[0]] for run in runs)
        return Layout(None, shapes, tuple(self.is_complex[run[0]] for run in runs))


def _neighbours(marks: Sequence[Any]) -> Runs:
    return tuple(tuple(run) for _, run in itertools.groupby(range(len(marks)), marks.__getitem__))


def _runs(factors: Sequence[Constrained], terms: Sequence[Any], layout: Layout) -> Runs:
    """Neighbours with one factor, one term and one dtype go together."""
    marks = [
        (id(term), is_complex) if term is None or getattr(term, "_compiles", False) else index
        for index, (term, is_complex) in enumerate(zip(terms, layout.is_complex, strict=True))
    ]
    group_of = {index: group for group in like_groups(factors, marks) for index in group}
    return _neighbours([group_of[index] for index in range(len(factors))])


def _over(
    runs: Runs,
    function: Callable[..., Any],
    owners: Sequence[Any],
    *arrays: tuple[Layout, ArrayLike],
) -> list[Any]:
    """`function(owner, *parts)` of flat arrays, traced once for each run. Scalars go to all."""
    axes = tuple(0 if jnp.ndim(flat) else None for _, flat in arrays)
    columns = [
        layout.stacked(runs).split(jnp.asarray(flat)) if jnp.ndim(flat) else [flat] * len(runs)
        for layout, flat in arrays
    ]
    calls = [functools.partial(function, owners[run[0]]) for run in runs]
    return [
        (jax.vmap(call, axes) if run[1:] and 0 in axes else call)(*parts)
        for run, call, *parts in zip(runs, calls, *columns, strict=True)
    ]


def join(pieces: Iterable[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(piece) for piece in pieces])


def packed(objective: Objective[Any], x: Tree) -> Objective[Any]:
    """The same objective over flat arrays, for points with the dtypes of `x`."""
    layout, pairs = Layout.of(x), factors_and_terms(objective.manifold, objective.regularizer)
    factors, terms = zip(*pairs, strict=True)
    own = zip(factors, jax.tree.leaves(x), strict=True)
    multipliers = Layout.of([jax.eval_shape(f._normal_part, leaf, leaf) for f, leaf in own])
    runs = _runs(factors, terms, layout)
    term = _Leafwise(tuple(term or Zero() for term in terms), layout, runs)
    return objective.restated(
        layout.pack,
        layout.unpack,
        manifold=Packed(factors, layout, multipliers, runs),
        regularizer=None if objective.regularizer is None else term,
    )


def _on_each(method: str) -> Any:
    return lambda self, *arrays: self._each(method, *arrays)


class Packed(Factorwise, Constrained):
    """A product of `Constrained` factors. Its multipliers are flat arrays too."""

    factors: tuple[Constrained, ...]
    layout: Layout = static()
    multipliers: Layout = static()
    runs: Runs = static()

    _normal_part, _violation = _on_each("_normal_part"), _on_each("_violation")
    _project_nearby, _unproject = _on_each("_project_nearby"), _on_each("_unproject")

    def __repr__(self) -> str:
        return repr(Product(self.layout.structure.unflatten(self.factors)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(map(math.prod, self.layout.shapes)),)

    def _map(self, function: Callable[..., Tree], *trees: Tree) -> Array:
        return join(_over(self.runs, function, self.factors, *((self.layout, a) for a in trees)))

    def pieces(self, regularizer: Regularizer, x: Array) -> Iterator[tuple[Any, Any, Array]]:
        """Each factor, with its term and its part of `x`."""
        return zip(self.factors, self.terms(regularizer), self.layout.split(x), strict=True)

    def terms(self, regularizer: Regularizer) -> tuple[Regularizer, ...]:
        return getattr(regularizer, "terms", (regularizer,) * len(self.factors))

    def over_pieces(self, function: Callable[..., Array], term: Regularizer, x: Array) -> Array:
        """`function` of each of the `pieces`, joined."""
        owners = list(zip(self.factors, self.terms(term), strict=True))
        return join(_over(self.runs, lambda own, x: function(*own, x), owners, (self.layout, x)))

    def _normal(self, x: Array, multiplier: Array) -> Array:
        own = (self.layout, x), (self.multipliers, multiplier)
        return join(_over(self.runs, lambda f, *parts: f._normal(*parts), self.factors, *own))

    def _normal_diagonal(self, multiplier: Array) -> Array:
        def diagonal(factor: Constrained, part: Array) -> Array:
            return jnp.broadcast_to(factor._normal_diagonal(part), factor.shape)

        return join(_over(self.runs, diagonal, self.factors, (self.multipliers, multiplier)))


class _Leafwise(Regularizer):
    """One term for each leaf."""

    terms: tuple[Regularizer, ...]
    layout: Layout = static()
    runs: Runs = static()

    @property
    def _name(self) -> str:
        names = dict.fromkeys(term._name for term in self.terms if not isinstance(term, Zero))
        return f"{' and '.join(names)} on a Product"

    def _map(self, function: Callable[..., Any], *arrays: ArrayLike) -> list[Any]:
        return _over(self.runs, function, self.terms, *((self.layout, a) for a in arrays))

    def _each(self, method: str, *arrays: ArrayLike) -> list[Any]:
        return self._map(lambda term, *parts: getattr(term, method)(*parts), *arrays)

    def value(self, x: Array) -> Array:
        return tree.total([jnp.sum(values) for values in self._each("value", x)])

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return join(self._each("prox", v, step))

    def prox_jacobian(self, v: Array, step: ArrayLike) -> Callable[[Array], Array]:
        def product(term: Regularizer, v: Array, step: Array, dv: Array) -> Array:
            return term.prox_jacobian(v, step)(dv)

        # Linearising does once what depends on `v` alone, such as an SVD, and not in each product.
        return jax.linearize(lambda dv: join(self._map(product, v, step, dv)), jnp.zeros_like(v))[1]

    def _nearest_subgradient(self, x: Array, target: Array) -> Array | None:
        pieces = self._each("_nearest_subgradient", x, target)
        return None if any(piece is None for piece in pieces) else join(pieces)

    def _longest_step(self) -> Array | float:
        return functools.reduce(jnp.minimum, self._each("_longest_step"))

    @property
    def _kinks_at_zero(self) -> bool:  # type: ignore[override]
        return all(term._kinks_at_zero for term in self.terms)

    @property
    def _entrywise(self) -> bool:  # type: ignore[override]
        return all(term._entrywise for term in self.terms)

    def _at_kinks(self, x: Array) -> Array:
        return join(self._each("_at_kinks", x))

    def _stop_at_kinks(self, x: Array, y: Array) -> Array:
        return join(self._each("_stop_at_kinks", x, y))


def block_diagonal(layout: Layout, blocks: list[tree.Operator]) -> tree.Operator:
    return lambda v: join(block(part) for block, part in zip(blocks, layout.split(v), strict=True))
