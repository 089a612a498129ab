"""A run's state as named NumPy arrays, and back. Users keep these, so all releases must open them.

The core never changes: the header, `x`, `steps`, and any `duals` or `multipliers`. The names under
`remainder` are the paths of private fields. If those differ, or the versions in the header do, a
run goes on from the core. So a solver may change its state freely, and need only raise its
`_version` when a field keeps its name and changes its meaning.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.runs.migration import from_format_1
from jaxmanifold.solvers.base import Solver

FORMAT = 2
_LOOP_VERSION = 1  # of the fields that the loop itself keeps in the remainder
_HEADER = "jaxmanifold"


def named(values: Tree) -> dict[str, Any]:
    """The leaves by their paths. Escaping keeps the key "a.b" apart from "b" within "a"."""

    def part(key: Any) -> str:
        return jax.tree_util.keystr((key,), simple=True).replace("%", "%25").replace(".", "%2E")

    return {".".join(map(part, path)): leaf for path, leaf in jax.tree.leaves_with_path(values)}


def stored(values: Tree, solver: Solver[Any], is_default: bool) -> dict[str, np.ndarray]:
    header = {
        "format": FORMAT,
        "solver": type(solver).__name__,
        "options": {name: _gathered(value).tolist() for name, value in vars(solver).items()},
        "default": is_default,
        "versions": [_LOOP_VERSION, solver._version],
    }
    # Bytes, since not every array store takes strings.
    arrays = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}
    return arrays | {name: _gathered(leaf) for name, leaf in named(values).items()}


def _gathered(value: Any) -> np.ndarray:
    """If several processes share the array, all of them must call this."""
    whole = getattr(value, "is_fully_addressable", True)
    return np.asarray(value if whole else process_allgather(value, tiled=True))


def opened(given: Mapping[str, Any], like: Tree) -> tuple[Solver[Any], bool, dict[str, np.ndarray]]:
    """The solver, whether it was the default, and the arrays as this format names them."""
    header, arrays = _header(given), {name: np.asarray(given[name]) for name in given}
    if header["format"] == 1:
        paths = (path for path, _ in jax.tree.leaves_with_path(like))
        header, arrays = from_format_1(header, arrays, dict(zip(named(like), paths, strict=True)))
    if (steps := arrays.get("steps")) is None:
        raise ValueError("The stored state has no 'steps': it is incomplete.")
    if steps.ndim:
        raise ValueError(
            f"The stored state holds a batch of runs, of shape {steps.shape}. Store member i "
            f"as jax.tree.map(lambda leaf: leaf[i], results.state).to_arrays()."
        )
    if steps.dtype.kind not in "iu" or not 0 <= steps < 2**31:
        raise ValueError(f"The stored state is damaged: its 'steps' is {steps}.")
    kinds = [kind for kind in _subclasses(Solver) if kind.__name__ == header["solver"]]
    if not kinds:
        raise ValueError(
            f"This state belongs to the solver {header['solver']}; import its class first."
        )
    try:
        solver = kinds[0](**header["options"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"The stored state's header is damaged: {error}") from None
    has_remainder = any(name.startswith("remainder") for name in arrays)
    if has_remainder and header.get("versions") != [_LOOP_VERSION, solver._version]:
        arrays["remainder of another version"] = steps
    return solver, header.get("default") is True, arrays


def point(arrays: Mapping[str, np.ndarray], name: str, like: Tree) -> Tree:
    """The point, or its duals, in the structure of `like`."""
    expected = named({name: like})
    for path, model in expected.items():
        if path not in arrays:
            raise ValueError(
                f"The stored state has no {path!r}: it is incomplete, or was made for another "
                f"kind of problem."
            )
        if (array := arrays[path]).shape != model.shape or array.dtype.kind not in "fc":
            raise ValueError(
                f"The stored state does not fit this problem: its {path!r} is {array.dtype} of "
                f"shape {array.shape}, and must be floating-point of shape {model.shape}."
            )
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[path] for path in expected])


def _header(arrays: Mapping[str, Any]) -> dict[str, Any]:
    if _HEADER not in arrays:
        raise ValueError("state is not a mapping made by result.state.to_arrays().")
    try:
        header = json.loads(np.asarray(arrays[_HEADER]).tobytes())
        later = header["format"] > FORMAT
        if not (
            later or (isinstance(header["solver"], str) and isinstance(header["options"], dict))
        ):
            raise TypeError("it names no solver with options")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The stored state's header is damaged: {error!r}.") from None
    if later:
        raise ValueError("This state was stored by a later release; upgrade jaxmanifold.")
    return header


def _subclasses(base: Any) -> Iterator[Any]:
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)
