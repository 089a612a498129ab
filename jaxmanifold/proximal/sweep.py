"""The tangent prox step at a fixed cost: one sweep on its multiplier, from a warm start.

`tangent.py` states the equation: the normal part R of V(Λ) is zero. A sweep scales −R by the
diagonal of that equation's Jacobian, tries that, and cuts it back by a secant step. Uncut, it would
overshoot at kinks, and on wide frames, whose sparse columns couple the equations.
"""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, safe_divide
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.pytree import Struct
from jaxmanifold.regularizers.base import Regularizer

# Where two columns have disjoint supports the diagonal is 0, and counts as this instead.
_LEAST_DIAGONAL = 0.1


class Sweep(Struct):
    point: Array  # X + V, an exact prox output
    reduced_gradient: Array  # G − XΛ
    correction: Array  # what was added to the warm start's Λ
    lag: Array  # ‖R‖² at the warm start


def swept_prox(
    manifold: Constrained, term: Regularizer, x: Array, reduced_gradient: Array, step: Array
) -> Sweep:
    """The step from `x`, given G − XΛ for the warm start Λ."""
    argument = x - step * reduced_gradient
    first = term.prox(argument, step)
    residual = manifold._normal_part(x, first - x)
    diagonal = manifold._normal_part(abs_squared(x), (first != 0).astype(tree.real_dtype(x)))
    shift = _LEAST_DIAGONAL * jnp.maximum(1 - diagonal, 0)
    direction = -residual / (diagonal + shift)
    normal = manifold._normal(x, direction)

    stiffness = tree.inner(normal, term.prox(argument + normal, step) - first)
    pairs = (residual, residual), (-residual, direction), (direction, shift * direction)
    lag, descent, damping = tree.inners(*pairs)
    length = jnp.minimum(safe_divide(descent, stiffness + damping), 1) / step
    reduced = reduced_gradient - length * normal
    return Sweep(term.prox(x - step * reduced, step), reduced, length * direction, lag)
