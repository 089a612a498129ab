"""What the adapter must know about the states of optax's transformations."""

from collections.abc import Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax  # type: ignore[import-untyped]
from jax import Array

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.optax.slot import Slot

# The field of each optax state that is a tangent. Second moments are not, and stay as they are.
# Nor may centred RMSProp's mean move: it is subtracted from one.
_MOMENTUM = {
    optax.TraceState: "trace",
    optax.EmaState: "ema",
    optax.ScaleByAdamState: "mu",
    optax.ScaleByAmsgradState: "mu",
    optax.ScaleByBeliefState: "mu",
    optax.ScaleByLionState: "mu",
    optax.ScaleByNovogradState: "mu",
}

# These evaluate the loss or remember parameters off the manifold. Each has its name, and a field
# that shows which parameters it was given.
_UNSOUND = {
    optax.ScaleByLBFGSState: ("optax.lbfgs", "params"),
    optax.ScaleByBacktrackingLinesearchState: ("optax.scale_by_backtracking_linesearch", "grad"),
    optax.ScaleByZoomLinesearchState: ("optax.scale_by_zoom_linesearch", "grad"),
    optax.contrib.ScheduleFreeState: ("optax.contrib.schedule_free", "z"),
    optax.contrib.SAMState: ("optax.contrib.sam", "cache"),
    optax.contrib.MechanicState: ("optax.contrib.mechanic", "x0"),
}


def check_sound(state: optax.OptState, slots: Tree, positions: Tree) -> None:
    """Refuse an optimiser that is wrong for a parameter which it was given."""
    if _find(state, {optax.LookaheadState}):
        raise ValueError(
            "optax.lookahead cannot go inside riemannian. Put it outside: "
            "optax.lookahead(riemannian(...), ...)."
        )
    for node in _find(state, _UNSOUND):
        name, field = _UNSOUND[type(node)]
        parts = _by_slot(getattr(node, field), slots, positions)
        for index, slot in enumerate(jax.tree.leaves(slots)):
            if not slot.is_free and (parts is None or jax.tree.leaves(parts[index])):
                raise ValueError(
                    f"{name} knows nothing of the manifold or the regularizer of {slot.name}. "
                    f"Give it only the free parameters, with optax.partition, and use optax.sgd "
                    f"or optax.adam for the rest; or, for full batches, use jm.solve."
                )
        check_sound(tuple(node), slots, positions)


def ticks(before: optax.OptState, after: optax.OptState) -> list[Array]:
    """For each of the counters that optax's schedules read, whether it has moved."""
    old, new = (dict(jax.tree.leaves_with_path(state)) for state in (before, after))
    count = (jax.tree_util.GetAttrKey("count"),)
    return [jnp.not_equal(old[path], new[path]) for path in old if path[-1:] == count]


def transport(
    state: optax.OptState, slots: Tree, positions: Tree, starts: Tree, ends: Tree
) -> optax.OptState:
    """`state` with every momentum carried from `starts` to `ends`."""
    if all(slot.manifold is None for slot in jax.tree.leaves(slots)):
        return state

    def carry(momentum: Tree) -> Tree:
        if (parts := _by_slot(momentum, slots, positions)) is None:
            raise ValueError(
                "riemannian cannot transport a momentum that is not laid out like the parameters. "
                "Put optax.flatten around the whole of the inner optimiser, or drop it. Drop "
                "optax.contrib.split_real_and_imaginary: complex parameters need none."
            )
        whole = jax.tree.unflatten(jax.tree.structure(slots), parts)
        moved = jax.tree.leaves(jax.tree.map(Slot.carry, slots, starts, ends, whole))
        if _is_flattened(momentum, positions):
            return jnp.concatenate([leaf.ravel() for leaf in moved])
        return jax.tree.unflatten(jax.tree.structure(momentum), moved)

    def visit(node: Any) -> Any:
        field = _MOMENTUM.get(type(node))
        return node._replace(**{field: carry(getattr(node, field))}) if field else node

    # A monitor's averages are measurements, not tangents.
    return jax.tree.map(
        visit, state, is_leaf=lambda node: type(node) in (*_MOMENTUM, optax.MonitorState)
    )


def _find(state: optax.OptState, kinds: Container[type]) -> list[Any]:
    nodes = jax.tree.leaves(state, lambda node: type(node) in kinds)
    return [node for node in nodes if type(node) in kinds]


def _by_slot(values: Tree, slots: Tree, positions: Tree) -> list[Tree] | None:
    """Each slot's part of a state's field, empty where masked. None for an unknown layout."""
    structure: Any = jax.tree.structure(slots)
    if _is_flattened(values, positions):
        leaves, whole = jax.tree.flatten(positions)
        pieces = jnp.split(values, np.cumsum([jnp.size(leaf) for leaf in leaves])[:-1])
        values = jax.tree.unflatten(whole, map(jnp.reshape, pieces, map(jnp.shape, leaves)))
    try:
        # One mask may stand for a whole subtree.
        values = jax.tree.map(_spread_mask, values, positions, is_leaf=_is_masked)
        parts = structure.flatten_up_to(values)
    except ValueError:
        return None
    rows = zip(jax.tree.leaves(slots), parts, structure.flatten_up_to(positions), strict=True)
    fits = all(
        slot.manifold is None or _shapes(part) in ([], _shapes(position))
        for slot, part, position in rows
    )
    return parts if fits else None


def _is_flattened(values: Tree, positions: Tree) -> bool:
    """Whether `values` is one vector over all the parameters, as under `optax.flatten`."""
    size = sum(map(jnp.size, jax.tree.leaves(positions)))
    return getattr(values, "shape", None) == (size,)


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _spread_mask(value: Any, subtree: Tree) -> Tree:
    return jax.tree.map(lambda _: value, subtree) if _is_masked(value) else value


def _shapes(values: Tree) -> list[tuple[int, ...]]:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(values)]
