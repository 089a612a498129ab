"""The estimator's answers. Data has at most 32 features and 3 components, to share programs."""

import itertools

import numpy as np
import pytest
from scipy import linalg, sparse
from sklearn import datasets, decomposition
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale

import jaxmanifold as jm
from jaxmanifold.backend import promotion
from jaxmanifold.sklearn import SparsePCA

WINE = scale(datasets.load_wine().data)
CANCER = scale(datasets.load_breast_cancer().data)
RAW_WINE = datasets.load_wine().data
BLOCKS = np.kron(np.eye(3, 6), np.full(5, 5**-0.5))
penalties = pytest.mark.parametrize("penalty", ["l1", "l21"])


def planted(samples, spreads=(6, 5, 4)):
    """Three components of five features each, among 30 with unit noise."""
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((samples, 3)) * np.array([spreads]) @ BLOCKS
    return signal + rng.standard_normal((samples, 30))


def centred(data):
    return scale(data, with_std=False)


def adjusted_variances(data, components):
    """Zou, Hastie and Tibshirani's, with the components in their best order."""
    r, _ = linalg.qr(centred(data) @ components.T, mode="r", pivoting=True)
    return np.diagonal(r) ** 2 / (len(data) - 1)


def assert_orthonormal(components):
    np.testing.assert_allclose(components @ components.T, np.eye(len(components)), atol=1e-9)


@penalties
@pytest.mark.parametrize("data", [WINE, CANCER], ids=["wine", "cancer"])
def test_default_is_sparse_ordered_and_explains_most(data, penalty):
    pca = SparsePCA(3, penalty=penalty).fit(data[:, ::-1] + 3)
    components, data = pca.components_, data[:, ::-1]
    assert_orthonormal(components)
    assert np.all(components.max(axis=1) >= -components.min(axis=1))
    np.testing.assert_allclose(pca.explained_variance_, adjusted_variances(data, components))
    total = data.var(axis=0, ddof=1).sum()
    np.testing.assert_allclose(pca.explained_variance_ratio_, pca.explained_variance_ / total)
    plain = decomposition.PCA(3).fit(data).explained_variance_.sum()
    # A collapse onto single features would keep about a third, or less.
    assert 0.75 * plain < pca.explained_variance_.sum() <= plain * (1 + 1e-12)
    if penalty == "l1":
        assert 0.3 < np.mean(components == 0) < 0.8


@pytest.mark.parametrize("counts", [[5, 4, 3], (2, 6, 9), np.array([10, 1, 4])], ids=str)
@pytest.mark.parametrize("data", [WINE, CANCER], ids=["wine", "cancer"])
def test_each_component_gets_its_own_count_in_the_order_given(data, counts):
    pca = SparsePCA(n_nonzero=counts).fit(data)
    np.testing.assert_array_equal(np.count_nonzero(pca.components_, axis=1), counts)
    assert_orthonormal(pca.components_)
    r = np.linalg.qr(data @ pca.components_.T, mode="r")
    np.testing.assert_allclose(pca.explained_variance_, np.diagonal(r) ** 2 / (len(data) - 1))


def test_counts_for_each_component_find_blocks_of_unequal_size():
    blocks = linalg.block_diag(*(np.full(k, k**-0.5) for k in (3, 12, 6)), np.zeros(9))[:3]
    rng = np.random.default_rng(0)
    data = rng.standard_normal((500, 3)) @ np.diag([6, 5, 4]) @ blocks
    pca = SparsePCA(n_nonzero=[3, 12, 6]).fit(data + rng.standard_normal(data.shape))
    np.testing.assert_array_equal(pca.components_ != 0, blocks != 0)


def test_a_device_without_float64_fits_in_float32(monkeypatch):
    solve, dtypes = jm.solve, set()

    def watched(*arguments, **options):
        result = solve(*arguments, **options)
        dtypes.add(result.x.dtype.name)
        return result

    monkeypatch.setattr(promotion, "has_float64", lambda: False)
    monkeypatch.setattr(jm, "solve", watched)
    data = planted(500)
    components = SparsePCA(3, n_nonzero=5).fit(1e25 * data).components_
    assert dtypes == {"float32"}
    np.testing.assert_array_equal(components != 0, BLOCKS != 0)
    np.testing.assert_allclose(components, BLOCKS, atol=0.05)
    np.testing.assert_allclose(components @ components.T, np.eye(3), atol=1e-5)


