"""Many solves in one compiled program: a batch of independent ones, or a warm-started path."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.api import inputs
from jaxmanifold.api.call import Stop, entered, entry_settings
from jaxmanifold.api.functions import detached
from jaxmanifold.api.phases import Call
from jaxmanifold.api.solve import MAX_STEPS
from jaxmanifold.api.sweep import Sweep, first_of, swept
from jaxmanifold.api.turns import filling_width
from jaxmanifold.backend import control
from jaxmanifold.backend.cores import core_count
from jaxmanifold.backend.tracing import Traced, as_written, traced
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import replace
from jaxmanifold.result import Result
from jaxmanifold.runs.progress import check_available
from jaxmanifold.solvers.base import Solver

MakeProblem = Callable[[Any], Problem]


@entry_settings()
def solve_many(
    make_problem: MakeProblem | Problem,
    data: Any = None,
    x0: Any = None,
    solver: Solver[Any] | None = None,
    *,
    key: Array | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = MAX_STEPS,
    stop: Stop | None = None,
    history: int = 0,
    progress: bool = False,
) -> Result:
    """Solve independent instances. Each gets the answer that `solve` gives it alone.

    `data`, `x0` and `key` are mapped on axis 0, and every field of the result gains that axis.
    Other arguments are as for `solve`, and shared.

    Args:
        make_problem: `make_problem(one_slice_of_data)`, or a `Problem` that all members share.
        data: An array, or a pytree of arrays.
        batch_size: How many members a device advances together, which bounds the working memory.
            Members take turns in that batch until they finish. On an accelerator the default is
            as many as keep it busy. On CPU one at a time is fastest, and a plain call gives one
            to each core.
        devices: The devices to divide the members among. By default those that the inputs are
            placed on; all local ones if the inputs are not placed; one under a transformation
            or `jax.set_mesh`.

    Examples:
        The best of eight random starts:

        >>> keys = jax.random.split(jax.random.key(0), 8)
        >>> results = jm.solve_many(jm.problems.compressed_modes(128, 4, 0.1), key=keys)
        >>> print(results.x.shape, results.best().x.shape)
        (8, 128, 4) (128, 4)
    """
    shared = _shared(make_problem, data, solver, tol, max_steps, progress)
    members = _checked_members({"data": data, "x0": x0, "key": key})
    devices = tuple(_devices_of((shared, members)) if devices is None else devices)
    on_cores = False
    if batch_size is not None:
        batch_size = checks.size("batch_size", batch_size)
    elif (devices[0].platform if devices else jax.default_backend()) == "cpu":
        plain = not (_under_jax() or jax.config.values["jax_disable_jit"])
        # A program on several devices waits for all of them, so two at once could hang.
        on_cores = plain and len(devices) == jax.device_count("cpu") == 1 and core_count() > 1
        batch_size = 1
    enter = _entry(make_problem, shared, members, stop, history)
    devices = devices if len(devices) > 1 else ()
    sweep = Sweep(enter, shared, members, batch_size, devices, False, progress)
    if batch_size is None:
        first = jax.eval_shape(lambda: (sweep.first_call(), first_of(members)))
        sweep = replace(sweep, batch_size=filling_width(*first))
    return swept(detached(sweep), on_cores)


@entry_settings()
def solve_path(
    make_problem: MakeProblem,
    data: Any,
    x0: Any = None,
    solver: Solver[Any] | None = None,
    *,
    key: Array | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = MAX_STEPS,
    stop: Stop | None = None,
    history: int = 0,
    progress: bool = False,
) -> Result:
    """Solve `make_problem(data[i])` in order, each from the solution before it.

    `x0` and `key` choose the first start, as in `solve`. Every field of the result gains a leading
    axis. With a sparsity weight as `data`, go from small to large: entries seldom return once they
    are zero, so a path can end in other local minima than separate solves do.

    Examples:
        >>> def modes(weight):
        ...     return jm.problems.compressed_modes(128, 4, weight)
        >>> print(jm.solve_path(modes, np.array([0.05, 0.1, 0.2])).converged)
        [ True  True  True]
    """
    shared = _shared(make_problem, data, solver, tol, max_steps, progress)
    if key is not None:
        checks.random_key(key)
    shared |= {"x0": None if x0 is None else checks.as_arrays("x0", x0), "key": key}
    members = _checked_members({"data": data})
    enter = _entry(make_problem, shared, members, stop, history)
    return swept(detached(Sweep(enter, shared, members, 1, (), True, progress)), on_cores=False)


def _shared(
    source: Any, data: Any, solver: Any, tol: Any, max_steps: Any, progress: bool
) -> dict[str, Any]:
    """The arguments of `solve` that all members share, but for functions and sizes."""
    is_problem = isinstance(source, Problem)
    if not (is_problem or callable(source)):
        raise TypeError(
            f"The first argument must be a Problem or a function that makes one, "
            f"got {type(source).__name__}."
        )
    if is_problem != (data is None):
        raise ValueError(
            "A function needs data to be called with, and a Problem takes none. "
            "For several starts of one problem, pass x0= or key=."
        )
    inputs.check_solver_type(solver)
    check_available(progress)
    widest = jnp.result_type(float)
    tolerance, budget = inputs.checked_request(tol, max_steps, widest)
    return {
        # The leaves alone, since the problem's functions would be compared by identity.
        "leaves": jax.tree.leaves(source) if is_problem else None,
        "solver": inputs.cast_parameters(solver, widest),
        "tol": None if tol is None else tolerance.absolute,
        "max_steps": budget,
    }


def _entry(source: Any, shared: Any, members: Any, stop: Stop | None, history: int) -> Traced:
    """The function from the shared arguments and one member to its `Call`, traced afresh."""
    reusable = True

    def enter(shared: dict[str, Any], member: dict[str, Any]) -> Call:
        nonlocal reusable
        given = {"x0": None, "key": None, **shared, **member}
        leaves, datum = given.pop("leaves"), given.pop("data", None)
        structure: Any = jax.tree.structure(source)
        problem = source(datum) if leaves is None else structure.unflatten(leaves)
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a Problem, got {type(problem).__name__}.")
        call = entered(problem, **given, state=None, stop=stop, history=history, progress=False)
        reusable = call.reusable
        return call

    entry = traced(enter, shared, jax.eval_shape(first_of, members))
    return entry if reusable else as_written(enter, None)


def _checked_members(mapped: dict[str, Any]) -> dict[str, Any]:
    if isinstance(data := mapped["data"], list) and any(hasattr(item, "shape") for item in data):
        # It could mean one member for each array, or arrays that are mapped side by side.
        if any(map(np.ndim, data)):
            raise TypeError(
                "data is a list of arrays. Stack them to make each a member, or pass a tuple to "
                "map them all on axis 0."
            )
        mapped = {**mapped, "data": checks.as_array("data", data)}
    members = {
        name: checks.as_arrays(name, value) for name, value in mapped.items() if value is not None
    }
    lengths = {
        name + jax.tree_util.keystr(path): len(leaf) if np.ndim(leaf) else None
        for name, value in members.items()
        for path, leaf in jax.tree.leaves_with_path(value)
    }
    if not lengths:
        raise ValueError("There is nothing to map over: pass data, x0 or key with a leading axis.")
    if len(set(lengths.values())) > 1 or not all(lengths.values()):
        found = ", ".join(f"{name} has {length or 'none'}" for name, length in lengths.items())
        raise ValueError(
            f"data, x0 and key are mapped on axis 0, so they need one positive length there, but "
            f"{found}. Split a key with jax.random.split; share a start by Problem(start=...)."
        )
    return members


def _under_jax() -> bool:
    """Whether a transformation or a mesh decides how the call runs."""
    return control.is_transformed() or not jax.sharding.get_abstract_mesh().empty


def _devices_of(values: Tree) -> Sequence[Any]:
    if _under_jax():
        return ()
    arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    for array in arrays:
        if array.committed:
            mesh = getattr(array.sharding, "mesh", None)
            return list(array.devices() if mesh is None else mesh.devices.flat)
    return jax.local_devices() if jax.config.values["jax_default_device"] is None else ()
