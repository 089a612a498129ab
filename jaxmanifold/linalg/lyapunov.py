"""The Lyapunov equation, without the Schur form that accelerators lack."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.backend import control
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, matmul

_MAX_DOUBLINGS = 60  # 2⁶⁰ terms: enough for any eigenvalue that float64 can tell from 0


@standard_promotion
def solve_lyapunov(m: Array, c: Array) -> Array:
    """S with M S + S Mᴴ = C. NaN unless every eigenvalue of M has a positive real part."""
    return lax.custom_linear_solve(
        lambda s: matmul(m, s) + matmul(s, adjoint(m)),
        c,
        solve=lambda _, rhs: _smith(m, rhs),
        transpose_solve=lambda _, rhs: _smith(m.T, rhs),
    )


def _smith(m: Array, c: Array) -> Array:
    """A Cayley transform gives S = K S Kᴴ + B; each round doubles the terms of its series."""
    shift = tree.norm(m) / m.shape[-1] ** 0.5
    resolvent = jnp.linalg.inv(m / shift + identity_like(m))

    def settled(k: Array) -> Array:
        return tree.inner(k, k) <= tree.epsilon(k)

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, s, rounds = carry
        return matmul(k, k), s + matmul(k, s, adjoint(k)), rounds + 1

    first = matmul(resolvent, 2 * c / shift, adjoint(resolvent))
    k, s, _ = control.while_loop(
        lambda carry: ~settled(carry[0]) & tree.all_finite(carry[0]) & (carry[2] < _MAX_DOUBLINGS),
        double,
        (identity_like(m) - 2 * resolvent, first, jnp.int32(0)),
    )
    return jnp.where(settled(k), s, jnp.nan)
