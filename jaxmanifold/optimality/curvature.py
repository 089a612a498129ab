"""Curvature from differences of gradients, so that no cost needs a Lipschitz constant."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.manifolds.stiefel import retract_closely
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality.certificate import careful_norm, tangent_residual

_MAX_PROBES = 12
_POWER_STEPS = 30


def _probe_length(objective: Objective, evaluation: Evaluation) -> Array | float:
    return tree.epsilon(evaluation.x) ** (1 / 3) * objective.manifold._extent(evaluation.x)


def typical_curvature(
    objective: Objective, evaluation: Evaluation, subgradient: Array | None, active: ArrayLike
) -> Array:
    """‖Hess·v‖ for one fixed, patternless unit tangent v: the root mean square eigenvalue.

    The regularizer enters as the linear term ⟨subgradient, x⟩. Near the edge of the cost's domain
    the probe is shortened but the divisor is not, so that a barrier cannot inflate the figure.
    """
    manifold, x = objective.manifold, evaluation.x
    direction = manifold.riemannian_gradient(x, tree.scatter_like(evaluation.gradient))
    direction = tree.scale(1 / careful_norm(manifold, x, direction), direction)
    # On a manifold of dimension 0 that was rounding error, which this removes.
    direction = manifold.to_tangent(x, direction)
    length, here = (
        _probe_length(objective, evaluation),
        tangent_residual(manifold, evaluation, subgradient),
    )

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        probes = carry[1]
        v = tree.scale(length * 0.125 ** probes.astype(dtype), direction)
        y, reached = retract_closely(manifold, x, v)
        near = objective.evaluate(y)
        there = tangent_residual(manifold, near, subgradient)
        change = careful_norm(manifold, y, tree.subtract(there, manifold.transport(x, y, here)))
        return jnp.where(reached & jnp.isfinite(near.value), change / length, jnp.nan), probes + 1

    dtype = tree.real_dtype(x)
    active = active & jnp.isfinite(evaluation.value) & tree.all_finite(direction)
    curvature, _ = control.while_loop(
        lambda carry: active & ~jnp.isfinite(carry[0]) & (carry[1] < _MAX_PROBES),
        probe,
        (jnp.asarray(jnp.nan, dtype), jnp.int32(0)),
    )
    return jnp.where(jnp.isfinite(curvature), curvature, 0)


def lipschitz_estimate(objective: Objective, evaluation: Evaluation, active: ArrayLike) -> Array:
    """The norm of the Euclidean Hessian, by power iteration. A probe that fails ends it."""
    length = _probe_length(objective, evaluation)

    def power_step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, largest, steps = carry
        near = objective.evaluate(evaluation.x + safe_divide(length * v, tree.norm(v)))
        image = (near.gradient - evaluation.gradient) / length
        size = tree.norm(image)
        finite = jnp.isfinite(size + near.value)
        largest = jnp.where(finite, jnp.maximum(largest, size), largest)
        return image, largest, jnp.where(finite, steps + 1, _POWER_STEPS)

    return control.while_loop(
        lambda carry: active & (carry[2] < _POWER_STEPS),
        power_step,
        (tree.scatter_like(evaluation.x), jnp.zeros_like(evaluation.value), jnp.int32(0)),
    )[1]


def first_step(curvature: Array, gradient_norm: Array, extent: Array | float) -> Array:
    """1/curvature, unless that would move further than the point is large."""
    bound = jnp.fmax(curvature, gradient_norm / extent)
    return safe_divide(jnp.ones_like(bound), bound, 1.0)
