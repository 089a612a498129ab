"""Functions of Hermitian matrices, with two derivatives that hold at repeated eigenvalues.

In the eigenbasis, the derivative multiplies entry (i, j) by the divided difference f[λᵢ, λⱼ]
(Daleckii and Krein). To differentiate that again, the basis follows a perturbation only between
eigenvalues that lie apart. What couples close ones stays in the matrix, and meets the second
divided differences. All of it is matrix products, in O(n²) memory.
"""

import abc

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, inexact, matmul, no_derivative, sym
from jaxmanifold.linalg.entry import as_data, kernel
from jaxmanifold.pytree import Struct


def sym_sqrt(a: ArrayLike) -> Array:
    """The square root of a positive semidefinite matrix; NaN for an indefinite one.

    Like `sym_inv_sqrt`, `sym_log` and `sym_exp`, it reads the Hermitian part of `a` and treats
    leading axes as batch axes. First and second derivatives are right at repeated eigenvalues,
    where those of `jnp.linalg.eigh` are not. Third derivatives are NaN.
    """
    return _checked_apply("sym_sqrt", _Sqrt(), a)


def sym_inv_sqrt(a: ArrayLike) -> Array:
    """The inverse square root of a positive definite matrix. See `sym_sqrt` for derivatives."""
    return _checked_apply("sym_inv_sqrt", _InverseSqrt(), a)


def sym_log(a: ArrayLike) -> Array:
    """The logarithm of a positive definite matrix. See `sym_sqrt` for derivatives."""
    return _checked_apply("sym_log", _Log(), a)


def sym_exp(a: ArrayLike) -> Array:
    """The exponential of a Hermitian matrix. See `sym_sqrt` for derivatives."""
    return _checked_apply("sym_exp", _Exp(), a)


def shifted_log(a: Array, add_identity: Array) -> Array:
    """log(a), or log(I + a) without the rounding error of that sum."""
    return _apply(_ShiftedLog(add_identity), a)


class _Function(Struct, abc.ABC):
    """A scalar function of an eigenvalue."""

    @abc.abstractmethod
    def value(self, w: Array) -> Array: ...

    @abc.abstractmethod
    def slope(self, a: Array, b: Array) -> Array:
        """(f(a) − f(b))/(a − b), accurate and differentiable at a = b too."""

    def scale(self, w: Array) -> Array:
        """The change in `w` over which the function's derivatives change."""
        return w


class _Sqrt(_Function):
    def value(self, w: Array) -> Array:
        # Rounding makes the zero eigenvalues of a semidefinite matrix slightly negative.
        noise = 4 * w.size * tree.epsilon(w) * w[-1]
        return jnp.sqrt(jnp.where((w < 0) & (w >= -noise), 0, w))

    def slope(self, a: Array, b: Array) -> Array:
        return 1 / (jnp.sqrt(a) + jnp.sqrt(b))


class _InverseSqrt(_Function):
    def value(self, w: Array) -> Array:
        return 1 / jnp.sqrt(w)

    def slope(self, a: Array, b: Array) -> Array:
        return -_Sqrt().slope(a, b) / jnp.sqrt(a) / jnp.sqrt(b)


class _Log(_Function):
    def value(self, w: Array) -> Array:
        return jnp.log(w)

    def slope(self, a: Array, b: Array) -> Array:
        a, b = self.scale(a), self.scale(b)
        unit = lax.stop_gradient(a + b)
        a, b = a / unit, b / unit
        z = (a - b) / (a + b)
        near = _suits_series(z)
        gap = jnp.where(near, 1, jnp.abs(a - b))
        series = 2 * (1 + z**2 / 3 + z**4 / 5) / (a + b)
        return jnp.where(near, series, jnp.log1p(gap / jnp.minimum(a, b)) / gap) / unit


