"""`solve_many`, `solve_path`, `Result.best` and sweeps of options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold import Status
from jaxmanifold.api import turns
from tests import oracle

A = oracle.standardised_gaussian(0, 10, 30)
U = np.ones(6) / 6**0.5


def rayleigh(x, a):
    return x @ a @ x


def eigenproblem(a):
    return jm.Problem(jm.Sphere(6), rayleigh, (a,), start=U)


def matrices(count):
    a = np.random.default_rng(0).standard_normal((count, 6, 6))
    return a + a.transpose(0, 2, 1)


def pca(weight):
    return jm.problems.sparse_pca(A, 2, weight)


@pytest.mark.parametrize("batch_size", [None, 2, 100])
def test_answers_equal_single_solves_and_a_failure_harms_no_other(batch_size):
    data = matrices(5)
    data[1, 2, 3] = np.nan
    results = jm.solve_many(eigenproblem, data, batch_size=batch_size)
    assert results.status.tolist() == [0, Status.NONFINITE, 0, 0, 0]
    for index in (0, 2, 3, 4):
        assert results.value[index] == pytest.approx(np.linalg.eigvalsh(data[index])[0], abs=1e-12)
        np.testing.assert_allclose(
            results.x[index], jm.solve(eigenproblem(data[index])).x, atol=1e-8
        )
    assert "4 CONVERGED, 1 NONFINITE" in repr(results)


def test_data_and_starts_together_with_a_cost_that_closes_over_its_datum():
    def make(datum):
        return jm.Problem(jm.Sphere(6), lambda x: datum["sign"] * x @ datum["a"] @ x)

    data = {"a": matrices(2), "sign": [1, -1]}
    results = jm.solve_many(make, data, np.stack([U, -U]), jm.GBB(), tol=1e-8, history=3)
    spectra = np.linalg.eigvalsh(data["a"])
    np.testing.assert_allclose(results.value, [spectra[0, 0], -spectra[1, -1]], atol=1e-12)
    np.testing.assert_allclose(results.history.value[:, 0], U @ data["a"] @ U * [1, -1])


def test_batch_size_bounds_memory():
    def working_bytes(batch_size):
        def make(shift):
            return jm.Problem(jm.Sphere(6), lambda x: jnp.linalg.norm(spread @ x + shift), start=U)

        spread = np.random.default_rng(0).standard_normal((5000, 6))
        options = {"tol": 1e-9, "batch_size": batch_size}
        sweep = jax.jit(lambda data: jm.solve_many(make, data, **options).value)
        return sweep.lower(np.ones(64)).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(4) < working_bytes(64) / 4


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_finished_members_make_room_and_wait_for_no_slow_one(transform):
    batches = []

    def make(top):
        def cost(x):
            # It reads no member's value, so it runs once for a batch.
            jax.debug.callback(lambda: batches.append(None))
            return jnp.sum(top ** jnp.linspace(0, 1, 100) * x**2)

        return jm.Problem(jm.Sphere(100), cost, start=np.ones(100))

    tops = np.tile([1e4, 10, 10, 10], 4)
    results = transform(lambda tops: jm.solve_many(make, tops, tol=1e-7, batch_size=4))(tops)
    np.testing.assert_allclose(results.value, 1)
    jax.effects_barrier()
    slowest, quick = results.steps.max(), results.steps.min()
    assert slowest > 10 * quick
    # Four batches in their given order would each run as long as a slow member.
    assert slowest < len(batches) < 2 * slowest


def test_the_default_width_on_an_accelerator_is_what_keeps_it_busy(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(turns, "_ENTRIES_THAT_FILL_A_DEVICE", 12)
    widths, advanced = [], turns.advanced
    monkeypatch.setattr(turns, "advanced", lambda *a: widths.append(a[1]) or advanced(*a))
    data = matrices(7)
    results = jm.solve_many(eigenproblem, data, tol=1e-9, devices=[])
    np.testing.assert_allclose(results.value, np.linalg.eigvalsh(data)[:, 0])
    assert widths == [2]


@pytest.mark.parametrize("batch_size", [None, 2])
def test_gradient_through_a_batch(batch_size):
    data, options = matrices(3), {"tol": 1e-9, "batch_size": batch_size}
    gradient = jax.grad(lambda data: jm.solve_many(eigenproblem, data, **options).value.sum())(data)
    lowest = np.linalg.eigh(data)[1][:, :, 0]
    np.testing.assert_allclose(gradient, np.einsum("ki,kj->kij", lowest, lowest), atol=1e-7)


def test_second_derivative_through_a_batch_is_right_or_nan():
    def lowest(t):
        data = matrices(1) + t * np.outer(U, U)[None]
        return jm.solve_many(eigenproblem, data, tol=1e-9).value[0]

    spectrum, vectors = np.linalg.eigh(matrices(1)[0])
    overlaps = (U @ vectors) ** 2
    expected = 2 * np.sum(overlaps[0] * overlaps[1:] / (spectrum[0] - spectrum[1:]))
    found = jax.hessian(lowest)(0.0)
    assert np.isnan(found) or found == pytest.approx(expected)


def test_multi_start_covers_both_components():
    target = np.diag([1.0, 1, -1])
    problem = jm.Problem(jm.Stiefel(3, 3), lambda q: jnp.sum((q - target) ** 2))
    results = jm.solve_many(problem, key=jax.random.split(jax.random.key(0), 8), tol=1e-9)
    assert set(np.sign(np.linalg.det(results.x))) == {-1, 1}
    np.testing.assert_allclose(results.best().x, target, atol=1e-8)


def test_best_prefers_converged_members():
    low, flat = np.diag(np.arange(-9.0, -3)), np.eye(6)
    results = jm.solve_many(
        eigenproblem, np.stack([flat * np.nan, low, 2 * flat, flat, low]), max_steps=1
    )
    assert results.converged.tolist() == [False, False, True, True, False]
    assert results.best().value == pytest.approx(1)
    assert results.best().best().value == pytest.approx(1)
    unfinished = jax.tree.map(lambda leaf: leaf[:2], results)
    assert unfinished.best().status == Status.MAX_STEPS
    grid = jax.tree.map(lambda leaf: leaf[:4].reshape(2, 2, *leaf.shape[1:]), results)
    assert jax.jit(lambda r: r.best().value)(grid) == pytest.approx(1)


def test_path_reaches_stationary_points_in_fewer_steps():
    weights = np.linspace(0.3, 0.4, 6)
    path, cold = jm.solve_path(pca, weights, tol=1e-4), jm.solve_many(pca, weights, tol=1e-4)
    assert path.converged.all()
    for x, weight in zip(np.asarray(path.x), weights, strict=True):
        assert oracle.least_residual(x, -2 * A.T @ A @ x, weight) <= 1e-4
    assert path.steps.sum() < cold.steps.sum()


def test_path_goes_on_after_a_failure():
    data = matrices(3)
    data[1] = np.nan
    assert jm.solve_path(eigenproblem, data).status.tolist() == [0, Status.NONFINITE, 0]


def test_options_can_be_swept():
    problem = eigenproblem(matrices(1)[0] + np.diag(np.arange(6) ** 3))

    def run(memory):
        return jm.solve(problem, solver=jm.GBB(memory=memory), tol=1e-9, max_steps=12)

    swept = jax.vmap(run)(np.array([0.0, 0.85, 7.0]))
    assert swept.status[2] == Status.BAD_PARAMETER
    assert swept.value[0] != swept.value[1]
    for index, memory in enumerate([0.0, 0.85]):
        np.testing.assert_allclose(swept.x[index], run(memory).x, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jm.solve_many(eigenproblem), ValueError, "needs data"),
        (lambda: jm.solve_many(pca(1.0), [1.0]), ValueError, "takes none"),
        (lambda: jm.solve_many(pca(1.0)), ValueError, "nothing to map"),
        (lambda: jm.solve_many(pca(1.0), key=jax.random.key(0)), ValueError, "jax.random.split"),
        (lambda: jm.solve_many(eigenproblem, matrices(2), U), ValueError, "data has 2, x0 has 6"),
        (lambda: jm.solve_many(eigenproblem, list(matrices(2))), TypeError, "Stack them"),
        (lambda: jm.solve_many(pca, np.zeros(0)), ValueError, "positive length"),
        (lambda: jm.solve_many(pca, [1.0], batch_size=0), ValueError, "batch_size"),
        (lambda: jm.solve_many(pca, [1.0], tol=-1), ValueError, "tol"),
        (lambda: jm.solve_many(lambda w: w, [1.0]), TypeError, "must return a Problem"),
        (lambda: jm.solve_path(A, [1.0]), TypeError, "function that makes one"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
