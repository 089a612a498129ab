"""Telling a plateau of a small fit from a symmetry.

A fit can send a rate to infinity, or squeeze a peak between two samples. The cost is then flat in
some direction, which the look at second order takes for a symmetry. But a symmetry leaves the
Jacobian short of rank at every point. So if any other point has more rank than this one has
directions that hold it in place, it is no minimiser.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import matmul, safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.estimate import SMALL
from jaxmanifold.optimality.jacobian import Chart, Jacobian

_OTHER_POINTS = 6


def can_have_plateaus(objective: Objective[Any], x: Tree) -> bool:
    """Whether it is a sum of squares with few unknowns, some of which can run off."""
    small = objective.squares is not None and tree.size(x) <= SMALL
    return small and scales.kinds(objective.manifold, x)[1]


def on_plateau(objective: Objective[Any], at: Evaluation, start: Tree, active: Array) -> Array:
    manifold, eps = objective.manifold, tree.epsilon(at.x)
    like = manifold.riemannian_gradient(at.x, at.gradient)

    def examine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The point itself comes first, and then points around the start and around it, in turn."""
        held, rank, index = carry
        x = tree.where(index % 2 == 1, start, at.x)
        reach = scales.times(
            scales.sizes(manifold, x, like), scales.free_entries(manifold, x, like)
        )
        nudge = tree.scale(0.9 * (index > 1), scales.times(reach, tree.scatter_like(like, index)))
        chart = Chart(manifold, manifold.retract(x, nudge), like)
        jacobian = Jacobian(objective.squares.weighted, chart)
        matrix, slopes = jacobian.matrix()
        left, singular, _ = jnp.linalg.svd(safe_divide(matrix, slopes[None]), full_matrices=False)
        extent = tree.norm(slopes * chart.sizes())
        # Along each singular vector, the Gauss-Newton step and its rounding error must be short.
        steps = (jnp.abs(matmul(jacobian.residual, left)) + eps * extent) / singular
        exact = tree.norm(jacobian.residual) <= eps**0.75 * extent
        own = jnp.where(exact, slopes.size, jnp.sum(steps < 0.01 * extent, dtype=jnp.int32))
        rank = jnp.maximum(rank, jnp.sum(singular > 100 * eps, dtype=jnp.int32))
        return jnp.where(index == 0, own, held), rank, index + 1

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        return active & (carry[0] < unknowns) & (carry[2] <= _OTHER_POINTS)

    chart = Chart(manifold, at.x, like)
    unknowns, none = chart.origin.size, jnp.int32(0)
    held, rank, _ = control.while_loop(undecided, examine, (none, none, none))
    return control.cond(
        held < rank, lambda: _curved_directions(objective, at, chart) < rank, lambda: held < rank
    )


def _curved_directions(objective: Objective[Any], at: Evaluation, chart: Chart) -> Array:
    """The residuals' own curvature can hold a minimiser at which the Jacobian is singular."""
    product = objective.riemannian_hessian(at)
    units = jnp.eye(chart.origin.size, dtype=chart.origin.dtype)
    hessian = jax.vmap(lambda unit: chart.vector(product(chart.tangent(unit))))(units)
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    balanced = safe_divide(safe_divide(hessian, roots[None]), roots[:, None])
    return jnp.sum(jnp.linalg.eigvalsh(balanced) > tree.epsilon(units) ** 0.5, dtype=jnp.int32)
