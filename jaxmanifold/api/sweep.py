"""Running the members of a sweep: in turn, side by side, or on several cores or devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxmanifold.api import turns
from jaxmanifold.api.phases import (
    Call,
    Stage,
    begun,
    begun_or_continued,
    result_of,
    solved,
    waiting,
)
from jaxmanifold.backend import control
from jaxmanifold.backend.cores import core_count, map_over_cores
from jaxmanifold.backend.programs import compiled, program_for
from jaxmanifold.backend.tracing import Traced
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.pytree import Struct, replace, static
from jaxmanifold.result import Result
from jaxmanifold.runs.progress import figures_of, show_members
from jaxmanifold.solvers.base import RUNNING

_MAX_UPDATES = 50  # of the progress bar, since each stops the program for a host callback
# Members differ in their steps, and with several blocks each the cores finish together.
# Each block also costs a little to start and to join.
_BLOCKS_PER_CORE, _MAX_BLOCKS = 4, 32


class Sweep(Struct):
    enter: Traced  # from `shared` and one member to its `Call`
    shared: Any
    members: Any
    batch_size: int | None = static()
    devices: tuple[Any, ...] = static()
    chained: bool = static()  # each member starts from the last solution before it
    progress: bool = static()

    @property
    def total(self) -> int:
        return len(jax.tree.leaves(self.members)[0])

    def first_call(self) -> Call:
        return self.call_of(first_of(self.members))

    def call_of(self, member: Any) -> Call:
        return self.enter(self.shared, member)

    def members_at(self, positions: Any) -> Any:
        """Copies of the last member fill up the chunks."""
        if len(positions) == self.total:
            return self.members
        return jax.tree.map(lambda leaf: leaf[jnp.minimum(positions, self.total - 1)], self.members)

    def chunks(self, count: int) -> tuple[int, int]:
        """How many chunks each device takes in turn, and their width. Even ones share a program."""
        per_device = -(-count // max(len(self.devices), 1))
        chunks = -(-per_device // min(self.batch_size or per_device, per_device))
        return chunks, -(-per_device // chunks)

    def takes_turns(self, count: int) -> bool:
        """Whether a device has more members than it advances together, and those are several.

        A bar that is drawn from within the program needs the members to end in order.
        """
        return min(self.chunks(count)) > 1 and not self.progress

    def positions(self, count: int) -> np.ndarray:
        """Of `count` members, and of as many more as fill up the chunks."""
        return np.arange(max(len(self.devices), 1) * np.prod(self.chunks(count)), dtype=np.int32)


def first_of(members: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], members)


def swept(sweep: Sweep, on_cores: bool) -> Result:
    keep, total = sweep.enter.reusable, sweep.total
    if control.is_transformed():
        return compiled(_all_at_once, sweep, keep=keep)
    cores = core_count() if on_cores else 1
    wanted = max(cores, min(_BLOCKS_PER_CORE * cores, _MAX_BLOCKS)) if on_cores else 1
    size = -(-total // wanted)
    blocks = [first + sweep.positions(size) for first in range(0, total, size)]
    quiet = replace(sweep, progress=False)
    unbegun = compiled(_first_stages, quiet, blocks[0], keep=keep)
    items = [(block, unbegun, np.int32(0)) for block in blocks]
    program = program_for(_advance_all, quiet, *items[0], keep=keep)

    def finish(call: Callable[..., Any], item: tuple[Any, ...]) -> Stage:
        positions = np.asarray(item[0])

        def advance(before: Stage, work: Any) -> tuple[Stage, Any, Any]:
            stages, done = call((item[0], before, work))
            ended, earlier = (_ended(r) & (positions < total) for r in (stages, before))
            if sweep.progress and (fresh := np.flatnonzero(ended & ~earlier)).size:
                shown = (np.asarray(figure)[fresh] for figure in figures_of(result_of(stages)))
                show_members(total, fresh.size, *shown)
            return stages, done, ended | (positions >= total)

        return program.in_slices(advance, unbegun)

    if on_cores:
        parts = list(map_over_cores(program.jitted, (quiet,), items, finish))
    else:
        parts = [finish(lambda item: program(quiet, *item), items[0])]
    return result_of(_joined(parts, total))


def _ended(stages: Stage) -> np.ndarray:
    return np.asarray(stages.run.status) > RUNNING


@functools.partial(jax.jit, static_argnames="total")
def _joined(parts: list[Any], total: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:total], *parts)


def _first_stages(sweep: Sweep, positions: Array) -> Stage:
    if sweep.takes_turns(len(positions)):
        begin = functools.partial(turns.begun_all, sweep.call_of, sweep.chunks(len(positions))[1])
        return _on_devices(sweep, begin)(sweep.members_at(positions))

    def blank(positions: Array) -> Stage:
        shapes = jax.eval_shape(lambda: begun(sweep.first_call()))
        stages = jax.tree.map(lambda s: jnp.zeros((len(positions), *s.shape), s.dtype), shapes)
        return waiting(stages)

    return _on_devices(sweep, blank)(positions)


def _all_at_once(sweep: Sweep) -> Result:
    return _joined([_advance_all(sweep, sweep.positions(sweep.total), None, 0)[0]], sweep.total)


def _advance_all(
    sweep: Sweep, positions: Any, stages: Stage | None, work: Any
) -> tuple[Any, Array]:
    """The `stages` after about this much `work` on each device, and the work that was done.

    Without `stages`, the members' results, with derivatives.
    """
    chunks, width = sweep.chunks(len(positions))

    def advance_one(member: Any, stage: Stage | None, start: Tree, left: Array) -> Any:
        call = sweep.call_of(member)
        call = replace(call, start=replace(call.start, x=start)) if sweep.chained else call
        if stage is None:
            return solved(call)
        return begun_or_continued(call, stage, left)

    def advance_chunk(members: Any, stages: Stage | None, start: Tree, left: Array) -> Any:
        if width > 1:
            return jax.vmap(advance_one, (0, 0, None, None))(members, stages, start, left)
        member, stage = first_of((members, stages))
        alone = advance_one(member, stage, start, left)
        return jax.tree.map(lambda leaf: leaf[None], alone)

    def visit(carry: tuple[Tree, Array, Array], item: tuple[Any, ...]) -> tuple[Any, Any]:
        (start, left, unshown), (index, members, stages, genuine) = carry, item
        advance = functools.partial(advance_chunk, members, stages, start, left)
        if stages is None:
            ends = advance()
            unshown = _report(sweep, index, chunks, unshown + genuine.sum(dtype=jnp.int32), ends)
        else:
            due = (left > 0) & jnp.any(genuine & (stages.run.status <= RUNNING))
            ends = control.cond(due, advance, lambda: stages)
            left -= jnp.where(due, 1 + jnp.max(ends.run.work), 0)
        if sweep.chained:
            # A member that ran off or failed is no start for the next.
            result = ends if stages is None else result_of(ends)
            x = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf[0]), result.x)
            start = tree.where(result.converged[0], x, start)
        return (start, left, unshown), ends

    def advance_shard(*shard: Any) -> tuple[Any, Array]:
        items = jax.tree.map(lambda a: a.reshape(chunks, width, *a.shape[1:]), shard)
        start = sweep.first_call().start.x if sweep.chained else None
        carry = start, jnp.int32(work), jnp.int32(0)
        (_, left, _), ends = control.scan(visit, carry, (jnp.arange(chunks), *items))
        ends = jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:]), ends)
        return ends, (work - left)[None]

    def advance_in_turns(members: Any, stages: Stage | None, genuine: Array) -> tuple[Any, Array]:
        if stages is None:
            return turns.solved_all(sweep.call_of, width, members, genuine), jnp.zeros(1, jnp.int32)
        stages, left = turns.advanced(sweep.call_of, width, members, stages, genuine, work)
        return stages, (work - left)[None]

    advance = advance_in_turns if sweep.takes_turns(len(positions)) else advance_shard
    return _on_devices(sweep, advance)(sweep.members_at(positions), stages, positions < sweep.total)


def _on_devices(sweep: Sweep, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the leading axis of its arguments divided among the devices."""
    if not sweep.devices:
        return function
    mesh, split = Mesh(np.array(sweep.devices), ("members",)), PartitionSpec("members")
    return jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)


def _report(sweep: Sweep, index: Array, rounds: int, unshown: Array, results: Result) -> Array:
    """Update the bar in a few of the rounds, and return the members that it has yet to count."""
    if not sweep.progress:
        return unshown
    due = (rounds - 1 - index) % -(-rounds // _MAX_UPDATES) == 0
    show = functools.partial(show_members, sweep.total, unshown, *figures_of(results))
    jax.lax.cond(due & (unshown > 0), show, lambda: None)
    return jnp.where(due, 0, unshown)
