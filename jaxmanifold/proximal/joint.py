"""The prox of a term and a manifold together: the feasible y with least h(y) + ‖y − v‖²/(2t).

At unit norm ‖y − v‖² is linear in y. So for a convex term with h(cx) = c·h(x), the answer is the
term's own prox, normalised. Where that prox is zero, it is the best coordinate axis.

On orthonormal frames there is a closed form only with no term: the polar factor.

Each `manifold` here is `Constrained`. One that is also `Packed` is taken factor by factor.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, matmul, safe_divide, skew, sym
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.stiefel import Frames
from jaxmanifold.objective import Objective
from jaxmanifold.proximal.packed import Packed, block_diagonal, join
from jaxmanifold.regularizers.base import Regularizer, Zero


def lacks_joint_prox(manifold: Any, regularizer: Regularizer) -> str | None:
    """The name of a pair of term and manifold that has no closed form, if there is one."""
    if manifold._offers(Packed):
        pairs = map(lacks_joint_prox, manifold.factors, manifold.terms(regularizer))
        return next(filter(None, pairs), None)
    axes, pair = manifold._unit_axes, f"{regularizer._name} on {manifold}"
    if manifold._offers(Frames):
        return None if isinstance(regularizer, Zero) else pair
    if axes is None:
        return str(manifold)
    return pair if axes and not regularizer._homogeneous else None


def joint_prox(
    manifold: Any, regularizer: Regularizer, v: Array, step: Array
) -> tuple[Array, Array]:
    """The point, and the subgradient of the term there that proves it stationary."""
    if manifold._offers(Packed):
        pairs = [joint_prox(f, h, u, step) for f, h, u in manifold.pieces(regularizer, v)]
        return join(pair[0] for pair in pairs), join(pair[1] for pair in pairs)
    if manifold._offers(Frames):
        return manifold.project(v), jnp.zeros_like(v)
    point = shrunk = regularizer.prox(v, step)
    if axes := manifold._unit_axes:
        vanished = jnp.all(shrunk == 0, axes, keepdims=True)
        axis = _best_axis(*regularizer._along_axes(v, step), len(axes))
        point = manifold.project(jnp.where(vanished, axis, shrunk))
    estimate = (v - shrunk) / step
    # The difference loses digits under a short step.
    nearest = regularizer._nearest_subgradient(point, estimate)
    return point, estimate if nearest is None else nearest


def joint_jacobian(manifold: Any, regularizer: Regularizer, v: Array, step: Array) -> tree.Operator:
    """An element of the generalised Jacobian in `v`. It is symmetric and positive semidefinite."""
    if manifold._offers(Packed):
        blocks = [joint_jacobian(f, h, u, step) for f, h, u in manifold.pieces(regularizer, v)]
        return block_diagonal(manifold.layout, blocks)
    if manifold._offers(Frames):
        return _polar_jacobian(v, manifold.project(v))
    jacobian = regularizer.prox_jacobian(v, step)
    if not (axes := manifold._unit_axes):
        return jacobian
    shrunk, chosen = regularizer.prox(v, step), None
    if jnp.iscomplexobj(v):
        # A real axis stays where it is, but a complex one turns with its entry of `v`.
        axis = _best_axis(*regularizer._along_axes(v, step), len(axes))
        chosen = jnp.all(shrunk == 0, axes, keepdims=True) & (axis != 0)
        shrunk = jnp.where(chosen, v, shrunk)
    length = jnp.sqrt(manifold._normal_part(shrunk, shrunk))
    inverse = safe_divide(jnp.ones_like(length), length)
    point = inverse * shrunk

    def normalised(dv: Array) -> Array:
        change = jacobian(dv) if chosen is None else jnp.where(chosen, dv, jacobian(dv))
        return inverse * manifold.to_tangent(point, change)

    return normalised


def _polar_jacobian(v: Array, factor: Array) -> tree.Operator:
    """For V = QH, dQ = QΩ + (I − QQᴴ)dV H⁻¹, where HΩ + ΩH = 2 skew(QᴴdV).

    Both equations are diagonal in the eigenvectors of H, which all products then share.
    """
    values, vectors = jnp.linalg.eigh(sym(matmul(adjoint(factor), v)))
    left = matmul(factor, vectors)

    def product(dv: Array) -> Array:
        turned = matmul(dv, vectors)
        within = matmul(adjoint(left), turned)
        rotation = 2 * skew(within) / (values[:, None] + values[None, :])
        across = (turned - matmul(left, within)) / values[None, :]
        return matmul(matmul(left, rotation) + across, adjoint(vectors))

    return product


def into_domain(manifold: Any, regularizer: Regularizer, x: Array) -> Array:
    """For `x` on the manifold, a point nearby at which the term is finite: `x` itself if it is."""
    if manifold._offers(Packed):
        return manifold.over_pieces(into_domain, regularizer, x)
    # A caller's subclass of a finite term may have narrowed its domain.
    if regularizer._compiles and not regularizer._may_be_infinite:
        return x
    step = jnp.asarray(tree.epsilon(x), tree.real_dtype(x))
    if lacks_joint_prox(manifold, regularizer):
        inside = manifold.project(regularizer.prox(x, step))
    else:
        inside = joint_prox(manifold, regularizer, x, step)[0]
    return jnp.where(regularizer.value(x) == jnp.inf, inside, x)


def _best_axis(unit: Array, gain: Array, leading: int) -> Array:
    """`unit` where `gain` is first highest over the `leading` axes, and 0 elsewhere."""
    columns = gain.reshape(math.prod(gain.shape[:leading]), -1)
    best = jnp.argmax(columns, axis=0, keepdims=True)
    chosen = lax.broadcasted_iota(best.dtype, columns.shape, 0) == best
    return jnp.where(chosen.reshape(gain.shape), unit, 0)


def admissible(objective: Objective[Any], x: Tree, allowed: Any) -> Tree:
    """`x` on the manifold and in the term's domain.

    If it violates the constraints by no more than is `allowed` it is kept bit for bit, since
    projecting would fill in its zeros.
    """
    manifold, term = objective.manifold, objective.regularizer
    y = control.cond(manifold.feasibility(x) <= allowed, lambda: x, lambda: manifold.project(x))
    return y if term is None else into_domain(manifold, term, y)
