"""Telling a plateau of a small fit from a symmetry.

A fit can send a rate to infinity, or squeeze a peak between two samples. The cost is then flat in
some direction, which the look at second order takes for a symmetry. But a symmetry leaves the
Jacobian short of rank at every point. So if any other point has more rank than this one has
directions that hold it in place, it is no minimiser.

Columns that are parallel to within rounding, as a time stamp's and a constant's are, lack that rank
everywhere. But along a symmetry a fit does not travel, and a step does not lower its cost.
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
from jaxmanifold.pytree import Struct, replace

_OTHER_POINTS = 6
# Singular values, in eps. Below the first, one is all rounding. Below the second, rounding moves a
# fit by 1%. Above the third, no symmetry has one.
_NOISE, _UNRESOLVED, CLEAR = 2, 20, 100
_FAR = 10  # times both the start and the part of the point that the data fix


class _Findings(Struct):
    rank: Array
    held: Array  # directions that hold the point in place
    travelled: Array  # from the start, along an unresolved direction
    step: Tree  # of Gauss-Newton, along the faint ones
    gain: Array  # that it promises


def can_have_plateaus(objective: Objective[Any], x: Tree) -> bool:
    """Whether it is a sum of squares with few unknowns, some of which can run off."""
    small = objective.squares is not None and tree.size(x) <= SMALL
    return small and scales.kinds(objective.manifold, x)[1]


def on_plateau(objective: Objective[Any], at: Evaluation, start: Tree, active: Array) -> Array:
    manifold = objective.manifold
    like = manifold.riemannian_gradient(at.x, at.gradient)
    chart, free = Chart(manifold, at.x, like), scales.free_entries(manifold, at.x, like)
    ends = [chart.vector(scales.times(free, manifold.to_tangent(at.x, x))) for x in (at.x, start)]

    def examined(index: Array) -> _Findings:
        """The point itself comes first, and then points around the start and around it, in turn."""
        x = tree.where(index % 2 == 1, start, at.x)
        reach = scales.times(scales.sizes(manifold, x, like), free)
        nudge = tree.scale(0.9 * (index > 1), scales.times(reach, tree.scatter_like(like, index)))
        return _findings(objective, Chart(manifold, manifold.retract(x, nudge), like), *ends)

    def examine(carry: tuple[_Findings, Array]) -> tuple[_Findings, Array]:
        own, index = carry
        found = examined(index)
        ranked = replace(own, rank=jnp.maximum(own.rank, found.rank))
        return tree.where(index == 0, found, ranked), index + 1

    def undecided(carry: tuple[_Findings, Array]) -> Array:
        return active & (carry[0].held < chart.origin.size) & (carry[1] <= _OTHER_POINTS)

    none = jnp.int32(0)
    blank = _Findings(none, none, jnp.bool_(False), tree.zeros_like(like), jnp.zeros_like(at.value))
    own = control.while_loop(undecided, examine, (blank, none))[0]
    lacking = own.held < own.rank
    lacking = control.cond(
        lacking, lambda: _curved_directions(objective, at, chart) < own.rank, lambda: lacking
    )
    fall = at.value - objective.evaluate(manifold.retract(at.x, own.step)).value
    return lacking | own.travelled | ((own.gain > 0.01 * at.value) & (fall > own.gain / 2))


def _findings(objective: Objective[Any], chart: Chart, end: Array, start: Array) -> _Findings:
    jacobian, eps = Jacobian(objective.squares.weighted, chart), tree.epsilon(chart.x)
    matrix, slopes = jacobian.matrix()
    left, singular, right = jnp.linalg.svd(safe_divide(matrix, slopes[None]), full_matrices=False)
    extent, parts = tree.norm(slopes * chart.sizes()), matmul(jacobian.residual, left)
    exact = tree.norm(jacobian.residual) <= eps**0.75 * extent
    # Along each singular vector, the Gauss-Newton step and its rounding error must be short.
    holds = (jnp.abs(parts) + eps * extent) / singular < 0.01 * extent
    faint = (singular > _NOISE * eps) & (singular <= CLEAR * eps) & ~exact
    end, start = matmul(right, slopes * end), matmul(right, slopes * start)
    unresolved = tree.norm(jnp.where(singular < _UNRESOLVED * eps, end, 0))
    step = matmul(jnp.where(faint, -parts / singular, 0), right)
    return _Findings(
        rank=jnp.sum(singular > CLEAR * eps, dtype=jnp.int32),
        held=jnp.where(exact, slopes.size, jnp.sum(holds, dtype=jnp.int32)),
        travelled=unresolved > _FAR * (tree.norm(start) + tree.norm(singular * end)),
        step=chart.tangent(safe_divide(step, slopes)),
        gain=jnp.sum(jnp.where(faint, parts, 0) ** 2) / 2,
    )


def _curved_directions(objective: Objective[Any], at: Evaluation, chart: Chart) -> Array:
    """The residuals' own curvature can hold a minimiser at which the Jacobian is singular."""
    manifold, eps = objective.manifold, tree.epsilon(at.x)
    hessian = chart.matrix(objective.riemannian_hessian(at))
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    balanced = safe_divide(safe_divide(hessian, roots[None]), roots[:, None])

    def gradient(vector: Array) -> Array:
        there = objective.evaluate(manifold.retract(at.x, chart.tangent(vector)))
        slope = manifold.riemannian_gradient(there.x, there.gradient)
        return safe_divide(chart.vector(manifold.transport(there.x, at.x, slope)), roots)

    # Far out on a plateau, terms of the second derivative underflow where the first still holds.
    nudge = chart.project(eps**0.5 * chart.sizes() * tree.scatter_like(roots))
    ahead, behind = jax.vmap(gradient)(jnp.stack([nudge, -nudge]))
    expected = matmul(balanced, roots * nudge)
    borne_out = tree.norm((ahead - behind) / 2 - expected) <= 0.1 * tree.norm(expected)
    return jnp.sum(borne_out & (jnp.linalg.eigvalsh(balanced) > eps**0.5), dtype=jnp.int32)
