"""Equations in a positive definite matrix, solved in its eigenbasis at a fixed cost.

The basis is never differentiated, so derivatives are right at repeated eigenvalues.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, matmul, no_derivative, skew, sym


@standard_promotion
def lyapunov_power(h: Array, c: Array, power: float) -> Array:
    """A power of the operator S ↦ HS + SH, applied to `c`. It has no derivative in `h`."""
    return _frozen_power(h, c, power) * no_derivative(h)


def _frozen_power(h: Array, c: Array, power: float) -> Array:
    values, basis = jnp.linalg.eigh(lax.stop_gradient(h))
    # Rounding can leave the least eigenvalue of a definite matrix at or below 0.
    values = jnp.where(values > 0, values, tree.epsilon(h) * values[-1])
    gains = (values[:, None] + values[None, :]) ** power
    return matmul(basis, gains * matmul(adjoint(basis), c, basis), adjoint(basis))


@standard_promotion
def solve_definite_lyapunov(h: Array, c: Array) -> Array:
    """S with HS + SH = C."""
    h, c = (a.astype(jnp.result_type(h, c)) for a in (h, c))
    return lax.custom_linear_solve(
        lambda s: matmul(h, s) + matmul(s, h),
        c,
        solve=lambda _, rhs: _frozen_power(h, rhs, -1),
        transpose_solve=lambda _, rhs: jnp.conj(_frozen_power(h, jnp.conj(rhs), -1)),
    )


@jax.custom_jvp
def unitary_factor(a: Array) -> Array:
    """Q of the square A = QH. Unlike `polar`, it has a value however near to singular A is."""
    u, _, vh = jnp.linalg.svd(lax.stop_gradient(a))
    return matmul(u, vh) * no_derivative(a)


@unitary_factor.defjvp
@standard_promotion
def _unitary_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), (da,) = primals, tangents
    q = unitary_factor(a)
    turn = solve_definite_lyapunov(sym(matmul(adjoint(q), a)), 2 * skew(matmul(adjoint(q), da)))
    return q, matmul(q, turn)
