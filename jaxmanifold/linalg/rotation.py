"""The nearest rotation and the logarithm of one, without the Schur form.

A rotation is a unitary matrix of determinant 1, real or complex. Each function finds its value by
a route that cannot be differentiated, and its derivatives from the equation that defines it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.backend import control
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import (
    adjoint,
    diagonal_part,
    identity_like,
    matmul,
    no_derivative,
    skew,
    sym,
)
from jaxmanifold.linalg.expm import expm

_BISECTIONS = 60  # more than the 53 bits of float64
_MAX_SIGN_STEPS = 150  # each grows a small sine by 1.5, and 1.5¹⁵⁰ is far above 1/eps


def generator_part(a: Array) -> Array:
    """The projection onto skew-Hermitian matrices of trace 0, whose exponentials are rotations."""
    a = skew(a)
    return a - jnp.trace(a) / len(a) * identity_like(a) if jnp.iscomplexobj(a) else a


@jax.custom_jvp
def nearest_rotation(a: Array) -> Array:
    """The rotation nearest to the square `a`; NaN if `a` lacks more than one rank."""
    u, s, vh = jnp.linalg.svd(a)
    determinant = jnp.linalg.slogdet(matmul(u, vh))[0]
    if jnp.iscomplexobj(a):
        turns = jnp.exp(-1j * _shares_of_angle(jnp.angle(determinant), s))
    else:
        turns = jnp.ones_like(s).at[-1].set(determinant)
    determined = len(a) == 1 or s[-2] > 4 * tree.epsilon(a) * s[0]
    r = matmul(u * turns[None, :], vh) * no_derivative(a)
    return jnp.where(determined & tree.all_finite(a), r, jnp.nan)


def _shares_of_angle(angle: Array, s: Array) -> Array:
    """The φ with Σφ = angle that maximise Σ s·cos φ. They have equal s·sin φ."""

    def others(last: Array) -> Array:
        return jnp.arcsin(s[-1] / s[:-1] * jnp.sin(last))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        short = jnp.abs(middle + jnp.sum(others(middle))) < jnp.abs(angle)
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    shares = others(control.fori_loop(_BISECTIONS, halve, (jnp.zeros_like(angle), angle))[1])
    return jnp.append(shares, angle - jnp.sum(shares))


@nearest_rotation.defjvp
@standard_promotion
def _nearest_rotation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), (da,) = primals, tangents
    r = nearest_rotation(a)
    # The generator part of RᴴA stays zero as R turns to R(I + Ω).
    normal = matmul(adjoint(r), a)
    h, basis = jnp.linalg.eigh(lax.stop_gradient(normal))
    diagonal = jnp.eye(len(a), dtype=bool)

    def solve(rhs: Array) -> Array:
        rhs = matmul(adjoint(basis), generator_part(rhs), basis)
        turn = jnp.where(diagonal, 0, 2 * rhs / jnp.where(diagonal, 1, h[:, None] + h[None, :]))
        if jnp.iscomplexobj(a):
            turn += jnp.diag(_traceless_quotient(diagonal_part(rhs), h))
        return matmul(basis, turn, adjoint(basis))

    def condition(turn: Array) -> Array:
        return generator_part(matmul(generator_part(turn), sym(normal)))

    rhs = generator_part(matmul(adjoint(r), da))
    return r, matmul(r, _solve(condition, rhs, solve))


def _traceless_quotient(b: Array, h: Array) -> Array:
    """ω with Σω = 0 and h·ω = b − ν for some ν. Only h[0] may be zero or negative."""
    weights, excess = 1 / h[1:], b[1:] - b[0]
    first = -jnp.sum(weights * excess) / (1 + h[0] * jnp.sum(weights))
    return jnp.append(first, weights * (excess + h[0] * first))


def _solve(
    operator: Callable[[Array], Array], rhs: Array, solve: Callable[[Array], Array]
) -> Array:
    """`solve(rhs)`, differentiated through the `operator` that it inverts."""

    def transposed(_: Callable[[Array], Array], b: Array) -> Array:
        return jax.linear_transpose(solve, b)(b)[0]

    return lax.custom_linear_solve(operator, rhs, lambda _, b: solve(b), transposed)


@jax.custom_jvp
def rotation_log(change: Array) -> Array:
    """The shortest generator L with exp(L) = I + change. At a half turn, one of the shortest."""
    cosines, basis = jnp.linalg.eigh(identity_like(change) + sym(change))
    sine = matmul(adjoint(basis), skew(change), basis)
    wide = cosines < _cut(cosines)
    both_wide, both_narrow = jnp.outer(wide, wide), jnp.outer(~wide, ~wide)
    # A sine near π says little about the angle's ratio to it, so measure from the half turn.
    ratios = _angles_over_sines(jnp.where(wide, -cosines, cosines))
    ratios = jnp.where(wide, -ratios, ratios)
    log = jnp.where(both_wide | both_narrow, skew(sine * ratios[None, :]), 0)
    if jnp.iscomplexobj(change):
        log = _shortest_traceless(log + jnp.diag(1j * jnp.pi * wide.astype(cosines.dtype)))
    else:
        log += jnp.pi * _quarter_turns(jnp.where(both_wide, skew(sine), 0), wide)
    return skew(matmul(basis, log, adjoint(basis))) * no_derivative(change)


def _cut(cosines: Array) -> Array:
    """A cosine in (−1/2, 0) far from all of these, so that rounding splits no plane in two."""
    ends = jnp.array([-0.5, 0], cosines.dtype)
    marks = jnp.concatenate([ends[:1], jnp.clip(cosines, *ends), ends[1:]])
    widest = jnp.argmax(jnp.diff(marks))
    return (marks[widest] + marks[widest + 1]) / 2


def _angles_over_sines(cosines: Array) -> Array:
    angles = jnp.arccos(jnp.minimum(cosines, 1))
    return 1 / jnp.sinc(angles / jnp.pi)


def _quarter_turns(sine: Array, wide: Array) -> Array:
    """The skew `sine` with each plane scaled to size 1. NaN if the dimension of `wide` is odd."""
    # An exact half turn has no sense and no planes of its own. This gives it some.
    pairs = jnp.diag((jnp.arange(len(sine) - 1) % 2 == 0) & wide[1:], 1).astype(sine.dtype)
    target = jnp.diag(wide).astype(sine.dtype)

    def newton_schulz(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turns, _, steps = carry
        error = target + matmul(turns, turns)
        unfinished = tree.inner(error, error) > tree.epsilon(sine)
        return skew(turns + matmul(turns, error) / 2), unfinished, steps + 1

    turns, unfinished, _ = control.while_loop(
        lambda carry: carry[1] & (carry[2] < _MAX_SIGN_STEPS),
        newton_schulz,
        (sine + jnp.e * tree.epsilon(sine) * skew(pairs), jnp.bool_(True), jnp.int32(0)),
    )
    return jnp.where(unfinished, jnp.nan, turns)


def _shortest_traceless(log: Array) -> Array:
    """Of the logarithms that differ from this one by whole turns, the shortest of trace 0."""
    angles, basis = jnp.linalg.eigh(-1j * log)
    # The angles ascend and span less than a whole turn, so any excess comes off the ends.
    excess, rank = jnp.round(jnp.sum(angles) / (2 * jnp.pi)), jnp.arange(len(log))
    turns = (rank < -excess).astype(angles.dtype) - (rank[::-1] < excess).astype(angles.dtype)
    return log + matmul(basis * (2j * jnp.pi * turns)[None, :], adjoint(basis))


@rotation_log.defjvp
@standard_promotion
def _rotation_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (change,), (d_change,) = primals, tangents
    log, inverse = rotation_log(change), identity_like(change) + adjoint(change)
    angles, basis = jnp.linalg.eigh(-1j * lax.stop_gradient(log))
    half_gaps = (angles[:, None] - angles[None, :]) / 2
    damping = jnp.sinc(half_gaps / jnp.pi)
    # Across a half turn the logarithm jumps. Those directions get the derivative 0.
    jumps = jnp.abs(damping) < tree.epsilon(log) ** 0.5
    gains = jnp.where(jumps, 0, jnp.exp(1j * half_gaps) / jnp.where(jumps, 1, damping))

    def solve(rhs: Array) -> Array:
        d_log = matmul(basis, gains * matmul(adjoint(basis), rhs, basis), adjoint(basis))
        return skew(d_log if jnp.iscomplexobj(log) else jnp.real(d_log))

    def turn(d_log: Array) -> Array:
        return matmul(inverse, jax.jvp(expm, (log,), (d_log,))[1])

    return log, _solve(turn, generator_part(matmul(inverse, d_change)), solve)
