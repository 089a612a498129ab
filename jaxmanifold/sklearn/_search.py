"""The search for orthonormal loadings with a given number of nonzeros.

A plain penalty cannot give every count, because components collapse onto single features as it
grows, and it biases the loadings that it leaves. So the penalty here spares the entries that matter
most, as many as are wanted, and grows until the others are zero. The spared ones are chosen anew
after each solve. The result is stationary, with no penalty, among frames with the same zeros.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

import jaxmanifold as jm
from jaxmanifold.sklearn import _frames
from jaxmanifold.sklearn._covariance import Centred, Covariance

# The first strengths of the penalty. A weak one would let a nearly sparse start turn back.
_FROM_PRINCIPAL, _FROM_ROTATED, _FROM_SPARSE = 0.1, 0.4, 2.0
_MAX_ROUNDS, _MAX_SURPLUS = 50, 3  # of solves in one pruning, and of extra nonzeros to try
_STRONG, _MAX_WEIGHT = 8.0, 10.0  # a strength; and a weight, in units of the largest variance
# Variances below this share of the largest would take too many steps to resolve.
_FAINT = 1e-6
# A spared entry can be forced to zero by orthogonality, and then ends as noise.
_NEGLIGIBLE = 1e-7
# Solves on the way only have to rank the entries.
_ROUGH_TOL, _ROUGH_STEPS = 1e-4, 200
# No share above, and no tolerance, is less than this many roundings.
_ROUNDING = 100

Count: TypeAlias = Any  # of nonzeros: an integer for all components together, or an array of each's


class Loadings(NamedTuple):
    x: np.ndarray
    value: float = 0.0
    status: jm.Status = jm.Status.CONVERGED

    @property
    def failed(self) -> bool:
        return self.status != jm.Status.CONVERGED


def is_near(count: Any, target: Any) -> bool:
    return bool(np.all(abs(count - target) <= target / 20))


def _axis(count: Count) -> int | None:
    """The axis of the loadings that `count` counts along."""
    return 0 if np.ndim(count) else None


def _above_rounding(share: float, dtype: Any) -> float:
    return max(share, _ROUNDING * float(np.finfo(dtype).eps))


def _factor(x: Array, image: Array) -> Array:
    # On the manifold the shift only adds noise of equal variance to each feature, which leaves
    # the principal axes optimal. It keeps the cost smooth where scores are linearly dependent.
    return jnp.linalg.cholesky(x.T @ image + _above_rounding(_FAINT, x.dtype) * jnp.eye(x.shape[1]))


# Every solve traces its functions afresh. Under `jit` they are traced once for a whole fit.
@jax.jit
def _cost(x: Array, product: Any, scale: Array) -> Array:
    """Minus the mean of the scores' total variance and of their adjusted variance.

    The first alone lets components repeat each other, and the second alone reconstructs worse.
    """
    factor = _factor(x, scale * product(x))
    return -(jnp.sum(factor**2) + jnp.sum(jnp.diagonal(factor) ** 2)) / 2


@jax.jit
def _gradient(x: Array, product: Any, scale: Array) -> Array:
    image, identity = scale * product(x), jnp.eye(x.shape[1])
    factor = _factor(x, image)
    # Row j combines the scores into the part of score j that those before it do not predict.
    residuals = jnp.diagonal(factor)[:, None] * solve_triangular(factor, identity, lower=True)
    return -image @ (identity + residuals.T @ residuals)


class Search:
    """One fit, in JAX's default float. It counts entries of the loadings, or rows if `whole_rows`.

    Attributes:
        longest: The most steps that a solve has taken. Plain PCA counts as one.
    """

    def __init__(self, data: Centred, p: int, whole_rows: bool, tol: float, max_steps: int) -> None:
        self.whole_rows, self.max_steps = whole_rows, max_steps
        self.tol, self.negligible = (
            _above_rounding(s, jnp.result_type(float)) for s in (tol, _NEGLIGIBLE)
        )
        self.longest = 1
        self.covariance = Covariance(data, p)
        squares, variances = data.column_squares(), self.covariance.eigenvalues
        self.scale = 1 / variances[0]
        rank = np.sum(variances > len(squares) * np.finfo(float).eps * variances[0])
        axes = np.where(squares[:, None] > 0, self.covariance.eigenvectors[:, :rank], 0)
        self.axes = _frames.completed(_frames.signed(axes), p)
        self.varying = int(np.count_nonzero(squares))

        # What a component gains over an arbitrary direction, which is what sparsity can cost it.
        others = (squares.sum() - variances.sum()) / max(self.varying - p, 1)
        gains = self.scale * np.maximum(variances - others, variances / 100)
        gains[rank:] = gains[rank - 1]
        self.gains = np.maximum(gains, _FAINT)
        # At strength 1, the penalty on the principal axes equals their gain.
        lengths = self._sizes(self.axes).sum(axis=0)
        self.unit_weight = (self.gains.sum() if whole_rows else self.gains) / lengths
        self.rough_tol = max(_ROUGH_TOL * self.gains.min(), self.tol)

        # A second start. Rotating changes neither a single column nor the norms of the rows.
        self.rotated, self.rotation_keeps = None, 0.0
        if p > 1 and not whole_rows:
            rotated = _frames.signed(_frames.varimax(self.axes))
            order, added = _frames.by_variance(rotated.T @ self._image(rotated))
            self.rotated = rotated[:, order]
            self.rotation_keeps = added.sum() / (self.scale * variances.sum())

    def count(self, x: np.ndarray, like: Count = 0) -> Count:
        return np.count_nonzero(self._sizes(x), axis=_axis(like))

    def count_above(self, alpha: float) -> int:
        """How many loadings of plain PCA have squares above `alpha` times the mean square.

        Unlike the count that a penalty leaves, it falls steadily as `alpha` grows.
        """
        p = self.axes.shape[1]
        frames = [self.axes]
        # Components of similar variance come mixed, and rotating parts them at almost no cost.
        if self.rotated is not None and alpha > 0 and self.rotation_keeps > 0.95:
            frames.append(self.rotated)
        threshold = alpha * (p if self.whole_rows else 1) / self.varying
        # The factor keeps equal loadings together, whatever their rounding.
        above = (self._sizes(x) ** 2 > threshold * (1 - _NEGLIGIBLE) for x in frames)
        return max(p, min(int(np.maximum(each.sum(axis=0), 1).sum()) for each in above))

    def with_count(self, count: Count) -> Loadings:
        """The best loadings found, among those nearest to having `count` nonzeros."""
        if np.all(count >= self.count(self.axes, count)):
            return Loadings(self.axes)
        found = [self._pruned(self.axes, count, _FROM_PRINCIPAL)]
        if self.rotated is not None:
            found.append(self._pruned(self.rotated, count, _FROM_ROTATED))
        # Where each feature is used once, nonzeros come in pairs. So overshoot, and keep the pairs.
        for surplus in range(1, _MAX_SURPLUS + 1):
            reached = self.count(self._nearest(found, count).x, count)
            if self.whole_rows or np.max(abs(reached - count)) > 2 or is_near(reached, count):
                break
            x = self._pruned(self.axes, count + surplus, _FROM_PRINCIPAL).x
            shared = np.count_nonzero(x, axis=1, keepdims=True) > 1
            found.append(self._pruned(x, count, _FROM_SPARSE, pinned=shared))
        return self._nearest(found, count)

    def _nearest(self, found: list[Loadings], count: Count) -> Loadings:
        ranks = [(each.failed, np.sum(abs(self.count(each.x, count) - count))) for each in found]
        best = [each for each, rank in zip(found, ranks, strict=True) if rank == min(ranks)]
        return best[_frames.first_largest(-np.array([each.value for each in best]))]

    def _pruned(
        self, x: np.ndarray, count: Count, strength: float, pinned: Any = False
    ) -> Loadings:
        """From `x` to `count` nonzeros. Those of `x` that `pinned` marks are spared first."""
        quota, useless = count, np.zeros(self._sizes(x).shape, bool)
        for _ in range(_MAX_ROUNDS):
            spared = self._spared(x, quota, pinned, useless)
            weight = np.where(spared, 0, self._weights(strength))
            x = self._solve(x, weight, self.rough_tol, min(_ROUGH_STEPS, self.max_steps)).x
            if np.any(surplus := np.maximum(self.count(x, count) - count, 0)):
                strength *= 2
                # What outlasts a strong penalty is needed for orthogonality, so make room for it.
                if strength > _STRONG:
                    quota = np.maximum(quota - (surplus + 3) // 4, x.shape[1] // np.size(count))
                continue
            quota = count
            if (self._spared(x, count, pinned, useless) != spared).any():
                continue
            found = self._solve(x, weight, self.tol, self.max_steps)
            dead = spared & (self._sizes(found.x) < self.negligible)
            if not dead.any() and self.count(found.x) == spared.sum():
                return found
            x, useless, strength = np.where(dead, 0, found.x), useless | dead, 2 * strength
        return self._solve(x, weight, self.tol, self.max_steps)

    def _weights(self, strength: float) -> np.ndarray:
        """One per column. Those of faint columns catch up, since strong ones pull on them."""
        floor = self.unit_weight.max() * min(strength / _STRONG, 1) ** 3
        return np.minimum(strength * np.maximum(self.unit_weight, floor), _MAX_WEIGHT)

    def _spared(self, x: np.ndarray, count: Count, pinned: Any, useless: np.ndarray) -> np.ndarray:
        """Where the `count` nonzeros should be. If `x` has too few, the best places for more."""
        merit = self._sizes(x * np.sqrt(self.gains))
        if not self.whole_rows:
            merit[_frames.first_largest(merit), np.arange(x.shape[1])] = np.inf
        merit[pinned & (merit > 0)] = np.inf
        if np.any(short := self.count(x, count) < count):
            growth = np.where(self._sizes(x) > 0, np.inf, self._promise(x) * ~useless)
            merit = np.where(short, growth, merit)
        # Ties, as between duplicate features, go to the first.
        tilt = np.linspace(1, 1 - _frames.TIE, len(x))[:, None]
        places = np.argsort(-merit * tilt, axis=_axis(count), kind="stable").argsort(axis=0)
        return (places.reshape(merit.shape) < count) & (merit > 0)

    def _promise(self, x: np.ndarray) -> np.ndarray:
        """The slope of the variance at each zero that could become nonzero alone, else 0."""
        image = self._image(x)
        slope = self._sizes(image - x * np.sum(x * image, axis=0))
        if not self.whole_rows:
            # Two orthogonal columns cannot have just one feature in common.
            used = (x != 0).astype(float)
            slope *= used @ (used.T @ used == 0) == 0
        return slope * (slope > _NEGLIGIBLE * _FAINT)

    def _solve(self, x: np.ndarray, weight: np.ndarray, tol: float, max_steps: int) -> Loadings:
        start = self._padded(x)
        weight = np.pad(weight, ((0, len(start) - len(x)), (0, 0)), constant_values=weight.max())
        problem = jm.Problem(
            jm.Stiefel(*start.shape),
            _cost,
            (self.covariance.product, self.scale),
            regularizer=(jm.L21 if self.whole_rows else jm.L1)(weight),
            gradient=_gradient,
        )
        result = jm.solve(problem, start, tol=tol, max_steps=max_steps)
        self.longest = max(self.longest, int(result.steps))
        x = np.asarray(result.x, float)[: len(x)]
        return Loadings(x, float(result.value), jm.Status(int(result.status)))

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """The magnitudes of what is counted."""
        return np.linalg.norm(x, axis=1, keepdims=True) if self.whole_rows else np.abs(x)

    def _padded(self, x: np.ndarray) -> np.ndarray:
        return np.pad(x, ((0, self.covariance.size - len(x)), (0, 0)))

    def _image(self, x: np.ndarray) -> np.ndarray:
        return self.scale * np.asarray(self.covariance.product(self._padded(x)))[: len(x)]
