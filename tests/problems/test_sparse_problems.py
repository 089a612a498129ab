"""Sparse PCA and compressed modes with the default solver, against independent solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_digits

import jaxmanifold as jm
from tests import oracle


def modes_gradient(x, potential=0.0):
    stiffness = (len(x) / 50) ** 2
    return stiffness * (2 * x - np.roll(x, 1, 0) - np.roll(x, -1, 0)) + 2 * potential * x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "weight", "best"),
    [
        (64, 4, 0.1, 1.4239174526),
        (128, 4, 0.1, 1.8846770028),
        (256, 4, 0.1, 2.4893529638),
        (256, 4, 0.2, 4.3326606708),
        (512, 4, 0.1, 3.2857795202),
        (256, 2, 0.2, 2.1663303354),
        (1024, 1, 0.1, 1.0840183105),
        (128, 10, 0.1, 4.8144176559),
    ],
)
def test_compressed_modes_values(n, p, weight, best):
    result = jm.solve(jm.problems.compressed_modes(n, p, weight))
    assert result.converged
    # Modes lock onto the grid, which gives local minima up to 4e-4 apart.
    assert best - 1e-6 <= result.value <= best + 1e-3
    assert oracle.infeasibility(result.x) <= 1e-9
    assert np.mean(result.x == 0) > 0.5


@pytest.mark.slow
def test_ten_modes_from_a_random_start():
    start = np.linalg.qr(np.random.default_rng(0).standard_normal((1024, 10)))[0]
    result = jm.solve(jm.problems.compressed_modes(1024, 10, 0.1), start, tol=1e-5)
    assert result.converged
    assert result.value <= 10.842


def test_modes_in_a_potential():
    def well(grid):
        return 0.02 * (grid - 20) ** 2 + 0.1 * jnp.sin(grid)

    values = np.asarray(well(np.arange(64) * 50 / 64))[:, None]
    spectrum = np.linalg.eigvalsh(modes_gradient(np.eye(64), values) / 2)
    plain = jm.solve(jm.problems.compressed_modes(64, 3, 0.0, well))
    assert plain.value == pytest.approx(spectrum[:3].sum(), abs=1e-10)
    result = jm.solve(jm.problems.compressed_modes(64, 3, 0.1, values[:, 0]))
    x = np.asarray(result.x)
    assert result.converged
    assert oracle.least_residual(x, modes_gradient(x, values), 0.1) <= result.tol


@pytest.mark.parametrize(
    ("shape", "p", "weight", "value"),
    [((40, 3000), 4, 2.0, -68.2025377), ((50, 2000), 5, 1.0, -100.5779321)],
)
def test_sparse_pca_from_the_singular_vectors(shape, p, weight, value):
    a = oracle.standardised_gaussian(0, *shape)
    result = jm.solve(jm.problems.sparse_pca(a, p, weight), tol=1e-6)
    assert result.converged
    assert result.value == pytest.approx(value, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "p", "weight", "seeds", "mean", "spread", "sparsity"),
    [
        ((40, 3000), 4, 2.0, 20, -69.71, 1.81, 0.517),
        ((40, 3000), 4, 2.5, 10, -14.69, 1.37, 0.652),
        ((40, 3000), 4, 3.0, 10, 26.75, 3.19, 0.842),
        ((50, 2000), 5, 1.0, 20, -100.07, 1.92, 0.394),
    ],
)
def test_sparse_pca_means(shape, p, weight, seeds, mean, spread, sparsity):
    data = (oracle.standardised_gaussian(seed, *shape) for seed in range(seeds))
    results = [jm.solve(jm.problems.sparse_pca(a, p, weight), tol=1e-3) for a in data]
    assert all(result.converged for result in results)
    # Another solver may reach other local minima, so the means agree to a standard error.
    assert np.mean([r.value for r in results]) == pytest.approx(mean, abs=spread / seeds**0.5)
    assert np.mean([r.x == 0 for r in results]) == pytest.approx(sparsity, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "n", "p", "complex_"),
    [(30, 8, 1, False), (30, 8, 8, False), (2, 12, 4, False), (5, 1, 1, False), (6, 20, 3, True)],
)
def test_sparse_pca_at_the_edges(m, n, p, complex_):
    for seed in range(4):
        a = oracle.gaussian(np.random.default_rng(seed), (m, n), complex_) + 1
        top = np.linalg.svd(a, compute_uv=False)[:p] ** 2
        for weight in (0, 0.1 * top[0], 1e6 * top[0]):
            result = jm.solve(jm.problems.sparse_pca(a, p, weight))
            x = np.asarray(result.x)
            assert result.converged
            assert oracle.infeasibility(x) <= 1e-9
            assert oracle.least_residual(x, -2 * a.conj().T @ a @ x, weight) <= result.tol
            if weight == 0:
                assert result.value == pytest.approx(-top.sum(), rel=1e-12)
        # A huge weight leaves coordinate vectors, and never a zero column.
        assert np.count_nonzero(x, axis=0).tolist() == [1] * p


@pytest.mark.slow
def test_ill_determined_multipliers_trap_no_run():
    for seed in range(40):
        a = np.random.default_rng(seed).standard_normal((10, 20)) + 1
        for share in (0.003, 0.02):
            weight = share * np.linalg.norm(a, 2) ** 2
            assert jm.solve(jm.problems.sparse_pca(a, 10, weight)).converged, (seed, share)


@pytest.mark.parametrize(("dtype", "feasibility"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_digits(dtype, feasibility):
    pixels = load_digits().data
    a = ((pixels - pixels.mean(axis=0)) / len(pixels) ** 0.5).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        for weight in (2, 20, 60):
            result = jm.solve(jm.problems.sparse_pca(a, 5, weight))
            assert result.converged
            assert result.x.dtype == dtype
            assert oracle.infeasibility(np.asarray(result.x, float)) <= feasibility
            assert np.mean(result.x == 0) > 0.25


@pytest.mark.slow
def test_problems_build_under_jit_and_vmap():
    a, weights = oracle.standardised_gaussian(0, 10, 40), np.array([0.3, 0.6])
    for build in (
        lambda w: jm.problems.sparse_pca(a * (1 + w), 2, w),
        lambda w: jm.problems.compressed_modes(32, 2, w, w * jnp.cos(jnp.arange(32) / 5)),
    ):
        swept = jax.jit(jax.vmap(lambda w, build=build: jm.solve(build(w), tol=1e-9)))(weights)
        for index, weight in enumerate(weights):
            alone = jm.solve(build(weight), tol=1e-9)
            np.testing.assert_allclose(swept.x[index], alone.x, atol=1e-7)


@pytest.mark.parametrize(
    "problem",
    [jm.problems.sparse_pca(np.ones((7, 101)), 3, 1.0), jm.problems.compressed_modes(101, 3, 1.0)],
)
def test_no_square_matrix_is_formed(problem):
    assert "101,101" not in str(jax.make_jaxpr(jm.solve)(problem))


@pytest.mark.slow
def test_rows_term_and_a_users_own_term():
    class Ridge(jm.Regularizer):
        def value(self, x):
            return jnp.sum(jnp.abs(x)) / 2 + jnp.sum(x**2)

        def prox(self, v, step):
            return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step / 2, 0) / (1 + 2 * step)

    a = oracle.standardised_gaussian(1, 10, 40)
    plain = jm.problems.sparse_pca(a, 3, 0.0)
    for term, weight, rows in [(jm.L21(2.0), 2.0, True), (Ridge(), 0.5, False)]:
        problem = jm.Problem(plain.manifold, plain.cost, plain.args, regularizer=term)
        result = jm.solve(problem, plain.start)
        x = np.asarray(result.x)
        assert result.converged
        assert np.any(x == 0)
        # The ridge is constant on the manifold.
        assert oracle.least_residual(x, -2 * a.T @ a @ x, weight, rows=rows) <= result.tol


def test_the_papers_measure():
    a = oracle.standardised_gaussian(0, 10, 40)
    problem = jm.problems.sparse_pca(a, 3, 0.5)
    for steps in (0, 3, 10, 1000):
        result = jm.solve(problem, max_steps=steps)
        assert jm.stationarity(problem, result.x) <= result.stationarity + 1e-12
    # It needs no exact zeros.
    assert jm.stationarity(problem, jm.polar(result.x + 1e-9)) < 1e-6
    # On flat space the step is a soft threshold.
    flat = jm.Problem(jm.Euclidean(40, 3), problem.cost, problem.args, regularizer=jm.L1(0.5))
    x = np.asarray(problem.start)
    v = x + 0.2 * a.T @ a @ x
    expected = np.linalg.norm(np.sign(v) * np.maximum(np.abs(v) - 0.05, 0) - x) / 0.1
    assert jm.stationarity(flat, x, step=0.1) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jm.problems.sparse_pca(np.ones(4), 1, 1), "matrix"),
        (lambda: jm.problems.sparse_pca(np.ones((3, 4)), 5, 1), "only 4 columns"),
        (lambda: jm.problems.sparse_pca(np.ones((3, 4)), 0, 1), "at least 1"),
        (lambda: jm.problems.sparse_pca([[1, 2], [np.nan, 3]], 1, 1), r"a\[1, 0\] is nan"),
        (lambda: jm.problems.sparse_pca(np.ones((3, 4)), 1, -1), "weight"),
        (lambda: jm.problems.compressed_modes(4, 5, 1), "p <= n"),
        (lambda: jm.problems.compressed_modes(4, 1, 1, np.ones(3)), "potential must have shape"),
    ],
)
def test_bad_data_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
