"""Positive definite matrices."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import inexact, safe_sqrt, skew, sym
from jaxmanifold.linalg.symmetric import sym_exp
from jaxmanifold.manifolds.base import ArrayManifold, gaussian
from jaxmanifold.manifolds.spd_metrics import METRICS, Metric, is_definite
from jaxmanifold.pytree import static


class SPD(ArrayManifold):
    """Symmetric, or Hermitian, positive definite n×n matrices.

    No definite matrix is nearest to an indefinite one, so `project` gives the Hermitian part if
    that is definite, and NaN if not.

    The default metric, tr(X⁻¹UX⁻¹V), does not depend on the units of X. It suits costs that grow
    towards singular matrices, such as a Gaussian likelihood or a sum of squared distances. One that
    stays bounded there, like ‖X − S‖², is flat in any direction in which X is far too small: give
    it the Bures-Wasserstein metric, whose distance is that of optimal transport between centred
    Gaussians. The log-Euclidean distance is ‖log X − log Y‖.

    `retract` is `exp`, and `transport` is parallel along the geodesic. Under Bures-Wasserstein a
    geodesic can reach a singular matrix, so `retract` stops short of those; `transport` projects.

    Args:
        n: The number of rows and columns.
        metric: `"affine-invariant"`, `"bures-wasserstein"` or `"log-euclidean"`.
    """

    n: int = static()
    metric: str = static(default="affine-invariant", choices=METRICS, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(n=checks.size("SPD's n", self.n))

    def __repr__(self) -> str:
        option = "" if self.metric == "affine-invariant" else f", metric={self.metric!r}"
        return f"SPD({self.n}{option})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def _metric(self) -> Metric:
        return METRICS[self.metric]

    def project(self, y: Array) -> Array:
        y = sym(inexact(self._as_point("y", y)))
        return jnp.where(is_definite(y), y, jnp.nan)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return sym(v)

    def retract(self, x: Array, v: Array) -> Array:
        return self._metric.retract(x, v)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return self._metric.transport(x, y, v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return self._metric.inner(x, u, v)

    def riemannian_gradient(self, x: Array, gradient: Array) -> Array:
        return self._metric.gradient(x, gradient)

    def riemannian_hessian(self, x: Array, gradient: Array, hessian_v: Array, v: Array) -> Array:
        return self._metric.hessian(x, gradient, hessian_v, v)

    def exp(self, x: Array, v: Array) -> Array:
        return self._metric.exp(x, v)

    def log(self, x: Array, y: Array) -> Array:
        return self._metric.log(x, y)

    def distance(self, x: Array, y: Array) -> Array:
        chord = self._metric.chord(x, y)
        return safe_sqrt(tree.inner(chord, chord))

    def feasibility(self, x: Array) -> Array:
        """The skew part of `x` relative to its largest entry; infinite unless `x` is definite."""
        violation = skew(x) / tree.largest_entry(x)
        return jnp.where(is_definite(x), safe_sqrt(tree.inner(violation, violation)), jnp.inf)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        """A matrix whose eigenvalues spread about 1, by a factor that does not grow with n."""
        return sym_exp(gaussian(key, self.shape, dtype) / (2 * self.n) ** 0.5)

    def _extent(self, x: Array) -> Array | float:
        return self._metric.extent(x)

    def _rounding(self, x: Array) -> float:
        return 8 * tree.epsilon(x) * self.n**0.5

    def _ambient_norm(self, x: Array, gradient: Array) -> Array:
        return self._metric.ambient_norm(x, gradient)

    def _to_coordinates(self, x: Array, v: Array) -> Array:
        return self._metric.to_coordinates(x, v)

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return self._metric.from_coordinates(x, coordinates)
