"""Matrices of a given rank, held as thin factors."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax, random
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import (
    adjoint,
    identity_like,
    inexact,
    matmul,
    phase,
    q_factor,
    safe_sqrt,
)
from jaxmanifold.linalg.entry import as_data
from jaxmanifold.linalg.low_rank import LowRank, differentiable, factor_velocity, product_svd, split
from jaxmanifold.manifolds.base import gaussian, shaped
from jaxmanifold.manifolds.factored import Factored
from jaxmanifold.manifolds.stiefel import gram_rounding
from jaxmanifold.pytree import Struct, replace, static

__all__ = ["FixedRank", "LowRank", "LowRankTangent"]


class LowRankTangent(Struct):
    """The tangent U·core·Vᴴ + u·Vᴴ + U·vh at `LowRank(U, s, Vᴴ)`, with Uᴴu = 0 and vh·V = 0."""

    core: Array
    u: Array
    vh: Array


class FixedRank(Factored):
    """m×n matrices of rank k, with the metric of the space around them.

    A point is `LowRank(u, s, vh)`, a thin SVD, and no operation forms the m×n matrix. A start may
    also be a `LowRank` with any factors of width k or more, or a dense matrix.

    The cost must depend on its `LowRank` only through the product, as `.dense()` and `.at()` do,
    and accept factors of any width: it is called with factors of width 2k that are no SVD. This
    gives the gradient without dividing by s. A `gradient` or `hessian` given to `Problem` is with
    respect to those factors.

    A tangent at (U, s, Vᴴ) has the fields `core`, `u` and `vh`, and stands for
    U·core·Vᴴ + u·Vᴴ + U·vh. `to_tangent` makes one from a `LowRank` or a dense matrix.
    """

    m: int = static()
    n: int = static()
    k: int = static()

    def __post_init__(self) -> None:
        self._set(**{name: checks.size(f"FixedRank's {name}", vars(self)[name]) for name in "mnk"})
        if self.k > min(self.m, self.n):
            raise ValueError(
                f"FixedRank(m, n, k) needs k <= min(m, n): no {self.m}×{self.n} matrix has "
                f"rank {self.k}."
            )

    def __repr__(self) -> str:
        return f"FixedRank({self.m}, {self.n}, {self.k})"

    def project(self, y: LowRank | Array) -> LowRank:
        left, right = map(inexact, _factors(y))
        kept, dropped = split(product_svd(left, right), self.k)
        full_rank = (kept.s.size == self.k) & (kept.s[-1] > 4 * tree.epsilon(kept) * kept.s[0])
        kept = tree.where(full_rank, kept, tree.scale(jnp.nan, kept))
        return differentiable(kept, dropped, left, right)

    def to_tangent(self, x: LowRank, v: LowRankTangent | LowRank | Array) -> LowRankTangent:
        if isinstance(v, LowRankTangent):
            u = v.u - matmul(x.u, matmul(adjoint(x.u), v.u))
            return LowRankTangent(v.core, u, v.vh - matmul(v.vh, adjoint(x.vh), x.vh))
        if isinstance(v, LowRank):
            return _tangent_of_product(x, v._left, v.vh)
        return _tangent(x, matmul(v, adjoint(x.vh)), matmul(adjoint(x.u), v))

    def transport(self, x: LowRank, y: LowRank, v: LowRankTangent) -> LowRankTangent:
        return _tangent_of_product(y, *_tangent_factors(x, v))

    def retract(self, x: LowRank, v: LowRankTangent) -> LowRank:
        """The best approximation of rank k to x + v."""
        left, right = _tangent_factors(x, LowRankTangent(v.core + jnp.diag(x.s), v.u, v.vh))
        kept, dropped = split(product_svd(left, right), self.k)
        start = lax.stop_gradient(x)
        # Of the phases that an SVD leaves open, take those nearest to the start's.
        turn = phase(jnp.sum(jnp.conj(kept.u) * start.u, axis=0, keepdims=True))
        floor = tree.epsilon(x) ** 2 * kept.s[0] + tree.tiny(x)
        s = jnp.maximum(kept.s, floor).astype(x.s.dtype)
        kept = LowRank(kept.u * turn, s, adjoint(turn) * kept.vh)
        # Repeated singular values leave a rotation open too, but a zero step must change nothing.
        still = jnp.all(v.core == 0) & jnp.all(v.u == 0) & jnp.all(v.vh == 0)
        kept, dropped = tree.where(still, (start, tree.zeros_like(dropped)), (kept, dropped))
        return differentiable(kept, dropped, left, right)

    def riemannian_gradient(self, x: LowRank, gradient: LowRank | Array) -> LowRankTangent:
        """From the Euclidean gradient: dense, or a `LowRank` of the gradients in the factors."""
        if not isinstance(gradient, LowRank):
            return self.to_tangent(x, gradient)
        return _tangent(x, *self._sketches(x, gradient))

    def riemannian_hessian(
        self, x: LowRank, gradient: LowRank | Array, hessian_v: LowRank | Array, v: LowRankTangent
    ) -> LowRankTangent:
        k, s = self.k, jnp.real(x.s)[None, :]
        if isinstance(gradient, LowRank) and isinstance(hessian_v, LowRank):
            if gradient.s.size == k:
                raise ValueError(
                    "Derivatives in the factors of x do not determine the Hessian here. Pass the "
                    "dense gradient and product."
                )
            # The halves that the gradient leaves unused hold its products with the tangent.
            g_v = hessian_v.u[:, :k] - hessian_v.u[:, k:] * s
            g_v -= matmul(self._sketches(x, gradient)[0], adjoint(v.core))
            uh_g = hessian_v.vh[k:]
        else:
            dense = jnp.asarray(gradient)
            g_v, uh_g = matmul(dense, adjoint(v.vh)), matmul(adjoint(v.u), dense)
        flat, bend = self.riemannian_gradient(x, hessian_v), _tangent(x, g_v, uh_g)
        return LowRankTangent(flat.core, flat.u + bend.u / s, flat.vh + bend.vh / s.T)

    def feasibility(self, x: LowRank) -> Array:
        """How far the factors are from orthonormal; infinite unless every s is positive."""
        grams = matmul(adjoint(x.u), x.u), matmul(x.vh, adjoint(x.vh))
        violations = [gram - identity_like(gram) for gram in grams]
        positive = jnp.all((jnp.real(x.s) > 0) & jnp.isfinite(x.s))
        return jnp.where(positive, safe_sqrt(tree.inner(violations, violations)), jnp.inf)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> LowRank:
        """Uniform singular vectors, and singular values between 1 and 2."""
        keys = random.split(key, 3)
        u = q_factor(gaussian(keys[0], (self.m, self.k), dtype))
        v = q_factor(gaussian(keys[1], (self.n, self.k), dtype))
        s = 2 - jnp.sort(random.uniform(keys[2], (self.k,), tree.real_dtype(u)))
        return LowRank(u, s, adjoint(v))

    def _as_point(self, name: str, x: Any) -> LowRank:
        if isinstance(x, tuple):
            raise TypeError(f"{name} is a tuple; pass LowRank(u, s, vh), or a dense matrix.")
        if not isinstance(x, LowRank):
            dense = checks.as_array(name, x)
            if dense.shape != (self.m, self.n):
                raise ValueError(
                    f"{name} has shape {dense.shape}, but points of {self} are "
                    f"LowRank(u, s, vh), or dense with shape {(self.m, self.n)}."
                )
            return self.project(dense)
        u, s, vh = (checks.as_array(f"{name}.{f}", getattr(x, f)) for f in ("u", "s", "vh"))
        width = max(s.size, self.k)
        if (u.shape, s.shape, vh.shape) != ((self.m, width), (width,), (width, self.n)):
            raise ValueError(
                f"{name} has factors of shapes {u.shape}, {s.shape} and {vh.shape}, but those of "
                f"{self} have {(self.m, self.k)}, {(self.k,)} and {(self.k, self.n)}."
            )
        if width > self.k or jnp.iscomplexobj(u) != jnp.iscomplexobj(vh):
            return self.project(LowRank(u, s, vh))
        return LowRank(u, s, vh)

    def _checked(self, name: str, value: Any, stack: tuple[int, ...], is_point: bool) -> Any:
        if not isinstance(value, LowRank | LowRankTangent):
            return shaped(self, name, value, (*stack, self.m, self.n))
        k = self.k
        if isinstance(value, LowRank) and not is_point:
            k = (k, *jnp.shape(as_data(f"{name}.s", value.s)))[-1]
        shapes = {"u": (self.m, k), "s": (k,), "core": (k, k), "vh": (k, self.n)}
        factors = {
            field: shaped(self, f"{name}.{field}", factor, stack + shapes[field])
            for field, factor in vars(value).items()
        }
        return replace(value, **factors)

    def _extent(self, x: LowRank) -> Array:
        peak = tree.largest_entry(x.s)
        return peak * jnp.maximum(1, tree.norm(x.s / peak))

    def _rounding(self, x: LowRank) -> float:
        return 2 * (gram_rounding(x.u) + gram_rounding(x.vh.T))

    def _ambient_norm(self, x: LowRank, gradient: LowRank) -> Array:
        return tree.norm(self._sketches(x, gradient))

    def _lift(self, x: LowRank) -> LowRank:
        """U·SVᴴ + 0·Vᴴ. For a Euclidean gradient G, the gradient in the 0 is GV, in SVᴴ UᴴG."""
        return LowRank(
            jnp.hstack([x.u, jnp.zeros_like(x.u)]),
            jnp.ones(2 * self.k, tree.real_dtype(x)),
            jnp.vstack([x.s[:, None] * x.vh, x.vh]),
        )

    def _lift_tangent(self, x: LowRank, v: LowRankTangent) -> LowRank:
        return LowRank(
            jnp.hstack([jnp.zeros_like(v.u), v.u]),
            jnp.zeros(2 * self.k, tree.real_dtype(x)),
            jnp.vstack([matmul(v.core, x.vh) + v.vh, jnp.zeros_like(v.vh)]),
        )

    def _velocity(self, x: LowRank, v: LowRankTangent) -> LowRank:
        return factor_velocity(x, v.core, v.u, v.vh)

    def _to_coordinates(self, x: LowRank, v: LowRankTangent | LowRank) -> LowRankTangent:
        return v if isinstance(v, LowRankTangent) else self.to_tangent(x, v)

    def _sketches(self, x: LowRank, gradient: LowRank) -> tuple[Array, Array]:
        """GV and UᴴG, from a gradient in the factors of `_lift(x)`, or else in those of `x`."""
        if gradient.s.size == self.k:
            return gradient.u / x.s[None, :], gradient.vh / x.s[:, None]
        return gradient.u[:, self.k :], gradient.vh[: self.k]


def _factors(y: LowRank | Array) -> tuple[Array, Array]:
    if isinstance(y, LowRank):
        return y._left, y.vh
    y = inexact(y)
    m, n = y.shape
    return (y, jnp.eye(n, dtype=y.dtype)) if m >= n else (jnp.eye(m, dtype=y.dtype), y)


def _tangent_factors(x: LowRank, v: LowRankTangent) -> tuple[Array, Array]:
    return jnp.hstack([x.u, v.u]), jnp.vstack([matmul(v.core, x.vh) + v.vh, x.vh])


def _tangent(x: LowRank, z_v: Array, uh_z: Array) -> LowRankTangent:
    """The tangent part of a matrix Z, from ZV and UᴴZ."""
    core = matmul(adjoint(x.u), z_v)
    return LowRankTangent(core, z_v - matmul(x.u, core), uh_z - matmul(uh_z, adjoint(x.vh), x.vh))


def _tangent_of_product(x: LowRank, left: Array, right: Array) -> LowRankTangent:
    z_v = matmul(left, matmul(right, adjoint(x.vh)))
    return _tangent(x, z_v, matmul(adjoint(x.u), left, right))
