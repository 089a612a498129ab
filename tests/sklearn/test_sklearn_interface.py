"""The estimator among scikit-learn's tools, and on every kind of input."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import decomposition
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxmanifold.sklearn import SparsePCA
from tests.sklearn.test_sklearn import WINE, adjusted_variances, assert_orthonormal, planted

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _defaults_of_a_user():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def counts(samples, features):
    """Mostly zeros, with three groups of ten features that are used together."""
    rng = np.random.default_rng(0)
    data = rng.poisson(0.05, (samples, features))
    data[:, :30] += np.repeat(rng.poisson(0.3, (samples, 3)) * np.array([[4, 3, 2]]), 10, axis=1)
    return data


@parametrize_with_checks([SparsePCA()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_grid_search_finds_the_planted_sparsity_with_one_program(compilations):
    jax.clear_caches()
    data = planted(40)
    SparsePCA(3).fit(data)
    first = len(compilations)
    pipeline = make_pipeline(StandardScaler(with_std=False), SparsePCA(3))
    grid = [{"sparsepca__alpha": [0, 0.05, 10]}, {"sparsepca__n_nonzero": [2, 5, 15]}]
    search = GridSearchCV(pipeline, grid, cv=3).fit(data)
    assert search.best_params_ == {"sparsepca__n_nonzero": 5}
    assert len(compilations) == first > 0


def test_solves_in_float64_and_leaves_jax_alone():
    pca = SparsePCA(3, tol=1e-13).fit(WINE)
    assert not jax.config.jax_enable_x64
    np.testing.assert_allclose(pca.components_ @ pca.components_.T, np.eye(3), atol=1e-13)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("given", "kept"), [("f4", "f4"), ("f8", "f8"), ("u1", "f8")])
def test_dtypes(given, kept, convert):
    data = convert(counts(60, 32).astype(given))
    pca = SparsePCA(3).fit(data)
    scores = pca.transform(data)
    arrays = [pca.components_, pca.explained_variance_, pca.explained_variance_ratio_, pca.mean_]
    for array in (*arrays, scores, pca.inverse_transform(scores)):
        assert type(array) is np.ndarray
        assert array.dtype == kept
    expected = SparsePCA(3).fit(counts(60, 32).astype(float)).components_
    np.testing.assert_allclose(pca.components_, expected, atol=1e-7)


def test_data_frames_keep_their_names_through_a_pickle():
    frame = pd.DataFrame(WINE, columns=list("abcdefghijklm"))
    pca = SparsePCA(3).set_output(transform="pandas").fit(frame)
    stored = pickle.dumps(pca)
    assert b"jax." not in stored
    restored = pickle.loads(stored)
    assert list(restored.feature_names_in_) == list(frame)
    scores = restored.transform(frame)
    assert list(scores) == ["sparsepca0", "sparsepca1", "sparsepca2"]
    np.testing.assert_allclose(scores, WINE @ pca.components_.T, atol=1e-12)


@pytest.mark.parametrize("features", [32, 300], ids=["covariance formed", "wide"])
def test_sparse_data_with_large_means_equals_dense_data(features):
    data = counts(61, features).astype(float)
    data[:, -1] = 0.1
    shifted = data.copy()
    shifted[:, ::7] += 1e8
    dense = SparsePCA(3, n_nonzero=12).fit(data)
    np.testing.assert_allclose(
        dense.explained_variance_, adjusted_variances(data, dense.components_)
    )
    for convert in (sparse.csr_array, sparse.csc_matrix, sparse.coo_array):
        matrix = convert(shifted)
        pca = SparsePCA(3, n_nonzero=12).fit(matrix)
        np.testing.assert_array_equal(pca.components_ == 0, dense.components_ == 0)
        np.testing.assert_allclose(pca.components_, dense.components_, atol=1e-7)
        np.testing.assert_allclose(pca.transform(matrix), dense.transform(data), atol=1e-6)
        assert pca.score(matrix) == pytest.approx(dense.score(data))
        np.testing.assert_array_equal(matrix.toarray(), shifted)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("samples", [3, 61])
def test_wide_data_without_sparsity_is_pca(samples, convert):
    data = counts(samples, 300)
    pca, plain = SparsePCA(3, alpha=0).fit(convert(data)), decomposition.PCA(3).fit(data)
    assert_orthonormal(pca.components_)
    np.testing.assert_allclose(pca.components_[:2], plain.components_[:2], atol=1e-9)
    np.testing.assert_allclose(pca.explained_variance_, plain.explained_variance_, atol=1e-12)


def test_repeated_sparse_entries_are_summed():
    single = sparse.csr_array(counts(60, 32))
    parts = np.repeat(single.data / 2, 2), np.repeat(single.indices, 2), 2 * single.indptr
    twice = sparse.csr_array(parts, shape=single.shape)
    expected = SparsePCA(3).fit(single).explained_variance_ratio_
    np.testing.assert_allclose(SparsePCA(3).fit(twice).explained_variance_ratio_, expected)
    assert twice.nnz == 2 * single.nnz


def test_sparse_data_is_never_made_dense():
    size, rng = 100_000, np.random.default_rng(0)  # 80 GB if dense
    rows = np.r_[rng.integers(size, size=size), np.repeat(np.arange(500), 5)]
    columns = np.r_[rng.integers(size, size=size), np.tile(np.arange(5), 500)]
    data = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    tracemalloc.start()
    try:
        pca = SparsePCA(1, n_nonzero=5).fit(data)
        pca.score(data)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert list(np.flatnonzero(pca.components_)) == [0, 1, 2, 3, 4]
    assert peak < 200e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 14}, "n_components=14 must be at most n_samples=178 and n_features=13"),
        ({"n_components": 0}, "n_components must be at least 1"),
        ({"alpha": -1}, "alpha is -1"),
        ({"alpha": np.nan}, "alpha is nan"),
        ({"alpha": [0.1, 0.2]}, "alpha must be one number"),
        ({"n_components": 3, "n_nonzero": np.array([3, 4])}, "for each of the 3 components"),
        ({"n_nonzero": [3, 4.5]}, "a whole number for each"),
        ({"n_nonzero": [3, 0]}, r"n_nonzero\[1\] is 0"),
        ({"n_nonzero": [3, 4], "penalty": "l21"}, "must be one number with"),
        ({"n_nonzero": 0.5}, "n_nonzero is 0.5"),
        ({"n_nonzero": 14}, "at most n_features=13"),
        ({"n_components": 3, "n_nonzero": 2, "penalty": "l21"}, "at least n_components=3"),
        ({"penalty": "l2"}, "penalty must be one of"),
        ({"tol": -1}, "tol is -1"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SparsePCA(**options).fit(WINE)


def test_options_may_come_from_a_numpy_grid():
    data = np.random.default_rng(0).standard_normal((9, 4))
    pca = SparsePCA(np.int64(2), alpha=np.float32(0), penalty=np.str_("l21")).fit(data)
    np.testing.assert_allclose(pca.explained_variance_, np.linalg.eigvalsh(np.cov(data.T))[:1:-1])


def test_bad_data_is_named():
    with pytest.raises(ValueError, match="n_samples=2"):
        SparsePCA(3).fit(WINE[:2])
    with pytest.raises(ValueError, match="NaN"):
        SparsePCA(1).fit(sparse.csr_array([[1, np.nan], [0, 2]]))
    with pytest.raises(ValueError, match="13 columns, but there are 3 components"):
        SparsePCA(3, alpha=0).fit(WINE).inverse_transform(WINE)
