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
    argument: Array  # of that prox
    normal: Array  # what was added to the warm start's XΛ
    correction: Array  # what was added to its Λ
    lag: Array  # ‖R‖² at the warm start
    effect: Array  # about the square of how far the sweep moved X + V


def swept_prox(
    manifold: Constrained, term: Regularizer, x: Array, argument: Array, step: Array
) -> Sweep:
    """The step from `x`, given the prox's `argument` X − t(G − XΛ) for the warm start Λ."""
    stride = term.prox(argument, step) - x
    residual = manifold._normal_part(x, stride)
    # The diagonal is 1 less the share of x² at the prox's zeros. It only scales the direction, so
    # single precision serves, in half the time.
    squares = abs_squared(x).astype(jnp.float32)
    zeros = jnp.where(stride == -x, 1, jnp.zeros_like(squares))  # a cast is not vectorised
    blocked = manifold._normal_part(squares, zeros).astype(step.dtype)
    shift = _LEAST_DIAGONAL * blocked
    direction = -residual / (1 - blocked + shift)
    normal = manifold._normal(x, direction)

    tried = term.prox(argument + normal, step) - x
    descent, stiffness = tree.inners((normal, -stride), (normal, tried - stride))
    lag, damping = tree.inners((residual, residual), (direction, shift * direction))
    length = jnp.clip(safe_divide(descent, stiffness + damping), 0, 1)
    argument += length * normal
    rate = length / step
    point, effect = term.prox(argument, step), length**2 * stiffness
    return Sweep(point, argument, rate * normal, rate * direction, lag, effect)
