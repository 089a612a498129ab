"""The like factors of a product, stacked so that one piece of a program serves them all."""

import collections
import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.pytree import Struct, static

# The indices of the factors in each stack. A group of one is not stacked.
Groups: TypeAlias = tuple[tuple[int, ...], ...]

# Fewer add little to a program, and run faster without the copies.
_FEWEST_STACKED = 4


def like_groups(factors: Sequence[Manifold], marks: Sequence[Hashable] | None = None) -> Groups:
    """Equal factors go together, if their `marks` are equal too."""
    alike = collections.defaultdict(list)
    for index, factor in enumerate(factors):
        data, kind = jax.tree.flatten(factor)
        # A factor with data has no equal that a program could know of. A caller's may not batch.
        alone = data or not factor._compiles
        alike[index if alone else (kind, marks and marks[index])].append(index)
    groups: list[tuple[int, ...]] = []
    for members in alike.values():
        groups += [tuple(members)] if len(members) >= _FEWEST_STACKED else zip(members)
    return tuple(groups)


def unstacked(structure: Any, groups: Groups, parts: Iterable[Tree], axis: int = 0) -> Tree:
    """The members of each group's part, in the containers that `structure` describes."""
    members: dict[int, Tree] = {}
    form: Any
    for group, part in zip(groups, parts, strict=True):
        arrays, form = jax.tree.flatten(part)
        columns = (jnp.unstack(array, axis=axis) if group[1:] else [array] for array in arrays)
        members.update(zip(group, map(form.unflatten, zip(*columns, strict=True)), strict=True))
    return structure.unflatten([members[index] for index in range(len(members))])


@dataclasses.dataclass(frozen=True)
class Grouping:
    structure: Any  # of the containers that hold the factors
    groups: Groups
    # Of a point's first array. More axes are those of a batch, or of a solver's memory.
    rank: int

    @staticmethod
    def of(structure: Any, factors: Sequence[Manifold], x: Tree) -> "Grouping":
        """For points with the dtypes of `x`."""
        parts = list(map(jax.tree.leaves, structure.flatten_up_to(x)))
        dtypes = [tuple(array.dtype for array in part) for part in parts]
        return Grouping(structure, like_groups(factors, dtypes), _rank(x))

    def stacked(self, values: Tree) -> "Stacks":
        parts, axis = self.structure.flatten_up_to(values), _rank(values) - self.rank

        def stack(group: tuple[int, ...]) -> Tree:
            members = [parts[index] for index in group]
            return (
                jax.tree.map(lambda *a: jnp.stack(a, axis), *members) if group[1:] else members[0]
            )

        return Stacks(tuple(map(stack, self.groups)), self)


class Stacks(Struct):
    """A point, a tangent or the like, with one part for each group."""

    parts: tuple[Tree, ...]
    grouping: Grouping = static()

    def unstacked(self) -> Tree:
        groups = self.grouping.groups
        axis = _rank(self.parts) - self.grouping.rank - (len(groups[0]) > 1)
        return unstacked(self.grouping.structure, groups, self.parts, axis)


def without_stacks(values: Tree) -> Tree:
    """`values`, with every `Stacks` within it in the caller's form."""
    return jax.tree.map(
        lambda node: node.unstacked() if _is_stacks(node) else node, values, is_leaf=_is_stacks
    )


def with_stacks_of(model: Tree, values: Tree) -> Tree:
    """The inverse of `without_stacks`, for `values` that had the form of `model`."""

    def restacked(node: Any, part: Tree) -> Tree:
        return node.grouping.stacked(part) if _is_stacks(node) else part

    return jax.tree.map(restacked, model, values, is_leaf=_is_stacks)


def _is_stacks(node: Any) -> bool:
    return isinstance(node, Stacks)


def _rank(values: Tree) -> int:
    return jax.tree.leaves(values)[0].ndim
