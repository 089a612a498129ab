import jax
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.problems import matrix_completion
from tests import problem_checks as shared

pytestmark = pytest.mark.slow

SHAPE = (90, 70)


def gaussian(rng, shape, dtype):
    draw = rng.standard_normal(shape)
    return draw + 1j * rng.standard_normal(shape) if dtype is complex else draw.astype(dtype)


def planted(seed=0, dtype=float):
    """A matrix of rank 3, and more of its entries than one block holds."""
    rng = np.random.default_rng(seed)
    truth = gaussian(rng, (90, 3), dtype) @ gaussian(rng, (3, 70), dtype)
    return truth, *np.unravel_index(rng.choice(truth.size, 4099, replace=False), SHAPE)


@pytest.mark.parametrize(
    ("dtype", "scale", "accuracy"),
    [(float, 1, 1e-8), (float, 1e-9, 1e-8), (float, 1e9, 1e-8), (np.float32, 1, 1e-4)],
)
def test_recovers_a_planted_matrix(dtype, scale, accuracy):
    truth, rows, cols = planted(dtype=dtype)
    result = jm.solve(matrix_completion(rows, cols, scale * truth[rows, cols], SHAPE, 3))
    assert result.converged
    assert result.x.u.dtype == dtype
    assert np.linalg.norm(result.x.dense() / scale - truth) < accuracy * np.linalg.norm(truth)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(float, marks=pytest.mark.slow)])
def test_recovers_small_tables_whose_mean_dominates(dtype):
    """One in ten runs off along a valley from the SVD of the table with zeros for its gaps."""
    rows, cols = np.indices((22, 16)).reshape(2, -1)
    for seed in range(60):
        rng = np.random.default_rng(seed)
        table = rng.integers(1, 6, (22, 2)) @ rng.integers(1, 6, (2, 16))
        values = np.ma.array(table.ravel(), dtype, mask=rng.random(table.size) >= 0.65)
        result = jm.solve(matrix_completion(rows, cols, values, table.shape, 2))
        np.testing.assert_allclose(result.x.dense(), table, atol=0.05, err_msg=f"seed {seed}")


@pytest.mark.parametrize("dtype", [float, complex])
def test_with_every_entry_observed_it_is_the_truncated_svd(dtype):
    matrix = gaussian(np.random.default_rng(0), (7, 5), dtype)
    rows, cols = np.indices(matrix.shape).reshape(2, -1)
    result = jm.solve(matrix_completion(rows, cols, matrix.ravel(), matrix.shape, 2))
    u, s, vh = np.linalg.svd(matrix)
    assert result.value == pytest.approx(np.sum(s[2:] ** 2) / 2)
    np.testing.assert_allclose(result.x.dense(), (u[:, :2] * s[:2]) @ vh[:2], atol=1e-7)


def test_a_batch_ignores_values_of_weight_zero_and_reports_bad_members():
    truth, rows, cols = planted()
    weights = np.random.default_rng(1).uniform(0.5, 2, len(rows)) * (np.arange(len(rows)) < 2000)
    values = np.where(weights > 0, truth[rows, cols], np.nan)
    batch = np.tile(rows, (4, 1)), np.tile(values, (4, 1))
    batch[0][1, 0], batch[0][2, 0], batch[1][3, 0] = 90, -1, np.nan

    def complete(rows, values):
        return jm.solve(matrix_completion(rows, cols, values, SHAPE, 3, weights), tol=1e-8)

    result = jax.jit(jax.vmap(complete))(*batch)
    assert list(result.status) == [jm.Status.CONVERGED] + 3 * [jm.Status.NONFINITE]
    np.testing.assert_allclose(result.x.dense()[0], truth, atol=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_derivative_rule_matches_autodiff_of_the_formula(dtype):
    rng = np.random.default_rng(2)
    rows, cols = rng.integers(5, size=(2, 30))
    values, weights = gaussian(rng, 30, dtype), rng.uniform(size=30)
    x = matrix_completion(rows, cols, values, (5, 6), 2).start

    def ours(x, values, weights):
        problem = matrix_completion(rows, cols, values, (5, 6), 2, weights)
        return problem.cost(x, *problem.args)

    def formula(x, values, weights):
        return (weights**2 * abs(x.dense()[rows, cols] - values) ** 2).sum() / 2

    def derivatives(cost):
        point = x, values, weights
        return jax.jit(lambda: jax.jvp(jax.value_and_grad(cost, (0, 1, 2)), point, point))()

    for found, expected in zip(
        *map(jax.tree.leaves, map(derivatives, (ours, formula))), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("value", [0, 1])
def test_data_of_lower_rank_give_a_usable_start(value):
    problem = matrix_completion([0, 1], [0, 0], [value, value], (3, 4), 2)
    assert problem.manifold.feasibility(problem.start) < 1e-14


def test_new_entries_share_a_program():
    instances = [planted(seed) for seed in (0, 1)]
    shared.assert_one_program(
        *(matrix_completion(i, j, a[i, j], SHAPE, 3) for a, i, j in instances)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rows": [0, 3]}, r"rows\[1\] is 3, but shape allows only 0 to 2"),
        ({"cols": [-1, 0]}, r"cols\[0\] is -1"),
        ({"cols": [0.0, 1.0]}, "cols must hold integers"),
        ({"rows": [0]}, r"rows has shape \(1,\), but values has shape \(2,\)"),
        ({"values": [1, np.nan]}, r"values\[1\] is nan"),
        ({"values": [np.nan, np.nan], "weights": [0, 1]}, r"values\[1\] is nan.*weight"),
        ({"values": []}, "values must be a vector with entries"),
        ({"rank": 4}, "rank is 4, but a 3×4 matrix has rank at most 3"),
        ({"shape": 3}, "shape must be a pair"),
    ],
)
def test_bad_data_is_named(changes, message):
    good = {"rows": [0, 1], "cols": [0, 1], "values": [1, 2], "shape": (3, 4), "rank": 1}
    with pytest.raises((ValueError, TypeError), match=message):
        matrix_completion(**good | changes)
