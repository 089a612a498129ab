"""Many solves in one compiled program: a batch of independent ones, or a warm-started path."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state, take_current_trace
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.driver import inputs
from jaxmanifold.driver.cores import core_count, map_over_cores
from jaxmanifold.driver.progress import check_available, show_members
from jaxmanifold.driver.run import Stop
from jaxmanifold.driver.solve import MAX_STEPS, checked_start, solve
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import Struct, hashable, replace, static
from jaxmanifold.result import Result
from jaxmanifold.solvers.base import Solver

MakeProblem = Callable[[Any], Problem]
_MAX_UPDATES = 50
# Members differ in their steps, and with several blocks each the cores finish together.
# Each block also costs a little to start and to join.
_BLOCKS_PER_CORE, _MAX_BLOCKS = 4, 32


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
            The function is compared by identity: a new lambda compiles again.
        data: An array, or a pytree of arrays.
        batch_size: How many members a device advances together, which bounds the working memory.
            By default all of them on accelerators. On CPU one at a time is fastest, and a plain
            call gives one to each core.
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
    job = _Job.of(make_problem, data, solver, tol, max_steps, stop, history, progress)
    members = _checked_members({"data": data, "x0": x0, "key": key})
    devices = tuple(_devices_of((job, members)) if devices is None else devices)
    if batch_size is not None:
        batch_size = checks.size("batch_size", batch_size)
    elif (devices[0].platform if devices else jax.default_backend()) == "cpu":
        plain = not (_under_jax() or jax.config.values["jax_disable_jit"])
        # A program on several devices waits for all of them, so two at once could hang.
        if plain and len(devices) == jax.device_count("cpu") == 1 and core_count() > 1:
            return _solve_on_cores(job, members)
        batch_size = 1
    return _solve_many(job, members, batch_size, devices if len(devices) > 1 else ())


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
    job = _Job.of(make_problem, data, solver, tol, max_steps, stop, history, progress)
    start = None if x0 is None else checks.as_arrays("x0", x0)
    return _solve_path(job, _checked_members({"data": data})["data"], start, key)


class _Job(Struct):
    """What the members share."""

    problem: Problem | None
    make_problem: MakeProblem | None = static()
    solver: Solver[Any] | None
    tol: Any
    max_steps: Any
    stop: Stop | None = static()
    history: int = static()
    progress: bool = static()

    @staticmethod
    def of(source: Any, data: Any, solver: Any, tol: Any, max_steps: Any, *options: Any) -> "_Job":
        stop, history, progress = options
        shared = isinstance(source, Problem)
        if not (shared or callable(source)):
            raise TypeError(
                f"The first argument must be a Problem or a function that makes one, "
                f"got {type(source).__name__}."
            )
        if shared != (data is None):
            raise ValueError(
                "A function needs data to be called with, and a Problem takes none. "
                "For several starts of one problem, pass x0= or key=."
            )
        inputs.check_solver_type(solver)
        check_available(progress)
        widest = jnp.result_type(float)
        request = inputs.checked_request(tol, max_steps, widest)
        return _Job(
            source if shared else None,
            None if shared else hashable(source),
            inputs.cast_parameters(solver, widest),
            None if tol is None else request.tolerance.absolute,
            request.max_steps,
            hashable(stop),
            checks.size("history", history, minimum=0),
            progress,
        )

    def instance(self, datum: Any) -> Problem:
        problem = self.problem if self.make_problem is None else self.make_problem(datum)
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a Problem, got {type(problem).__name__}.")
        return problem

    def solve(self, data: Any = None, x0: Any = None, key: Array | None = None) -> Result:
        options: dict[str, Any] = {"tol": self.tol, "max_steps": self.max_steps, "stop": self.stop}
        return solve(self.instance(data), x0, self.solver, key=key, history=self.history, **options)


def _checked_members(mapped: dict[str, Any]) -> dict[str, Any]:
    if isinstance(data := mapped["data"], list) and any(hasattr(item, "shape") for item in data):
        # It could mean one member for each array, or arrays that are mapped side by side.
        if any(map(np.ndim, data)):
            raise TypeError(
                "data is a list of arrays. Stack them to make each a member, or pass a tuple to "
                "map them all on axis 0."
            )
        mapped = {**mapped, "data": jnp.asarray(data)}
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
    # The values do not tell, since a function can close over what is traced.
    trace = get_opaque_trace_state()
    with take_current_trace():
        transformed = trace != get_opaque_trace_state()
    return transformed or not jax.sharding.get_abstract_mesh().empty


def _devices_of(values: Tree) -> Sequence[Any]:
    if _under_jax():
        return ()
    arrays = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    for array in arrays:
        if array.committed:
            mesh = getattr(array.sharding, "mesh", None)
            return list(array.devices() if mesh is None else mesh.devices.flat)
    return jax.local_devices() if jax.config.values["jax_default_device"] is None else ()


@functools.partial(jax.jit, static_argnames=("batch_size", "devices"))
def _solve_many(
    job: _Job, members: dict[str, Any], batch_size: int | None, devices: tuple[Any, ...]
) -> Result:
    total = len(jax.tree.leaves(members)[0])
    shards = max(len(devices), 1)
    per_device = -(-total // shards)
    chunks = -(-per_device // min(batch_size or per_device, per_device))
    # Even chunks, filled up with copies of the last member, all share one compiled solve.
    width = -(-per_device // chunks)
    positions = np.arange(shards * chunks * width)

    def solve_chunk(job: _Job, chunk: dict[str, Any]) -> Result:
        if width > 1:
            return jax.vmap(lambda member: job.solve(**member))(chunk)
        result = job.solve(**jax.tree.map(lambda leaf: leaf[0], chunk))
        return jax.tree.map(lambda leaf: leaf[None], result)

    def solve_shard(job: _Job, members: dict[str, Any], genuine: Array) -> Result:
        def advance(unshown: Array, item: tuple[Any, ...]) -> tuple[Array, Result]:
            index, chunk, genuine = item
            results = solve_chunk(job, chunk)
            return _report(job, total, index, chunks, unshown + genuine.sum(), results), results

        items = jax.tree.map(lambda a: a.reshape(chunks, width, *a.shape[1:]), (members, genuine))
        results = lax.scan(advance, jnp.asarray(0, int), (jnp.arange(chunks), *items))[1]
        return jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:]), results)

    if positions.size > total:
        members = jax.tree.map(lambda leaf: leaf[np.minimum(positions, total - 1)], members)
    run: Callable[..., Result] = solve_shard
    if devices:
        mesh, split = Mesh(np.array(devices), ("members",)), PartitionSpec("members")
        specs = (PartitionSpec(), split, split)
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:total], run(job, members, positions < total))


def _solve_on_cores(job: _Job, members: dict[str, Any]) -> Result:
    total = len(jax.tree.leaves(members)[0])
    cores = core_count()
    size = -(-total // max(cores, min(_BLOCKS_PER_CORE * cores, _MAX_BLOCKS)))
    blocks = [first + np.arange(size) for first in range(0, total, size)]
    parts: list[Result] = []
    for part in map_over_cores(_solve_block, (replace(job, progress=False), members), blocks):
        if job.progress:
            show_members(total, min(size, total - size * len(parts)), part)
        parts.append(part)
    return _joined(parts, total)


@functools.partial(jax.jit, static_argnames="total")
def _joined(parts: list[Result], total: int) -> Result:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:total], *parts)


@jax.jit
def _solve_block(job: _Job, members: dict[str, Any], positions: Array) -> Result:
    last = len(jax.tree.leaves(members)[0]) - 1

    def solve_member(position: Array) -> Result:
        # Copies of the last member fill up the last block, and take no steps.
        own = replace(job, max_steps=jnp.where(position <= last, job.max_steps, 0))
        return own.solve(**jax.tree.map(lambda leaf: leaf[jnp.minimum(position, last)], members))

    return lax.map(solve_member, positions)


@jax.jit
def _solve_path(job: _Job, data: Any, x0: Any, key: Array | None) -> Result:
    total = len(jax.tree.leaves(data)[0])
    first = job.instance(jax.tree.map(lambda leaf: leaf[0], data))

    def advance(carry: tuple[Tree, Array], item: tuple[Array, Any]) -> tuple[Any, Result]:
        (x, unshown), (index, datum) = carry, item
        result = job.solve(datum, x)
        # A member that ran off or failed is no start for the next.
        x = tree.where(result.converged, lax.stop_gradient(result.x), x)
        return (x, _report(job, total, index, total, unshown + 1, result)), result

    start = checked_start(first, x0, key, inputs.working_dtype(first, x0))
    return lax.scan(advance, (start, jnp.asarray(0, int)), (jnp.arange(total), data))[1]


def _report(
    job: _Job, total: int, index: Array, rounds: int, unshown: Array, results: Result
) -> Array:
    """Update the bar in a few of the rounds, and return the members that it has yet to count."""
    if not job.progress:
        return unshown
    due = (rounds - 1 - index) % -(-rounds // _MAX_UPDATES) == 0
    lax.cond(due & (unshown > 0), lambda: show_members(total, unshown, results), lambda: None)
    return jnp.where(due, 0, unshown)
