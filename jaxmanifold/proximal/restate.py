"""Restating a problem's functions for points that are stored in another form."""

import dataclasses
from typing import Any

import jax

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import FUNCTIONS, Function, Problem, conform
from jaxmanifold.regularizers.base import real_like


@dataclasses.dataclass(frozen=True)
class Form:
    """A linear isometry from the caller's points to a solver's. This one changes nothing."""

    def pack(self, x: Tree) -> Any:
        return x

    def unpack(self, packed: Any) -> Tree:
        return packed

    def adapt(self, function: Function, points: int) -> Function:
        """`function`, with its first `points` arguments packed."""
        return _Adapted(self, function, points)

    def functions_of(self, problem: Problem) -> dict[str, Any]:
        return {
            name: _Adapted(self, function, 2 if name in ("hessian", "preconditioner") else 1, name)
            for name in FUNCTIONS
            if (function := getattr(problem, name)) is not None
        }


@dataclasses.dataclass(frozen=True)
class _Adapted:
    form: Form
    function: Function
    points: int
    name: str | None = None  # in `Problem`

    def __call__(self, *arguments: Any) -> Any:
        points = [self.form.unpack(packed) for packed in arguments[: self.points]]
        output = self.function(*points, *arguments[self.points :])
        if self.name in (None, "cost"):
            return output
        if self.name == "hessian_diagonal":
            return self.form.pack(jax.tree.map(real_like, output, points[0]))
        return self.form.pack(conform(str(self.name), output, points[0]))
