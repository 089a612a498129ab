"""Making a prox point feasible without losing its zeros."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.proximal.tangent import tangent_prox
from jaxmanifold.regularizers.base import Regularizer

_MAX_ROUNDS = 12


def polish(
    manifold: Constrained,
    regularizer: Regularizer,
    x: Array,
    subgradient: Array,
    step: Array,
    active: Array | bool,
) -> tuple[Array, Array]:
    """A feasible point near `x`, and a subgradient there, given one at `x`.

    A projection would fill in the zeros. But x = prox(x + step·subgradient), so moving that
    argument along the normal space restores the constraints and still ends with a prox. Each round
    is a Gauss-Newton step, which squares the violation.
    """

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        x, _, rounds = carry
        infeasible = manifold.feasibility(x) > manifold._rounding(x) / 2
        return active & infeasible & (rounds < _MAX_ROUNDS)

    def restore(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, subgradient, rounds = carry
        prox = tangent_prox(
            manifold,
            regularizer,
            x,
            -subgradient,
            step,
            offset=manifold._violation(x) / 2,
            tolerance=lambda length: 0.1 * length * jnp.minimum(length, 0.1),
            max_steps=20,
            active=unfinished(carry),
        )
        return prox.point, prox.subgradient(x, step), rounds + 1

    return control.while_loop(unfinished, restore, (x, subgradient, jnp.int32(0)))[:2]
