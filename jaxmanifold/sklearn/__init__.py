"""Sparse principal components as a scikit-learn transformer."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, Self

import jax
import numpy as np

from jaxmanifold import checks
from jaxmanifold.backend import promotion
from jaxmanifold.result import Status

with checks.needs_extra("sklearn", "jaxmanifold.sklearn"):
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import Tags, check_array
    from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmanifold.sklearn import _frames
from jaxmanifold.sklearn._covariance import centre, column_means, unit_of
from jaxmanifold.sklearn._search import Search, is_near

__all__ = ["SparsePCA"]

_DTYPES = (np.float64, np.float32)


def _refuse_masked(X: Any) -> None:
    """scikit-learn would drop the mask, and use the values that it hid."""
    if np.ma.isMaskedArray(X):
        checks.unmasked("X", X)


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that are orthonormal and use few features each.

    The data is centred but not scaled. It may be an array, a data frame, or a SciPy sparse matrix,
    which stays sparse. No option depends on its units or its origin.

    Args:
        n_components: At most the number of samples and of features. None takes that many, which
            can need minutes from a few dozen on, and leaves them less sparse.
        alpha: Larger is sparser. The fit keeps as many loadings as plain PCA has whose squares
            exceed `alpha` times the mean square. So it has no units, and 0 gives plain PCA.
        n_nonzero: The mean number of features in a component; or a list of the number in each,
            which also fixes the components' order, and their number if that is None. It replaces
            `alpha`. A warning says when it cannot be met within 5%.
        penalty: "l1" lets each component choose its features. "l21" selects whole features,
            which all components share.
        tol: The size of gradient that counts as converged, relative to the largest variance.
            It is never less than 100 roundings, which is 1.2e-5 on a device without float64.
        max_iter: The most steps in each of the solves that make up a fit.

    Attributes:
        components_: Orthonormal rows with exact zeros, `(n_components, n_features)`, in falling
            order of `explained_variance_` unless `n_nonzero` is a list. In each, the entry of
            largest magnitude is positive.
        explained_variance_: The variance of each score, less what the scores before it predict.
        explained_variance_ratio_: The same, as shares of the total variance.
        mean_: The mean of each feature.
        n_components_: The number of components.
        n_iter_: The steps of the longest solve; 1 if plain PCA is the answer.
        n_features_in_: The number of features.
        feature_names_in_: Their names, if the data had any.

    Examples:
        >>> from sklearn.datasets import load_digits
        >>> pca = jm.sklearn.SparsePCA(3, n_nonzero=10).fit(load_digits().data)
        >>> pca.components_.shape, int(np.count_nonzero(pca.components_))
        ((3, 64), 30)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float = 0.5,
        n_nonzero: float | Sequence[int] | None = None,
        penalty: Literal["l1", "l21"] = "l1",
        tol: float = 1e-9,
        max_iter: int = 10_000,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.n_nonzero = n_nonzero
        self.penalty = penalty
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`, samples by features. `y` is ignored."""
        X = self._validated(X, ensure_min_samples=2)
        m, n = X.shape
        p = self._check_parameters(m, n)
        mean = column_means(X)
        unit = unit_of(centre(X, mean))
        # Centring anew each time keeps a copy of the data out of memory while the solver compiles.
        if total := centre(X, mean, unit).column_squares().sum():
            with jax.enable_x64(promotion.has_float64()), jax.default_matmul_precision("highest"):
                x, self.n_iter_ = self._loadings(X, mean, unit, p)
        else:
            x, self.n_iter_ = np.eye(n, p), 1
        scores = centre(X, mean, unit).times(x)
        order, squares = _frames.by_variance(scores.T @ scores, reorder=not self._listed_counts())

        self.components_ = _frames.signed(x[:, order]).T.astype(X.dtype)
        with np.errstate(over="ignore"):
            self.explained_variance_ = (squares / (m - 1) * unit * unit).astype(X.dtype)
        self.explained_variance_ratio_ = (squares / (total or 1)).astype(X.dtype)
        self.mean_ = mean.astype(X.dtype)
        self.n_components_ = self._n_features_out = p
        self._unit = unit if total else 1.0
        self._mean_square = total / m or 1.0
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores, `(X - mean_) @ components_.T`."""
        X = self._checked(X)
        return centre(X, self.mean_).times(self.components_.T).astype(X.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that the scores `X` stand for, `X @ components_ + mean_`."""
        check_is_fitted(self)
        _refuse_masked(X)
        X = check_array(X, dtype=_DTYPES)
        if X.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {X.shape[1]} columns, but there are {self.n_components_} components."
            )
        return (X @ self.components_ + self.mean_).astype(X.dtype, copy=False)

    def score(self, X: Any, y: Any = None) -> float:
        """How well the components reconstruct `X`; 1 is perfect. `y` is ignored.

        It is 1 less the mean squared error of a row, in units of the training data's variance.
        """
        data = centre(self._checked(X), self.mean_, self._unit)
        error = data.column_squares().sum() - np.sum(data.times(self.components_.T) ** 2)
        return float(1 - error / data.values.shape[0] / self._mean_square)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._validated(X, reset=False)

    def _validated(self, X: Any, **options: Any) -> Any:
        _refuse_masked(X)
        return validate_data(self, X, accept_sparse="csr", dtype=_DTYPES, **options)

    def _check_parameters(self, m: int, n: int) -> int:
        """Returns the number of components."""
        checks.choice("penalty", self.penalty, ("l1", "l21"))
        for name in ("alpha", "tol"):
            if np.ndim(getattr(self, name)):
                raise ValueError(f"{name} must be one number, which all components share.")
        checks.Range(at_least=0).check("alpha", self.alpha)
        checks.Range(at_least=0).check("tol", self.tol)
        checks.size("max_iter", self.max_iter)
        p = self._listed_counts() or min(m, n)
        if self.n_components is not None:
            p = checks.size("n_components", self.n_components)
        if p > min(m, n):
            raise ValueError(f"n_components={p} must be at most n_samples={m} and n_features={n}.")
        if self.n_nonzero is not None:
            self._check_counts(self.n_nonzero, n, p)
        return p

    def _listed_counts(self) -> int:
        """The length of `n_nonzero`, or 0 if it is no list."""
        counts = np.asarray(self.n_nonzero)
        return counts.size if counts.ndim else 0

    def _check_counts(self, counts: Any, n: int, p: int) -> None:
        wanted = np.asarray(checks.Range(at_least=1, scalar=False).check("n_nonzero", counts))
        if wanted.ndim and (wanted.shape != (p,) or not p or np.any(wanted % 1)):
            raise ValueError(
                f"n_nonzero={counts} must be one number, or a whole number for each of the {p} "
                f"components."
            )
        if wanted.max() > n:
            raise ValueError(f"n_nonzero={counts} must be at most n_features={n}.")
        if self.penalty == "l21" and (wanted.ndim or wanted < p):
            need = "one number" if wanted.ndim else f"at least n_components={p}"
            raise ValueError(
                f'n_nonzero={counts} must be {need} with penalty="l21", since the components '
                f"share their features."
            )

    def _loadings(self, X: Any, mean: np.ndarray, unit: float, p: int) -> tuple[np.ndarray, int]:
        whole_rows = self.penalty == "l21"
        search = Search(centre(X, mean, unit), p, whole_rows, float(self.tol), self.max_iter)
        if self.n_nonzero is None:
            found = search.with_count(search.count_above(float(self.alpha)))
        else:
            wanted = np.asarray(self.n_nonzero, float)
            columns = 1 if whole_rows or wanted.ndim else p
            found = search.with_count(np.rint(wanted * columns).astype(int))
            reached = search.count(found.x, like=wanted)
            if not found.failed and not is_near(reached / columns, wanted):
                have = (
                    f"{reached} features"
                    if wanted.ndim
                    else f"{reached / columns:.4g} features on average"
                )
                warnings.warn(
                    f"n_nonzero={self.n_nonzero} was not met: the components have {have}. Constant "
                    f"features are left out, and orthogonality rules out some counts, most of all "
                    f"when there are nearly as many components as features.",
                    stacklevel=3,
                )
        if found.failed:
            remedy = "max_iter or tol" if found.status == Status.MAX_STEPS else "tol"
            warnings.warn(
                f"SparsePCA did not converge ({found.status.name}). Raise {remedy}, or standardise "
                f"features that differ greatly in scale.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return found.x, search.longest
