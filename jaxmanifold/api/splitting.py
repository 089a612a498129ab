"""The entry for a caller's maps and constraints: from a `Problem` to its `Split`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.backend.tracing import traced
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.low_rank import LowRank
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.placement import Placement, has_tangent_prox, placed
from jaxmanifold.problem import Function, Problem
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.regularizers.constraints import AtMostZero, EqualToZero
from jaxmanifold.regularizers.sums import with_a_prox_each
from jaxmanifold.result import Multipliers
from jaxmanifold.split import Split


def needs_split(problem: Problem) -> bool:
    if problem.equalities or problem.inequalities:
        return True
    terms = problem.regularizer
    return terms is not None and not has_tangent_prox(problem.manifold, terms)


def traced_split(problem: Problem, lifted: Tree) -> tuple[Split, list[tuple[Regularizer, Any]]]:
    """The split, whose `outputs` take `args` too; and each term with the shape of its block."""
    placement = placed(problem.manifold, problem.regularizer)
    shapes: list[Any] = []

    def recorded(x: Tree, *args: Any) -> tuple[Any, Multipliers]:
        found = _outputs(problem, placement, x, *args)
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), found))
        return found

    function = traced(recorded, lifted, args=problem.args)
    if not shapes:
        jax.eval_shape(recorded, lifted, *problem.args)
    points, (equalities, inequalities, composed) = shapes[0]

    # For each leaf of the outputs, in order: its terms, and the leaf of the point that it is.
    readers: list[tuple[list[Regularizer], int | None]] = []
    position = 0
    parts = placement.structure.flatten_up_to(lifted)
    for part, arrays, terms in zip(parts, points, placement.direct, strict=True):
        for index in range(len(arrays)):
            readers.append((terms, None if isinstance(part, LowRank) else position + index))
        position += len(jax.tree.leaves(part))
    readers += [([EqualToZero()], None)] * len(jax.tree.leaves(equalities))
    readers += [([AtMostZero()], None)] * len(jax.tree.leaves(inequalities))
    for (term, _), output in zip(placement.composed, composed, strict=True):
        for leaf in jax.tree.leaves(output):
            _check_fit(term, leaf)
            readers.append((with_a_prox_each(term.term._parts), None))

    outputs = jax.tree.leaves(shapes[0])
    blocks = [
        (term, source, leaf if turn == 0 else None)
        for source, (terms, leaf) in enumerate(readers)
        for turn, term in enumerate(terms)
    ]
    examples = [(term, outputs[source]) for term, source, _ in blocks]
    all_terms, sources, leaves = zip(*blocks, strict=True)
    return Split(all_terms, function, sources, leaves), examples


def _outputs(problem: Problem, placement: Placement, x: Tree, *args: Any) -> tuple[Any, Any]:
    parts = placement.structure.flatten_up_to(x)
    points = [
        jax.tree.leaves(part.dense() if isinstance(part, LowRank) else part) if terms else []
        for part, terms in zip(parts, placement.direct, strict=True)
    ]
    call = functools.partial(called, tree.real_dtype(x), args)
    inequalities = call("inequalities", problem.inequalities, x)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(inequalities))):
        raise TypeError("inequalities must return real numbers, got complex ones. Take jnp.real.")
    # An infinite bound always holds.
    inequalities = jax.tree.map(lambda g: jnp.where(g == -jnp.inf, -1, g), inequalities)
    composed = tuple(
        call(_name(term), term.map, jax.tree.map(parts.__getitem__, place))
        for term, place in placement.composed
    )
    return points, Multipliers(call("equalities", problem.equalities, x), inequalities, composed)


def _name(composed: Any) -> str:
    return f"The map of Composed({composed.term._name}, ...)"


def called(real: Any, args: tuple[Any, ...], name: str, function: Function | None, x: Tree) -> Any:
    """What the caller's `function` returns, as arrays in the precision of the solve."""
    if function is None:
        return None
    try:
        output = function(x, *args)
    except (TypeError, ValueError, IndexError) as error:
        # JAX's own errors about tracing are subclasses, and say more than we could.
        if type(error) not in (TypeError, ValueError, IndexError):
            raise
        given = f"a point of shape {jax.tree.map(jnp.shape, x)} and the {len(args)} args"
        raise type(error)(f"{name} failed on {given}: {error}") from error
    if not jax.tree.leaves(output):
        raise TypeError(f"{name} must return an array or a pytree of arrays, got {output!r}.")

    def checked(leaf: ArrayLike) -> Array:
        array = checks.as_array(f"{name}: its output", leaf)
        if array.dtype == bool:
            raise TypeError(
                f"{name} must return numbers, got booleans. For a == b or a <= b, return a - b."
            )
        complex_ = np.result_type(real, np.complex64)
        return jnp.asarray(array, complex_ if jnp.iscomplexobj(array) else real)

    return jax.tree.map(checked, output)


def _check_fit(composed: Any, output: Any) -> None:
    try:
        composed.term._check_shape(output.shape)
    except ValueError as error:
        raise ValueError(f"{_name(composed)} returns shape {output.shape}. {error}") from None
