"""Which manifold and which term each parameter has, and how it stores its point."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold, point_shapes
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.euclidean import Euclidean
from jaxmanifold.manifolds.product import Power, Product, is_manifold
from jaxmanifold.optax.slot import Layout, Slot
from jaxmanifold.placement import check_terms, has_tangent_prox, placed
from jaxmanifold.problem import checked_dtype
from jaxmanifold.regularizers.base import Regularizer


def match(name: str, manifold: Any, term: Any, params: Tree) -> Tree:
    """`params` with a `Slot` in place of each point and each free array."""
    if not jax.tree.leaves(params):  # masked out, or the placeholder of `optax.tree.map_params`
        return params
    while isinstance(manifold, Product):
        manifold = manifold.manifolds
    is_array = jax.tree_util.all_leaves([params])
    if is_array or (is_manifold(manifold) and _is_point(manifold, params)):
        return _checked_slot(name, manifold, term, params)
    structure: Any
    children, structure = jax.tree.flatten_with_path(params, lambda node: node is not params)

    def spread(what: str, prefix: Any) -> list[Any]:
        if prefix is None or isinstance(prefix, Manifold | Regularizer):
            return [prefix] * len(children)
        if isinstance(prefix, Mapping):
            # By name, so that a dictionary can stand for a module or for Flax's containers.
            keys = [_key(path[0]) for path, _ in children]
            needed = {_key(path[0]) for path, child in children if jax.tree.leaves(child)}
            if needed <= set(prefix) <= set(keys):
                return [prefix.get(key) for key in keys]
        try:
            return structure.flatten_up_to(prefix)
        except ValueError:
            raise ValueError(
                f"{what} must be a pytree prefix of the parameters, with None where there is "
                f"none. For {name}, which is {structure}, it has {prefix!r}."
            ) from None

    branches = zip(
        children, spread("manifolds", manifold), spread("regularizer", term), strict=True
    )
    return structure.unflatten(
        match(name + jax.tree_util.keystr(path), factor, own_term, child)
        for (path, child), factor, own_term in branches
    )


def _key(entry: Any) -> Any:
    return next(getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))


def _checked_slot(name: str, manifold: Any, term: Any, x: Tree) -> Slot:
    found, layout = jax.tree.map(jnp.shape, x), None
    flat = name == "params" and getattr(x, "ndim", None) == 1
    hint = " If optax.flatten is around riemannian, move it inside." if flat else ""
    if manifold is not None:
        if not is_manifold(manifold):
            raise TypeError(
                f"manifolds must have a manifold such as Stiefel(n, p), or None, for {name}; "
                f"got {manifold!r}.{hint}"
            )
        expected = jax.tree.map(jnp.shape, point_shapes(manifold))
        if found != expected and not (layout := _layout(name, manifold, x)):
            raise ValueError(
                f"{name} has shape {found}, but points of {manifold} have shape {expected}.{hint}"
            )
    if term is not None:
        _check_term(name, manifold or Euclidean(*jnp.shape(x)), term)
    for leaf in jax.tree.leaves(x) if manifold or term else ():
        checked_dtype(f"The dtype of {name}", jnp.result_type(leaf))
    return Slot(name, manifold, term, layout)


def _check_term(name: str, manifold: Manifold, term: Any) -> None:
    check_terms(placed(manifold, term))
    if not (manifold._offers(Constrained) and has_tangent_prox(manifold, term)):
        raise ValueError(
            f"{term._name} is not supported on {manifold}, for {name}: an update takes a tangent "
            f"prox step, and this pair has none. Add a penalty to the loss, or use jm.solve."
        )


def _layout(name: str, manifold: Manifold, x: Tree) -> Layout | None:
    """How `x` holds a matrix of `manifold`, if it does: layers put their outputs first or last."""
    stack: tuple[int, ...] = ()
    while isinstance(manifold, Power):
        stack, manifold = (*stack, manifold.k), manifold.manifold
    stored, target = getattr(x, "shape", ()), getattr(manifold, "shape", ())
    shape = stored[len(stack) :]
    # Euclidean comes in any shape, so another shape is a mistake.
    if isinstance(manifold, Euclidean) or stored[: len(stack)] != stack or len(shape) < 2:
        return None
    merged = [(math.prod(shape[:-1]), shape[-1]), (shape[0], math.prod(shape[1:]))]
    fitting = [matrix for matrix in merged if target in (matrix, matrix[::-1])]
    if len(set(fitting)) > 1 and 1 not in target:
        raise ValueError(
            f"{name} has shape {stored}, which fits {manifold} whether its first axis or its last "
            f"is kept apart. Store it as a matrix, and reshape it where it is used."
        )
    return Layout(stored, stack + fitting[0], fitting[0] != target) if fitting else None


def _is_point(manifold: Manifold, x: Tree) -> bool:
    structure: Any = jax.tree.structure(x)
    return structure == jax.tree.structure(point_shapes(manifold))
