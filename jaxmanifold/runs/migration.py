"""Reading the stored states of earlier releases."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from jaxmanifold.loop.termination import Review
from jaxmanifold.solvers.parts.backtracking import Search

Arrays = dict[str, np.ndarray]

_RENAMED = {
    "run.steps": "steps",
    "run.": "remainder.",
    ".sample.": ".evaluation.",
    "solver_state.squares": "solver_state.metric",
    "solver_state.age": "solver_state.metric.age",
}
_DEFAULTS = {"GramGBB": "GBB", "RestartedProxGradient": "RestartedProxGradient"}
_LATER_ZEROS = (
    "remainder.review.flat_steps",
    "remainder.review.crawl",
    "remainder.solver_state.crawled",
    "remainder.solver_state.metric.log_lengths",
)


def from_format_1(header: Any, old: Arrays, point_paths: dict[str, Any]) -> tuple[Any, Arrays]:
    """Format 1 held the private state under "run", and did not escape the dots in a key."""
    unescaped = {
        name: keystr(path, simple=True, separator=".") for name, path in point_paths.items()
    }
    if len(set(unescaped.values())) < len(unescaped):
        raise ValueError(
            "This state was stored in format 1, which gave two of the point's leaves one name and "
            "kept only one of them. Start from x0 instead."
        )
    # On frames the composite default kept transposes.
    x, kept = old.get("x", np.empty(0)), old.get("run.report.sample.x", np.empty(0))
    turned = np.array_equal(x.T, kept) and not np.array_equal(x, kept)

    arrays: Arrays = {}
    for name, array in old.items():
        if name.startswith(("run.solver.", "run.monitor.stalled", "run.monitor.reach")):
            continue
        if name.startswith("run."):
            array = array.T if turned and not name.endswith("multiplier") else array
            for before, after in _RENAMED.items():
                name = name.replace(before, after, 1)
            for new, plain in unescaped.items():
                if new and name.endswith(f".{plain}"):
                    name = name.removesuffix(plain) + new
        arrays[name] = array
    arrays |= {
        f"x.{new}": old[f"x.{plain}"] for new, plain in unescaped.items() if f"x.{plain}" in old
    }
    solver = header["solver"]
    if "run.report.value" in old:
        with jax.ensure_compile_time_eval():
            arrays |= _later_fields(solver, old)
    changes = {"solver": _DEFAULTS.get(solver, solver), "default": solver in _DEFAULTS}
    return {**header, **changes, "versions": [1, 1]}, arrays


def with_later_zeros(found: Mapping[str, Any], expected: Mapping[str, Any]) -> dict[str, Any]:
    """A stored remainder, with the `expected` arrays that came after it, and start at 0."""
    later = (name for name in _LATER_ZEROS if name in expected)
    return {name: np.zeros(expected[name].shape, expected[name].dtype) for name in later} | {
        **found
    }


def _later_fields(solver: str, old: Arrays) -> Arrays:
    """What format 1 lacked, as it is at a start."""
    own: dict[str, Any] = {}
    if solver == "RestartedProxGradient":
        own = {"lagging": np.zeros_like(old["run.report.value"])}
    elif solver == "GramGBB" and "run.solver_state.length" in old:
        own = {"search": Search.unbegun(old["run.solver_state.length"])}
    review = Review.start(0, np.ones_like(old["run.report.value"]))
    leaves = jax.tree.leaves_with_path({"remainder": {"review": review, "solver_state": own}})
    return {keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}