class _ShiftedLog(_Log):
    add_one: Array

    def value(self, w: Array) -> Array:
        return jnp.where(self.add_one, jnp.log1p(w), jnp.log(w))

    def scale(self, w: Array) -> Array:
        return jnp.where(self.add_one, w + 1, w)


class _Exp(_Function):
    def value(self, w: Array) -> Array:
        return jnp.exp(w)

    def slope(self, a: Array, b: Array) -> Array:
        z = (a - b) / 2
        near = _suits_series(z)
        gap = jnp.where(near, 1, jnp.abs(a - b))
        series = jnp.exp((a + b) / 2) * (1 + z**2 / 6 + z**4 / 120)
        return jnp.where(near, series, -jnp.exp(jnp.maximum(a, b)) * jnp.expm1(-gap) / gap)

    def scale(self, w: Array) -> Array:
        return jnp.ones_like(w)


def _suits_series(z: Array) -> Array:
    return jnp.abs(z) < tree.epsilon(z) ** (1 / 6)


def _checked_apply(name: str, function: _Function, a: ArrayLike) -> Array:
    shape = jnp.shape(matrices := as_data("a", a))
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"{name} takes a square matrix, got shape {shape}.")
    return _apply_to_each(function, matrices)


@kernel
def _apply_to_each(function: _Function, a: Array) -> Array:
    if a.ndim > 2:
        return jax.vmap(_apply_to_each, (None, 0))(function, a)
    return _apply(function, inexact(a))


def _block_eigh(function: _Function, a: Array) -> tuple[Array, Array, Array]:
    """a = U(diag(w) + coupling)Uᴴ, to first order in a change of `a`.

    The eigenvalues are constants. The coupling is 0, and varies between close eigenvalues.
    """
    frozen = lax.stop_gradient(a)
    w, u = jnp.linalg.eigh(frozen)
    change = matmul(adjoint(u), sym(a - frozen), u)
    gap, scale = w[None, :] - w[:, None], jnp.abs(function.scale(w))
    # This balances the cancellation over a small gap, eps/gap, against the mean's error, gap².
    close = jnp.abs(gap) <= tree.epsilon(w) ** (1 / 3) * (scale[None, :] + scale[:, None]) / 2
    turn = jnp.where(close, 0, change / jnp.where(close, 1, gap))
    return w, (u + matmul(u, turn)) * no_derivative(a, order=2), jnp.where(close, change, 0)


def _value(function: _Function, w: Array, u: Array, coupling: Array) -> Array:
    slopes = function.slope(w[:, None], w[None, :])
    # The square root of 0 has a value, though no slope.
    change = jnp.where(jnp.isfinite(slopes), slopes, 0) * coupling
    return sym(matmul(u, jnp.diag(function.value(w)) + change, adjoint(u)))


# Neither the body nor the rule leans on a custom rule, which a `lax.scan` can drop.
@jax.custom_jvp
def _apply(function: _Function, a: Array) -> Array:
    return _value(function, *_block_eigh(function, a))


@_apply.defjvp
@standard_promotion
def _apply_jvp(
    primals: tuple[_Function, Array], tangents: tuple[_Function, Array]
) -> tuple[Array, Array]:
    (function, a), (_, da) = primals, tangents
    w, u, coupling = _block_eigh(function, a)
    row, column, scale = w[:, None], w[None, :], function.scale(w)
    # Relative to `scale`, the second differences overflow no sooner than the first.
    slopes, bends = jax.jvp(lambda row: function.slope(row, column), (row,), (scale[:, None],))
    e = matmul(adjoint(u), sym(da), u)
    # `coupling` is zero, so only its derivative counts. For close λᵢ and λₖ,
    # f[λᵢ, λₖ, λⱼ] is the mean of f[λᵢ, λᵢ, λⱼ] and f[λₖ, λₖ, λⱼ].
    second = bends * matmul(coupling / scale[:, None], e)
    second += matmul(coupling / scale[None, :], bends * e)
    return _value(function, w, u, coupling), sym(matmul(u, slopes * e + second, adjoint(u)))
