"""The common measure of stationarity: the tangent part of ∇f(x) + ξ, for a subgradient ξ."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.regularizers.base import Regularizer


def settle(regularizer: Regularizer, x: Array, estimate: Array, step: Array) -> tuple[Array, Array]:
    """`x`, or a point beside it, with a subgradient that holds whatever error `estimate` has."""
    nearest = regularizer._nearest_subgradient(x, estimate)
    if nearest is not None:
        return x, nearest
    point = regularizer.prox(x + step * estimate, step)
    return point, estimate + (x - point) / step


def without_dust(regularizer: Regularizer, x: Array, subgradient: Array, step: Array) -> Array:
    """`x`, with zeros where a prox step has left only its own rounding error."""
    if regularizer._nearest_subgradient(x, subgradient) is None or not regularizer._kinks_at_zero:
        return x
    return jnp.where(jnp.abs(x) <= 8 * tree.epsilon(x) * step * jnp.abs(subgradient), 0, x)


def best_subgradient(
    objective: Objective, evaluation: Evaluation, subgradient: Array | None
) -> Array | None:
    """One projected gradient step on the certificate, which can only lower it."""
    if objective.regularizer is None or subgradient is None:
        return None
    residual = objective.manifold.to_tangent(evaluation.x, evaluation.gradient + subgradient)
    nearest = objective.regularizer._nearest_subgradient(evaluation.x, subgradient - residual)
    return subgradient if nearest is None else nearest


def tangent_residual(manifold: Manifold, evaluation: Evaluation, subgradient: Array | None) -> Tree:
    total = evaluation.gradient if subgradient is None else evaluation.gradient + subgradient
    return manifold.riemannian_gradient(evaluation.x, total)


def careful_norm(manifold: Manifold, x: Tree, v: Tree) -> Array:
    """The norm of a tangent whose squares may vanish or overflow; a false 0 would certify."""
    return tree.careful_norm(v, lambda u: manifold.norm(x, u))
