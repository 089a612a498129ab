"""Matrices with orthonormal columns."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, matmul, q_factor, sym
from jaxmanifold.linalg.expm import expm
from jaxmanifold.linalg.lyapunov import solve_lyapunov
from jaxmanifold.linalg.polar import close_polar, polar, polar_step, shortened, unit_scale_polar
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold, gaussian
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.pytree import static


def _qr_retraction(x: Array, v: Array) -> Array:
    return q_factor(x + v)


def _cayley_retraction(x: Array, v: Array) -> Array:
    """(I − W/2)⁻¹(I + W/2)X for the skew W of rank 2p with WX = V, by Woodbury's identity."""
    # The system's condition number can be the square of the step's length.
    v = shortened(v, 1 / 2)
    u = v - matmul(x, matmul(adjoint(x), v)) / 2
    # Balancing the two halves keeps the small system well scaled for long steps.
    balance = jnp.maximum(1, tree.largest_entry(u))
    left = jnp.hstack([u / balance, x])
    right = adjoint(jnp.hstack([x, -u / balance])) * balance
    core = matmul(right, left)
    y = x + matmul(left, jnp.linalg.solve(identity_like(core) - core / 2, matmul(right, x)))
    # The transform preserves XᴴX, errors included, so they would add up over a run.
    return unit_scale_polar(y)


_RETRACTIONS = {"polar": polar_step, "qr": _qr_retraction, "cayley": _cayley_retraction}


class Frames(Constrained):
    """The geometry that every manifold of orthonormal n×p matrices shares."""

    n: int = static()
    p: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    def project(self, y: Array) -> Array:
        return polar(self._as_point("y", y))

    def retract(self, x: Array, v: Array) -> Array:
        return polar_step(x, v)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        # Unlike `project`, QR also copes with the rare draw that is nearly singular.
        return q_factor(gaussian(key, self.shape, dtype))

    def exp(self, x: Array, v: Array) -> Array:
        """The geodesic of the embedded metric (Edelman, Arias and Smith, 1998)."""
        # Balanced, the blocks grow with the step and not with its square.
        balance = jnp.maximum(1, tree.norm(lax.stop_gradient(v)))
        turn, spread = matmul(adjoint(x), v), matmul(adjoint(v), v / balance)
        flow = expm(jnp.block([[turn, -spread], [balance * identity_like(turn), turn]]))
        moved = matmul(jnp.hstack([x, v / balance]), flow[:, : self.p], expm(-turn))
        return unit_scale_polar(moved)

    def _extent(self, x: Array) -> float:
        return self.p**0.5

    def _rounding(self, x: Array) -> float:
        return gram_rounding(x)

    def _normal_part(self, x: Array, v: Array) -> Array:
        return sym(matmul(adjoint(x), v))

    def _normal(self, x: Array, multiplier: Array) -> Array:
        return matmul(x, multiplier)

    def _normal_diagonal(self, multiplier: Array) -> Array:
        return jnp.real(jnp.diagonal(multiplier))[None, :]

    def _violation(self, x: Array) -> Array:
        gram = self._normal_part(x, x)
        return gram - identity_like(gram)

    def _project_nearby(self, y: Array) -> Array:
        return unit_scale_polar(y)

    def _project_close(self, y: Array, x: Array) -> tuple[Array, Array]:
        return close_polar(y, x)

    def _unproject(self, x: Array, y: Array) -> Array:
        # X + V = Y(I + S). Solving for the small S, not for I + S, keeps short steps accurate.
        gap = y - x
        stretch = solve_lyapunov(matmul(adjoint(x), y), -2 * self._normal_part(x, gap))
        return gap + matmul(y, stretch)


def retract_closely(manifold: Manifold, x: Tree, v: Tree) -> tuple[Tree, Array]:
    """`retract`, and whether it got there. On frames it has no loop, and a limited reach."""
    # A caller's subclass may have a retraction of its own.
    ours = type(manifold).retract in (Frames.retract, Stiefel.retract)
    if ours and getattr(manifold, "retraction", "polar") == "polar":
        return close_polar(x + v, x)
    return manifold.retract(x, v), jnp.bool_(True)


def gram_rounding(x: Array) -> float:
    """The error in XᴴX for an orthonormal X. A long sum's grows with the root of its length."""
    n, p = x.shape
    return max(8, n**0.5 / 4) * p**0.5 * tree.epsilon(x)


def checked_frame_size(name: str, n: int, p: int) -> dict[str, int]:
    n, p = checks.size(f"{name}'s n", n), checks.size(f"{name}'s p", p)
    if p > n:
        raise ValueError(f"{name}(n, p) needs p <= n: {p} columns of length {n} are dependent.")
    return {"n": n, "p": p}


class Stiefel(Frames):
    """n×p matrices with XᴴX = I.

    Args:
        n: The number of rows.
        p: The number of columns, at most `n`.
        retraction: `"polar"`, `"qr"` or `"cayley"`. Each costs O(np²).
    """

    retraction: str = static(default="polar", choices=_RETRACTIONS, kw_only=True)

    _accepted_terms = ("finite", "row_norms")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(**checked_frame_size("Stiefel", self.n, self.p))

    def __repr__(self) -> str:
        option = "" if self.retraction == "polar" else f", retraction={self.retraction!r}"
        return f"Stiefel({self.n}, {self.p}{option})"

    def retract(self, x: Array, v: Array) -> Array:
        return _RETRACTIONS[self.retraction](x, v)

    def inverse_retract(self, x: Array, y: Array) -> Array:
        """The tangent v with `retract(x, v) = y`, for the polar retraction only; NaN if none."""
        if self.retraction != "polar":
            raise NotImplementedError(
                f"Only the polar retraction has an inverse here; use Stiefel({self.n}, {self.p})."
            )
        return super().inverse_retract(x, y)
