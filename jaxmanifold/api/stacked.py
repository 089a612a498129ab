"""An objective on a `Product`, restated with its like factors stacked into powers.

Every operation of a solver is written out once for each leaf of the point. Over the stacks, only
the caller's own functions still are.
"""

from typing import Any

import jax

from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.product import Power, Product
from jaxmanifold.manifolds.stacking import Grouping, Stacks
from jaxmanifold.objective import Objective
from jaxmanifold.placement import placed
from jaxmanifold.pytree import replace
from jaxmanifold.split import Blocks, Split


def stacked_form(objective: Objective[Any], x: Tree) -> tuple[Objective[Any], Operator, Operator]:
    """The objective, and the ways to its points and back."""
    factors, structure, *_ = placed(objective.manifold, None)
    grouping = Grouping.of(structure, factors, x)
    if len(grouping.groups) == len(factors):
        return objective, lambda y: y, lambda y: y

    def power(group: tuple[int, ...]) -> Manifold:
        return Power(factors[group[0]], len(group)) if group[1:] else factors[group[0]]

    manifold = Product(Stacks(tuple(map(power, grouping.groups)), grouping))
    stack, unstack = grouping.stacked, Stacks.unstacked
    restated = objective.restated(stack, unstack, manifold=manifold)
    if (split := objective.split) is not None:
        fields = {**vars(split), "outputs": lambda y: split.outputs(unstack(y))}
        fields["for_adjoint"] = split.for_adjoint and (lambda y: split.for_adjoint(unstack(y)))
        restated = replace(restated, split=_StackedSplit(**fields))
    # With `jit` it is traced once, however many places evaluate it.
    evaluation = jax.jit(restated.value_and_gradient)
    return replace(restated, value_and_gradient=evaluation), stack, unstack


class _StackedSplit(Split):
    def with_zeros(self, x: Stacks, z: Blocks) -> Stacks:
        return x.grouping.stacked(super().with_zeros(x.unstacked(), z))
