"""`Result.state`: a core that any release can resume, and a remainder that this one can."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.loop.run import Memory
from jaxmanifold.manifolds.stacking import with_stacks_of, without_stacks
from jaxmanifold.pytree import Struct, static
from jaxmanifold.runs import storage
from jaxmanifold.runs.migration import with_later_zeros
from jaxmanifold.solvers.base import Solver


class RunState(Struct):
    x: Tree  # as the caller sees it
    duals: Tree  # a subgradient of the regularizer at x, or None
    steps: Any
    solver: Solver[Any]
    is_default: bool = static()
    remainder: Memory | Mapping[str, Any] | None  # by name, if it was stored
    multipliers: Any = None  # the duals of a split problem, one array for each block

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Named arrays, for `numpy.savez` or Orbax, that `solve` takes as its `state`."""
        core = {"x": self.x, "duals": self.duals, "steps": self.steps}
        core["multipliers"] = self.multipliers
        remainder = without_stacks(self.remainder)
        return storage.stored({**core, "remainder": remainder}, self.solver, self.is_default)

    @staticmethod
    def from_arrays(arrays: Mapping[str, Any], like: Tree) -> "RunState":
        """`like` describes a point of the problem."""
        solver, is_default, arrays = storage.opened(arrays, like)
        x = storage.point(arrays, "x", like)
        has_duals = any(name.split(".")[0] == "duals" for name in arrays)
        duals = storage.point(arrays, "duals", like) if has_duals else None
        remainder = {name: arrays[name] for name in arrays if name.startswith("remainder")}
        names = (f"multipliers.{index}" for index in itertools.count())
        multipliers = tuple(map(arrays.get, itertools.takewhile(arrays.__contains__, names)))
        steps = np.int32(arrays["steps"])
        return RunState(x, duals, steps, solver, is_default, remainder, multipliers or None)

    def memory(self, like: Memory) -> Memory | None:
        """The remainder, if it has the form of `like`."""
        found: Any = self.remainder
        if stored := isinstance(found, Mapping):
            form = jax.eval_shape(without_stacks, like)
        else:
            form, found = like, storage.named({"remainder": found})
        expected = storage.named({"remainder": form})
        if _layout(found := with_later_zeros(found, expected)) == _layout(expected):
            memory = jax.tree.unflatten(jax.tree.structure(form), map(found.get, expected))
            return with_stacks_of(like, memory) if stored else memory
        warnings.warn(
            f"This state was made by another version of {type(self.solver).__name__}, or with "
            f"other options or terms. The solver starts afresh from the state's point.",
            stacklevel=4,
        )
        return None

    def __repr__(self) -> str:
        return f"<state of {type(self.solver).__name__}>"


def _layout(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
