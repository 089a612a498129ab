"""Results, estimators and arrays, checked and turned into plain arrays."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmanifold import checks
from jaxmanifold.pytree import replace
from jaxmanifold.result import Result, Status


def real(x: np.ndarray, label: str) -> tuple[np.ndarray, str]:
    return (np.abs(x), f"|{label}|") if np.iscomplexobj(x) else (x.astype(float), label)


def failures(sources: Sequence[Any]) -> str:
    """Such as "(MAX_STEPS)", or nothing if every result among `sources` converged."""
    statuses = [Status(int(source.status)) for source in sources if isinstance(source, Result)]
    names = [status.name for status in statuses if status != Status.CONVERGED]
    share = f"{len(names)} of {len(sources)}: " if len(sources) > 1 else ""
    return f"({share}{', '.join(sorted(set(names)))})" if names else ""


def _members(name: str, result: Any) -> list[Result]:
    """Each solve of a result of any batch shape, in NumPy arrays."""
    if not isinstance(result, Result):
        raise TypeError(f"{name} must be a Result, got {type(result).__name__}.")
    if checks.is_traced(result.status):
        raise TypeError(f"{name} is traced. Plot it outside jit, vmap and grad.")
    batch = jax.tree.map(np.asarray, replace(result, state=None))
    return [jax.tree.map(operator.itemgetter(i), batch) for i in np.ndindex(batch.status.shape)]


def labelled_runs(results: Any) -> dict[Any, list[Any]]:
    if isinstance(results, Result):
        results = _members("results", results)
    if isinstance(results, list | tuple):
        results = {"": results[0]} if len(results) == 1 else dict(enumerate(results))
    if not isinstance(results, Mapping):
        kind = type(results).__name__
        raise TypeError(f"results must be a Result, or a list or dictionary of them; got {kind}.")
    groups = {label: _members("Each of results", result) for label, result in results.items()}
    if not groups:
        raise ValueError("results is empty.")
    if any(run.history is None for runs in groups.values() for run in runs):
        raise ValueError("A result has no history to draw. Solve with history=100, say.")
    return groups


def path_members(results: Any) -> tuple[list[Any], np.ndarray]:
    """Each solution as it was given, and all of them as weights by features by components."""
    if isinstance(results, Result) and np.ndim(results.status) == 1:
        results = _members("results", results)
    elif not (isinstance(results, list | tuple) or getattr(results, "ndim", 0) > 1):
        raise TypeError(
            "results must hold one solution for each weight: a result of solve_path, or a list."
        )
    solutions = [columns(f"results[{i}]", member) for i, member in enumerate(results)]
    if len(solutions) < 2:
        raise ValueError(f"A path needs at least two solutions, got {len(solutions)}.")
    if len(shapes := {x.shape for x in solutions}) > 1:
        raise ValueError(f"The solutions must have one shape, but have {sorted(shapes)}.")
    return list(results), np.stack(solutions)


def columns(name: str, source: Any) -> np.ndarray:
    """Features by components."""
    if isinstance(source, Result):
        if np.ndim(source.status):
            raise ValueError(f"{name} is a batch. Pass one member: result.best() or result.x[i].")
        if not hasattr(source.x, "shape"):
            raise TypeError(f"{name}.x is a {type(source.x).__name__}. Pass one array from it.")
        x = array(f"{name}.x", source.x)
    elif hasattr(source, "components_"):
        x = array(f"{name}.components_", source.components_).T
    elif hasattr(source, "fit"):
        raise ValueError(f"{name} has no components_. Fit it; of a Pipeline, pass one step.")
    else:
        x = array(name, source)
        x = x.T if x.ndim == 2 and x.shape[0] < x.shape[1] else x
    if x.ndim not in (1, 2) or not x.size:
        raise ValueError(f"{name} must be a vector or a matrix, got shape {x.shape}.")
    return x.reshape(len(x), -1)


def array(name: str, value: Any) -> np.ndarray:
    if checks.is_traced(values := checks.as_array(name, value)):
        raise TypeError(f"{name} is traced. Plot it outside jit, vmap and grad.")
    checks.finite(name, values)
    return np.asarray(values)


def vector(name: str, value: Any, length: int, each: str) -> np.ndarray:
    values = array(name, checks.Range(scalar=False).check(name, value))
    if values.shape != (length,):
        raise ValueError(
            f"{name} needs one number for each {each}, {length} in all; got shape {values.shape}."
        )
    return values


def feature_names(names: Any, source: Any, count: int) -> list[str]:
    if names is None:
        names = getattr(source, "feature_names_in_", range(count))
        if hasattr(source, "columns"):  # a data frame, either way round
            names = source.index if len(source.index) == count else source.columns
    if np.shape(names) != (count,):
        raise ValueError(f"feature_names needs {count} names, got shape {np.shape(names)}.")
    return [str(name) for name in names]
