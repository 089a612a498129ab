"""A run's state as named NumPy arrays, and back.

Users keep these, so they must open in every later release. The names are the paths of the state's
fields: whoever changes a field raises FORMAT, and converts older arrays as they are read.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.solvers.base import Solver

FORMAT = 1
_HEADER = "jaxmanifold"

Stored = Mapping[str, Any]


def to_arrays(state: Any, solver: Solver[Any]) -> dict[str, np.ndarray]:
    options = {name: np.asarray(value).tolist() for name, value in vars(solver).items()}
    header = {"format": FORMAT, "solver": type(solver).__name__, "options": options}
    # Bytes, since not every array store takes strings.
    arrays = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for path, leaf in jax.tree.leaves_with_path(state):
        arrays[_name(path)] = np.asarray(leaf)
    return arrays


def stored_solver(stored: Stored) -> Solver[Any]:
    header = _header(stored)
    for kind in _subclasses(Solver):
        if kind.__name__ == header["solver"]:
            return kind(**header["options"])
    raise ValueError(
        f"This state belongs to the solver {header['solver']}; import its class before resuming."
    )


def stored_point(stored: Stored, like: Tree) -> Tree:
    """The state's point, in the structure of `like`."""
    return _fill(stored, like, "x", lambda array, model: array.shape == model.shape)


def from_arrays(stored: Stored, like: Any) -> Any:
    def fits(array: Any, model: Any) -> bool:
        return (array.shape, array.dtype) == (model.shape, model.dtype)

    return _fill(stored, like, "", fits)


def _fill(stored: Stored, like: Tree, prefix: str, fits: Callable[[Any, Any], bool]) -> Tree:
    def fetch(path: Any, model: Any) -> Any:
        name = ".".join(filter(None, (prefix, _name(path))))
        if name not in stored:
            raise ValueError(
                f"The stored state has no {name!r}: it is incomplete, or was made for another "
                f"kind of problem."
            )
        if not fits(array := np.asarray(stored[name]), model):
            raise ValueError(
                f"The stored state does not fit this problem: its {name!r} is {array.dtype} of "
                f"shape {array.shape}, and must be {model.dtype} of shape {model.shape}. Use the "
                f"problem, the solver and the jax_enable_x64 setting that made it."
            )
        return array

    return jax.tree.map_with_path(fetch, like)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _header(stored: Stored) -> dict[str, Any]:
    try:
        header = json.loads(np.asarray(stored[_HEADER]).tobytes())
    except (KeyError, ValueError):
        raise ValueError("state is not a mapping made by result.state.to_arrays().") from None
    if header["format"] > FORMAT:
        raise ValueError("This state was stored by a later release; upgrade jaxmanifold.")
    return header


def _subclasses(base: Any) -> Iterator[Any]:
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)
