"""The search for orthonormal loadings with a given number of nonzeros.

A plain penalty cannot give every count, because components collapse onto single features as it
grows, and it biases the loadings that it leaves. So the penalty here spares the entries that matter
most, as many as are wanted, and doubles until the others are zero. The spared ones are chosen anew
after each solve. The result is stationary, with no penalty, among frames with the same zeros.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

import jaxmanifold as jm
from jaxmanifold.sklearn import _frames
from jaxmanifold.sklearn._covariance import Centred, Covariance

# The first strengths of the penalty. The rotated start is nearly sparse already, and a weak
# penalty would let it turn back.
_FROM_PRINCIPAL, _FROM_ROTATED = 0.1, 0.4
_MAX_ROUNDS = 50
_MAX_WEIGHT = 1e3
# Variances below this share of the largest would take too many steps to resolve.
_FAINT = 1e-6
# A spared entry can be forced to zero by orthogonality, and then ends as noise.
_NEGLIGIBLE = 1e-7
_ROUGH_TOL = 1e-4


class Loadings(NamedTuple):
    x: np.ndarray
    value: float = 0.0
    status: jm.Status = jm.Status.CONVERGED


def _factor(x: Array, image: Array) -> Array:
    # On the manifold the shift only adds noise of equal variance to each feature, which leaves
    # the principal axes optimal. It keeps the cost smooth where scores are linearly dependent.
    return jnp.linalg.cholesky(x.T @ image + _FAINT * jnp.eye(x.shape[1]))


def _cost(x: Array, product: Any, scale: Array) -> Array:
    """Minus the mean of the scores' total variance and of their adjusted variance.

    The first alone lets components repeat each other, and the second alone reconstructs worse.
    """
    factor = _factor(x, scale * product(x))
    return -(jnp.sum(factor**2) + jnp.sum(jnp.diagonal(factor) ** 2)) / 2


def _gradient(x: Array, product: Any, scale: Array) -> Array:
    image, identity = scale * product(x), jnp.eye(x.shape[1])
    factor = _factor(x, image)
    # Row j combines the scores into the part of score j that those before it do not predict.
    residuals = jnp.diagonal(factor)[:, None] * solve_triangular(factor, identity, lower=True)
    return -image @ (identity + residuals.T @ residuals)


class Search:
    """One fit. It counts entries of the loadings, or rows if `whole_rows`.

    Attributes:
        longest: The most steps that a solve has taken.
    """

    def __init__(self, data: Centred, p: int, whole_rows: bool, tol: float, max_steps: int) -> None:
        self.whole_rows, self.tol, self.max_steps = whole_rows, tol, max_steps
        self.longest = 0
        self.covariance = Covariance(data, p)
        squares, variances = data.column_squares(), self.covariance.eigenvalues
        self.scale = 1 / variances[0]
        rank = np.sum(variances > len(squares) * np.finfo(float).eps * variances[0])
        axes = np.where(squares[:, None] > 0, self.covariance.eigenvectors[:, :rank], 0)
        self.axes = _frames.completed(_frames.signed(axes), p)

        # What a component gains over an arbitrary direction, which is what sparsity can cost it.
        others = (squares.sum() - variances.sum()) / max(np.count_nonzero(squares) - p, 1)
        gains = self.scale * np.maximum(variances - others, variances / 100)
        gains[rank:] = gains[rank - 1]
        self.gains = np.maximum(gains, _FAINT)
        # At strength 1, the penalty on the principal axes equals their gain.
        lengths = self._sizes(self.axes).sum(axis=0)
        self.unit_weight = (self.gains.sum() if whole_rows else self.gains) / lengths
        self.rough_tol = max(_ROUGH_TOL * self.gains.min(), tol)

    def count(self, x: np.ndarray) -> int:
        return int(np.count_nonzero(self._sizes(x)))

    def penalised(self, alpha: float) -> Loadings:
        """The solution under a plain penalty."""
        if alpha == 0:
            return Loadings(self.axes)
        weight = np.minimum(alpha * self.unit_weight, _MAX_WEIGHT)
        return self._solve(self.axes, weight * self._tilt(1e-3), self.rough_tol)

    def with_count(self, count: int) -> Loadings:
        """The best loadings found, among those nearest to having `count` nonzeros."""
        if count >= self.count(self.axes):
            return Loadings(self.axes)
        found = [self._pruned(self.axes, count, _FROM_PRINCIPAL)]
        if not self.whole_rows and self.axes.shape[1] > 1:
            rotated = _frames.signed(_frames.varimax(self.axes))
            order, _ = _frames.by_variance(rotated.T @ self._image(rotated))
            found.append(self._pruned(rotated[:, order], count, _FROM_ROTATED))
        misses = np.array([abs(self.count(each.x) - count) for each in found])
        nearest = [each for each, miss in zip(found, misses, strict=True) if miss == misses.min()]
        return nearest[_frames.first_largest(-np.array([each.value for each in nearest]))]

    def _pruned(self, x: np.ndarray, count: int, strength: float) -> Loadings:
        useless = np.zeros(self._sizes(x).shape, bool)
        for _ in range(_MAX_ROUNDS):
            spared = self._spared(x, count, useless)
            weight = np.where(spared, 0, np.minimum(strength * self.unit_weight, _MAX_WEIGHT))
            found = self._solve(x, weight, self.rough_tol)
            if self.count(found.x) <= count:
                found = self._solve(found.x, weight, self.tol)
            x, sizes = found.x, self._sizes(found.x)
            dead = spared & (sizes < _NEGLIGIBLE)
            if sizes[~spared].any():
                strength *= 2
            elif dead.any():
                useless |= dead
                x = np.where(dead, 0, x)
            elif (self._spared(x, count, useless) == spared).all():
                return found
        return self._solve(x, weight, self.tol)

    def _spared(self, x: np.ndarray, count: int, useless: np.ndarray) -> np.ndarray:
        """Where the `count` nonzeros should be. If `x` has too few, the best places for more."""
        if self.count(x) < count:
            image = self._image(x)
            pull = self._sizes(image - x @ (x.T @ image)) * ~useless
            if not self.whole_rows:
                # Two orthogonal columns cannot have just one feature in common.
                used = (x != 0).astype(float)
                pull *= used @ (used.T @ used == 0) == 0
            merit = np.where(self._sizes(x) > 0, np.inf, pull * (pull > _NEGLIGIBLE * _FAINT))
        else:
            merit = self._sizes(x * np.sqrt(self.gains))
            if not self.whole_rows:
                merit[_frames.first_largest(merit), np.arange(x.shape[1])] = np.inf
        best = np.argsort(-merit / self._tilt(1e-6), axis=None, kind="stable")[:count]
        spared = np.zeros(merit.shape, bool)
        spared.flat[best] = True
        return spared & (merit > 0)

    def _solve(self, x: np.ndarray, weight: np.ndarray, tol: float) -> Loadings:
        start = self._padded(x)
        weight = np.pad(weight, ((0, len(start) - len(x)), (0, 0)), constant_values=weight.max())
        problem = jm.Problem(
            jm.Stiefel(*start.shape),
            _cost,
            (self.covariance.product, self.scale),
            regularizer=(jm.L21 if self.whole_rows else jm.L1)(weight),
            gradient=_gradient,
        )
        result = jm.solve(problem, start, tol=tol, max_steps=self.max_steps)
        self.longest = max(self.longest, int(result.steps))
        x = np.asarray(result.x)[: len(x)]
        return Loadings(x, float(result.value), jm.Status(int(result.status)))

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """The magnitudes of what is counted."""
        return np.linalg.norm(x, axis=1, keepdims=True) if self.whole_rows else np.abs(x)

    def _tilt(self, slope: float) -> np.ndarray:
        """Factors near 1 that break ties, as between duplicate features, in favour of the first."""
        return np.linspace(1, 1 + slope, len(self.axes))[:, None]

    def _padded(self, x: np.ndarray) -> np.ndarray:
        return np.pad(x, ((0, self.covariance.size - len(x)), (0, 0)))

    def _image(self, x: np.ndarray) -> np.ndarray:
        return self.scale * np.asarray(self.covariance.product(self._padded(x)))[: len(x)]
