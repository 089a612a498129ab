"""The polar factor, from matrix products alone.

Each pass forms the p×p Gram matrix, runs a few Newton-Schulz steps on it, and multiplies once.
A point plus a moderate tangent takes one pass. Since a pass amplifies no direction by more than
1.5¹⁰, the Gram matrix's squared condition number never enters, and an ill-conditioned input only
takes more passes.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import (
    adjoint,
    identity_like,
    inexact,
    matmul,
    skew,
    small_matmul,
    sym,
)
from jaxmanifold.linalg.entry import as_data, kernel
from jaxmanifold.linalg.lyapunov import solve_lyapunov

_STEPS_PER_PASS = 10
# A pass that needed more steps was ill-conditioned, and leaves more than rounding error.
_STEPS_OF_A_CLEAN_PASS = 6


def polar(a: ArrayLike) -> Array:
    """The orthonormal factor Q of A = Q H, which is the nearest orthonormal matrix to A.

    A wide A gets orthonormal rows; leading axes are batch axes. The result is NaN where A is
    rank-deficient at working precision, since Q is then not determined. Derivatives of every order
    are right at repeated singular values, where those of `jnp.linalg.svd` are not.
    """
    a = as_data("a", a)
    if jnp.ndim(a) < 2:
        raise ValueError(f"polar takes a matrix, got shape {jnp.shape(a)}.")
    return _polar(a)


@kernel
def _polar(a: Array) -> Array:
    if a.ndim > 2:
        return jax.vmap(_polar)(a)
    a = inexact(a)
    return unit_scale_polar(a / lax.stop_gradient(tree.largest_entry(a)))


@jax.custom_jvp
@standard_promotion
def unit_scale_polar(a: Array) -> Array:
    """`polar` for a matrix whose norm is not far below 1, such as a point plus a tangent."""
    # Stop before rounding noise in a null direction could grow into a column.
    gain_allowed = math.log(0.05 / tree.epsilon(a))
    max_passes = 1 + int(gain_allowed / (_STEPS_PER_PASS * math.log(1.5)))
    wide = a.shape[0] < a.shape[1]

    def run_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        q, _, passes = carry
        whitener, steps = _whiten(matmul(q, adjoint(q)) if wide else matmul(adjoint(q), q))
        clean = steps <= _STEPS_OF_A_CLEAN_PASS
        whitener = jnp.where(clean | (passes + 1 < max_passes), whitener, jnp.nan)
        return matmul(whitener, q) if wide else matmul(q, whitener), clean, passes + 1

    return control.while_loop(
        lambda carry: ~carry[1] & (carry[2] < max_passes),
        run_pass,
        (a, jnp.bool_(False), jnp.int32(0)),
    )[0]


def close_polar(a: Array, fallback: Array) -> tuple[Array, Array]:
    """The polar factor with no loop, or else `fallback`, and whether it is the factor.

    It is, to rounding, if the squared singular values lie within 0.3 and 1.7 times their mean.
    Each of three rounds takes the series of (I + E)^(-1/2) up to E⁴, and leaves about E⁵/2.
    """
    wide = a.shape[0] < a.shape[1]
    gram = matmul(a, adjoint(a)) if wide else matmul(adjoint(a), a)
    identity, mean = identity_like(gram), jnp.real(jnp.trace(gram)) / len(gram)

    gram = gram / mean
    factors: list[Array] = []
    for _ in range(3):
        gram = small_matmul(factors[-1], gram, factors[-1]) if factors else gram
        error = gram - identity
        square = small_matmul(error, error)
        tail = 3 / 8 * identity - 5 / 16 * error + 35 / 128 * square
        factors.append(identity - error / 2 + small_matmul(square, tail))
    whitener = small_matmul(*factors) * lax.rsqrt(mean)
    close = tree.inner(error, error) <= (2 * tree.epsilon(a)) ** (2 / 5)
    return jnp.where(close, matmul(whitener, a) if wide else matmul(a, whitener), fallback), close


def polar_step(x: Array, v: Array) -> Array:
    """The polar factor of an orthonormal `x` plus a tangent `v` of any length."""
    return unit_scale_polar(x + shortened(v))


def shortened(v: Array, power: float = 2 / 3) -> Array:
    """`v`, cut to the length eps^(−power), so that a point plus `v` keeps its rank when rounded."""
    longest = tree.epsilon(v) ** -power
    # In this unit no square overflows.
    unit = tree.tiny(v) ** 0.5
    excess = tree.inner(v * unit, v * unit) / (longest * unit) ** 2
    return v * jnp.where(excess > 1, lax.rsqrt(jnp.maximum(excess, 1)), 1)


def _whiten(gram: Array) -> tuple[Array, Array]:
    """Z near gram^(-1/2), and the steps taken. NaN input ends after one step."""
    identity = identity_like(gram)
    # Row sums bound the eigenvalues, which the iteration needs below 3.
    shrink = jnp.maximum(1, jnp.max(jnp.sum(jnp.abs(gram), axis=-1)) / 1.5)

    def newton_schulz(carry: tuple[Array, Array, Array, Array]) -> tuple[Any, ...]:
        z, w, _, steps = carry
        error = identity - w
        t = identity + error / 2
        # The step squares the error.
        unfinished = tree.inner(error, error) > tree.epsilon(gram)
        return matmul(z, t), matmul(t, w, t), unfinished, steps + 1

    z, _, _, steps = control.while_loop(
        lambda carry: carry[2] & (carry[3] < _STEPS_PER_PASS),
        newton_schulz,
        (identity / jnp.sqrt(shrink), gram / shrink, jnp.bool_(True), jnp.int32(0)),
    )
    return z, steps


@unit_scale_polar.defjvp
@standard_promotion
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), (da,) = primals, tangents
    if a.shape[0] < a.shape[1]:
        q, dq = _polar_jvp((adjoint(a),), (adjoint(da),))
        return adjoint(q), adjoint(dq)
    q = unit_scale_polar(a)
    h = sym(matmul(adjoint(q), a))
    within = matmul(adjoint(q), da)
    rotation = solve_lyapunov(h, 2 * skew(within))
    return q, matmul(q, rotation) + matmul(da - matmul(q, within), jnp.linalg.inv(h))