def test_default_keeps_a_dominant_pair_of_features_together():
    # Unscaled, the two areas make up the first component, and either alone explains under 3/4.
    pca = SparsePCA(3).fit(datasets.load_breast_cancer().data)
    assert pca.explained_variance_ratio_.sum() > 0.95


@pytest.mark.parametrize("options", [{"alpha": 0}, {"n_nonzero": 13}])
def test_without_sparsity_it_is_pca(options):
    pca, plain = SparsePCA(3, **options).fit(RAW_WINE), decomposition.PCA(3).fit(RAW_WINE)
    np.testing.assert_allclose(pca.components_, plain.components_, atol=1e-9)
    np.testing.assert_allclose(pca.explained_variance_, plain.explained_variance_)
    assert pca.n_iter_ == 1  # scikit-learn requires at least 1
    scores = plain.transform(RAW_WINE)
    np.testing.assert_allclose(pca.transform(RAW_WINE), scores, atol=1e-7)
    np.testing.assert_allclose(pca.inverse_transform(scores), plain.inverse_transform(scores))
    assert pca.score(RAW_WINE) == pytest.approx(plain.explained_variance_ratio_.sum(), abs=1e-12)


@penalties
def test_count_falls_with_alpha_to_a_feature_each(penalty):
    fits = [SparsePCA(3, alpha=a, penalty=penalty).fit(CANCER) for a in (0, 0.7, 1, 1.2, 1e9)]
    used = [fit.components_ != 0 for fit in fits]
    counts = [each.sum() if penalty == "l1" else each.any(axis=0).sum() for each in used]
    assert np.all(np.diff(counts) < 0)
    assert counts[-1] == 3
    assert_orthonormal(fits[-1].components_)


@pytest.mark.parametrize("spreads", [(6, 5, 4), (5, 5, 5), (40, 8, 4)])
def test_default_recovers_planted_features(spreads):
    components = SparsePCA(3).fit(planted(300, spreads)).components_
    assert sorted(map(tuple, components != 0)) == sorted(map(tuple, BLOCKS != 0))


def test_whole_features_give_pca_of_those_features():
    data = planted(300)
    components = SparsePCA(3, n_nonzero=15, penalty="l21").fit(data).components_
    assert not components[:, 15:].any()
    plain = decomposition.PCA(3).fit(data[:, :15])
    np.testing.assert_allclose(components[:, :15], plain.components_, atol=1e-6)


@pytest.mark.parametrize("count", [2, 4, 6])
def test_one_component_is_the_best_of_all_subsets(count):
    covariance = np.cov(WINE.T)
    subsets = itertools.combinations(range(13), count)
    best = max(np.linalg.eigvalsh(covariance[np.ix_(rows, rows)])[-1] for rows in subsets)
    assert SparsePCA(1, n_nonzero=count).fit(WINE).explained_variance_[0] == pytest.approx(best)


@pytest.mark.parametrize("data", [WINE, RAW_WINE], ids=["standardised", "raw"])
def test_counts_are_met_exactly(data):
    # With 13 features, 14 nonzeros need a pair of shared features and one left out.
    for count in (3, 4, 7, 14, 21, 30, 38):
        components = SparsePCA(3, n_nonzero=count / 3).fit(data).components_
        assert np.count_nonzero(components) == np.sum(np.abs(components) > 1e-8) == count
        assert_orthonormal(components)


def test_count_that_no_orthogonal_matrix_has_is_reported():
    with pytest.warns(UserWarning, match="n_nonzero=1.33.* was not met"):
        pca = SparsePCA(3, n_nonzero=4 / 3).fit(WINE[:, :3])
    assert np.count_nonzero(pca.components_) in (3, 5)


@pytest.mark.parametrize(("data", "alpha"), [(WINE, 1), (WINE, 5), (CANCER, 4), (CANCER, 9)])
def test_explains_more_than_scikit_learn_at_equal_sparsity(data, alpha):
    peer = decomposition.SparsePCA(3, alpha=alpha, method="cd", tol=1e-6, random_state=0).fit(data)
    count = np.count_nonzero(peer.components_)
    pca = SparsePCA(3, n_nonzero=count / 3).fit(data)
    assert np.count_nonzero(pca.components_) == count
    assert pca.explained_variance_.sum() > adjusted_variances(data, peer.components_).sum()


