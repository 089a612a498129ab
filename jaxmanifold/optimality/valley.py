"""Telling a symmetry from a faint slope, at a point that lies far out along one.

A curvature near eps passes for a symmetry, so a start that is too large keeps its part along it.
Beside the part of the point that the cost determines, that error may be of any size. So where it
dominates, it is taken away: a symmetry gains nothing by that, and a faint slope does.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.certificate import careful_norm
from jaxmanifold.optimality.reduced_hessian import ReducedHessian
from jaxmanifold.optimality.scales import over, times

# The valley's curvature counts if it is worth an error of this share in the determined part.
_MATERIAL = 0.005
# In units of eps times the point's size: the rounding of a gradient, and the most on a floor.
_ROUNDING, _LEVEL = 8, 100


def down_the_valley(
    objective: Objective[Any], at: Evaluation, balance: Tree, budget: Array, active: Array
) -> tuple[Tree, Array]:
    """The point without the flat part of its free entries, and whether that is the better one."""
    manifold, x, eps = objective.manifold, at.x, tree.epsilon(at.x)
    hessian, whole = ReducedHessian(objective, at), manifold.to_tangent(x, x)
    # From here on a vector u stands for the step size·balance·u.
    whole = over(times(scales.free_entries(manifold, x, whole), whole), balance)
    size = careful_norm(manifold, x, whole)
    whole = tree.scale(1 / size, whole)

    def curved(u: Tree) -> Tree:
        return times(balance, hessian.product(times(balance, u)))

    def slope(at: Evaluation) -> Tree:
        gradient = manifold.to_tangent(x, manifold.riemannian_gradient(at.x, at.gradient))
        return tree.scale(1 / size, times(balance, gradient))

    determined = conjugate_gradient(
        curved,
        tree.subtract(curved(whole), slope(at)),
        tolerance=_ROUNDING * eps,
        max_steps=budget,
        project=hessian.project,
        inner=hessian.inner,
        radius=0.5,
        active=active,
    )
    flat, share = tree.subtract(whole, determined.solution), jnp.sqrt(determined.solution_square)
    curvature = jnp.abs(hessian.inner(flat, tree.add(slope(at), determined.residual)))
    y = manifold.retract(x, tree.scale(-size, times(balance, flat)))
    there = slope(objective.evaluate(y))
    # If the cost determines nothing, as in a consensus, there is nothing to hold an error against.
    faint = (share > eps ** (2 / 3)) & (curvature > (_MATERIAL * share) ** 2)
    level = hessian.inner(there, there) <= (_LEVEL * eps) ** 2
    pushed_back = -hessian.inner(flat, there) > curvature / 2
    return y, active & ~determined.blocked & faint & level & ~pushed_back
