"""A term of a map."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.pytree import hashable, static
from jaxmanifold.regularizers.base import Regularizer


class Composed(Regularizer):
    """h(x) = `term(map(x, *args))`, with the problem's `args`.

    Args:
        term: A term such as `L1(1)` or `Box(0, 1)`, or a sum of them.
        map: Any smooth function that returns an array or a pytree of arrays. It reads the point as
            the cost does; inside the containers of a `Product`, the part at its own place.

    Examples:
        The median minimises a sum of absolute deviations:

        >>> deviations = jm.Composed(jm.L1(1.0), lambda x, data: data - x)
        >>> problem = jm.Problem(jm.Euclidean(), None, ([1, 2, 90],), regularizer=deviations)
        >>> print(f"{jm.solve(problem, 0.0).x:.3f}")
        2.000
    """

    term: Regularizer
    map: Callable[..., Any] = static()

    def __post_init__(self) -> None:
        parts = self.term._parts if isinstance(self.term, Regularizer) else (self.term,)
        if not all(isinstance(part, Regularizer) for part in parts):
            raise TypeError(
                f"Composed's first argument must be a term such as L1(0.1), got {self.term!r}."
            )
        if any(isinstance(part, Composed) for part in parts):
            raise TypeError("Composed cannot hold another Composed. Write the two maps as one.")
        if not callable(self.map):
            raise TypeError(
                f"Composed's map must be a function map(x, *args), got {type(self.map).__name__}. "
                f"For a matrix a, pass lambda x: a @ x."
            )
        self._set(map=hashable(self.map))

    def value(self, x: Any, *args: Any) -> Array:
        """`term(map(x, *args))`."""
        return tree.total(jax.tree.map(self.term.value, self.map(x, *args)))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        """A term of a map has no prox in closed form, so this raises `TypeError`."""
        raise TypeError("Composed has no prox in closed form. `solve` uses that of its term.")
