"""The nuclear norm."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg.dense import adjoint, inexact, matmul, no_derivative, safe_divide, skew, sym
from jaxmanifold.pytree import number
from jaxmanifold.regularizers.base import Regularizer, real_like


class NuclearNorm(Regularizer):
    """h(x) = weight·(the sum of the singular values), which lowers the rank.

    It acts on the last two axes. Its prox takes an SVD, and one step for a whole matrix.

    Args:
        weight: A nonnegative scalar.

    Examples:
        >>> shrunk = jm.NuclearNorm(1.0).prox(jnp.diag(jnp.array([3.0, 0.5])), step=1.0)
        >>> print(jnp.linalg.matrix_rank(shrunk))
        1
    """

    weight: ArrayLike = number(at_least=0)

    def value(self, x: Array) -> Array:
        self._check_shape(jnp.shape(x))
        values = jnp.linalg.svd(inexact(x), compute_uv=False)
        return real_like(self.weight, values, ()) * jnp.sum(values)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        self._check_shape((v := inexact(v)).shape)
        if any(size != 1 for size in np.shape(step)[-2:]):
            raise ValueError(
                f"NuclearNorm's prox takes one step for a whole matrix, got steps of shape "
                f"{np.shape(step)}. A solver with a diagonal metric cannot use it: leave "
                f"solver=None."
            )
        shape = (*v.shape[:-2], 1, 1)
        threshold = real_like(self.weight, v, shape) * real_like(step, v, shape)
        tall = v.shape[-2] >= v.shape[-1]
        return _shrunk(v, threshold) if tall else adjoint(_shrunk(adjoint(v), threshold))

    def prox_jacobian(self, v: Array, step: ArrayLike) -> Callable[[Array], Array]:
        return super().prox_jacobian(inexact(v), step)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2:
            raise ValueError(
                f"NuclearNorm needs a matrix, got shape {shape}; for a vector use L21."
            )


def _svd(v: Array, threshold: Array) -> tuple[Array, Array, Array, Array, Array]:
    """U, a row of singular values, the same shrunk, Vᴴ, and the prox. None has a derivative."""
    v, threshold = lax.stop_gradient((v, threshold))
    u, values, vh = jnp.linalg.svd(v, full_matrices=False)
    kept = jnp.maximum((values := values[..., None, :]) - threshold, 0)
    return u, values, kept, vh, matmul(u * kept, vh)


@jax.custom_jvp
def _shrunk(v: Array, threshold: Array) -> Array:
    """For a tall `v`. Autodiff through the SVD would fail at repeated values, such as zeros."""
    return _svd(v, threshold)[-1] * (no_derivative(v) * no_derivative(threshold))


@_shrunk.defjvp
@standard_promotion
def _shrunk_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (v, threshold), (dv, d_threshold) = primals, tangents
    u, values, kept, vh, _ = _svd(v, threshold)
    active = (kept > 0) | (threshold == 0)
    # Divided differences of the shrinking, between singular values and between them and their
    # negatives.
    both = active & adjoint(active)
    stretch = jnp.where(both, 1, safe_divide(kept - adjoint(kept), values - adjoint(values)))
    turn = safe_divide(kept + adjoint(kept), values + adjoint(values), both.astype(kept.dtype))
    outside = safe_divide(kept, values, active.astype(kept.dtype))

    moved = matmul(dv, adjoint(vh))
    core = matmul(adjoint(u), moved)
    inside = matmul(u, stretch * sym(core) + turn * skew(core) - core * outside)
    change = matmul(inside + moved * outside - u * jnp.where(active, d_threshold, 0), vh)
    return _shrunk(v, threshold), change * (no_derivative(v) * no_derivative(threshold))