@pytest.mark.parametrize("options", [{}, {"n_nonzero": 2}, {"n_nonzero": 6, "penalty": "l21"}])
def test_units_do_not_matter(options):
    pca = SparsePCA(3, **options).fit(WINE)
    for data in (WINE + 1000, 1e-6 * WINE, 1e100 * WINE, np.asfortranarray(WINE), -WINE[::-1]):
        other = SparsePCA(3, **options).fit(data)
        np.testing.assert_array_equal(other.components_ == 0, pca.components_ == 0)
        np.testing.assert_allclose(other.components_, pca.components_, atol=1e-7)
        assert other.score(data) == pytest.approx(pca.score(WINE))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("unit", [1e-300, 1e-170, 1e170, 1e300])
def test_units_whose_squares_are_out_of_range_do_not_matter(unit, form):
    data = np.maximum(WINE, 0)
    pca, other = SparsePCA(3).fit(data), SparsePCA(3).fit(scaled := form(unit * data))
    np.testing.assert_allclose(other.components_, pca.components_, atol=1e-7)
    np.testing.assert_allclose(other.explained_variance_ratio_, pca.explained_variance_ratio_)
    np.testing.assert_allclose(other.transform(scaled) / unit, pca.transform(data), atol=1e-6)
    assert other.score(scaled) == pytest.approx(pca.score(data))


def test_masked_entries_are_named():
    pca, masked = SparsePCA(3, alpha=0).fit(WINE), np.ma.masked_equal(WINE, WINE[4, 2])
    for method in (pca.transform, pca.score, pca.inverse_transform, pca.fit):
        with pytest.raises(ValueError, match=r"X\[4, 2\] is masked"):
            method(masked)


def test_a_row_scores_the_same_alone_and_in_a_batch():
    pca, rows = SparsePCA(3).fit(WINE[20:]), WINE[:20]
    np.testing.assert_allclose(pca.transform(rows[:1]), pca.transform(rows)[:1])
    errors = np.sum((rows - pca.inverse_transform(pca.transform(rows))) ** 2, axis=1)
    expected = 1 - errors / WINE[20:].var(axis=0).sum()
    np.testing.assert_allclose([pca.score(row[None]) for row in rows], expected)
    assert pca.score(rows) == pytest.approx(expected.mean())


@penalties
def test_constant_columns_change_nothing(penalty):
    data = np.insert(WINE, [0, 5], np.array([[0.1, 1e15 / 3]]), axis=1)
    components = SparsePCA(3, penalty=penalty).fit(data).components_
    assert not components[:, [0, 6]].any()
    expected = SparsePCA(3, penalty=penalty).fit(WINE).components_
    np.testing.assert_allclose(np.delete(components, [0, 6], axis=1), expected, atol=1e-7)


@pytest.mark.parametrize("varying", [0, 1])
def test_components_beyond_the_varying_features_explain_nothing(varying):
    data = np.full((20, 4), 0.1)
    data[:, :varying] = WINE[:20, :varying]
    pca = SparsePCA(3).fit(data)
    np.testing.assert_array_equal(pca.components_, np.eye(3, 4))
    np.testing.assert_allclose(pca.explained_variance_ratio_, [varying, 0, 0])
    assert pca.score(data) == pytest.approx(1)


def test_duplicate_columns_tie_in_favour_of_the_first():
    data = np.tile(WINE[:, :1], (1, 4))
    for shift in (0, 1000):
        components = SparsePCA(1, n_nonzero=2).fit(data + shift).components_
        np.testing.assert_allclose(components, [[0.5**0.5, 0.5**0.5, 0, 0]])


@penalties
@pytest.mark.parametrize("data", [WINE[:3], WINE[:, :2] @ WINE[:2]], ids=["3 samples", "rank 2"])
def test_more_components_than_the_rank(data, penalty):
    pca = SparsePCA(3, n_nonzero=4, penalty=penalty).fit(data)
    assert_orthonormal(pca.components_)
    assert np.count_nonzero(pca.components_) == 12
    assert pca.explained_variance_[1] > 0
    assert pca.explained_variance_[2] == 0


def test_running_out_of_steps_warns_and_a_loose_tolerance_saves_steps():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        pca = SparsePCA(3, max_iter=1, tol=1e-14).fit(CANCER)
    assert pca.n_iter_ == 1
    assert_orthonormal(pca.components_)
    assert SparsePCA(3, tol=1e-2).fit(CANCER).n_iter_ < SparsePCA(3).fit(CANCER).n_iter_
