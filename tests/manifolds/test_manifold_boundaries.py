"""Manifolds with a boundary, or with parts in different units: right answers, or no claim."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

import jaxmanifold as jm
from tests.manifold_table import definite

KEY = jax.random.key(0)
BURES = jm.SPD(3, metric="bures-wasserstein")
single = np.float32


def close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def misfit(x, target):
    return jnp.sum(jnp.abs(x - target) ** 2)


def nearest(manifold, target, x0, **options):
    return jm.solve(jm.Problem(manifold, misfit, (target,)), single(x0), **options)


def test_distances_have_their_textbook_values():
    x, y = definite(3), np.linalg.inv(definite(3)) + np.diag([0, 1, 2])
    cross = np.sum(np.linalg.eigvals(x @ y).real ** 0.5)
    logs = [(q * np.log(w)) @ q.T for w, q in map(np.linalg.eigh, (x, y))]
    p, q = np.array([0.1, 0.2, 0.7]), np.array([0.5, 0.4, 0.1])
    u, v = np.array([3.0, 2, 2]), np.array([1.25, 0, -0.75])
    for manifold, a, b, expected in [
        (BURES, x, y, (np.trace(x + y) - 2 * cross) ** 0.5),
        (jm.SPD(3, metric="log-euclidean"), x, y, scipy.linalg.norm(logs[0] - logs[1])),
        (jm.Simplex(3), p, q, 2 * np.arccos(np.sum((p * q) ** 0.5))),
        (jm.Simplex(3), [1, 0, 0], [0, 1, 0], np.pi),
        (jm.Positive(3), p, q, np.linalg.norm(np.log(p / q))),
        (jm.Hyperboloid(2), u, v, np.arccosh(u[0] * v[0] - u[1:] @ v[1:])),
        (jm.PoincareBall(2), [0.5, 0.5], [0, -1 / 3], np.arccosh(u[0] * v[0] - u[1:] @ v[1:])),
        (jm.UnitModulus(2), [1, 1], [-1, 1j], np.hypot(np.pi, np.pi / 2)),
    ]:
        close(manifold.distance(a, b), expected, 1e-13)


@pytest.mark.parametrize("manifold", [jm.PoincareBall(3), jm.Hyperboloid(3)], ids=str)
def test_hyperbolic_geometry_far_out_in_single_precision(manifold):
    """At 9 from the origin a point is stored to 1e-3, and the textbook formulas have no digit."""
    origin = manifold.project(np.zeros(manifold.shape))
    away = manifold.log(origin, manifold.random_point(KEY))
    x = manifold.exp(origin, 9 * away / manifold.norm(origin, away))
    v = manifold._from_coordinates(x, jax.random.normal(KEY, x.shape))
    v /= manifold.norm(x, v)
    y, x, v = single(manifold.exp(x, v)), single(x), single(v)
    close(manifold.distance(x, y), 1, 2e-3)
    close(manifold.distance(manifold.exp(x, v), y), 0, 3e-3)
    close(manifold.norm(x, manifold.log(x, y) - v), 0, 2e-3)
    close(manifold.norm(y, manifold.transport(x, y, v) + manifold.log(y, x)), 0, 3e-3)


@pytest.mark.parametrize(
    "manifold",
    [jm.PoincareBall(3), jm.Simplex(4), jm.DoublyStochastic(3), jm.SpecialEuclidean(3), BURES],
    ids=str,
)
def test_long_steps_stay_inside_in_single_precision(manifold):
    x = manifold.random_point(KEY, single)
    for length, key in zip((3, 30, 1e3, 1e6), jax.random.split(KEY, 4), strict=True):
        v = manifold.to_tangent(x, jax.random.normal(key, x.shape, single))
        x = manifold.retract(x, length * v / manifold.norm(x, v))
        assert manifold.feasibility(x) <= manifold._rounding(x)


def test_starts_that_are_repaired():
    close(jm.Simplex(3).project([3, -1, 1]), [0.75, 0, 0.25], 1e-15)
    # No scaling balances a triangle: only its diagonal lies on a permutation.
    close(jm.DoublyStochastic(3).project(np.tri(3)), np.eye(3), 1e-9)
    close(jm.UnitModulus(2).project([1e-200, -3]), [1, -1], 1e-15)
    close(jm.SpecialEuclidean(1).project([[2, 5], [1, 0]]), [[1, 5], [0, 1]], 0)


@pytest.mark.parametrize(
    ("manifold", "start"),
    [
        (jm.SpecialEuclidean(2), np.zeros((3, 3))),
        (jm.SpecialEuclidean(1), [[1, np.inf], [0, 1]]),
        (jm.UnitModulus(2), [1, 0]),
        (jm.PoincareBall(2), [1, 0]),
        (jm.Hyperboloid(1), [np.nan, 0]),
        (jm.Positive(2), [1, 0]),
        (jm.Simplex(3), [0, -1, 0]),
        (jm.Simplex(3), [1, -np.inf, 0]),
        (jm.DoublyStochastic(3), [[1, 1, 0], [1, 1, 0], [1, 1, 0]]),
    ],
    ids=lambda value: str(value) if isinstance(value, jm.Manifold) else "",
)
def test_starts_that_cannot_be_projected(manifold, start):
    assert not manifold.feasibility(start) < 1e-3 or not np.isfinite(start).all()
    assert np.isnan(manifold.project(start)).any()


def test_real_manifolds_stay_real_beside_complex_ones():
    both = jm.Product((jm.Simplex(3), jm.UnitModulus(2)))
    for dtype in (np.float32, np.complex64):
        x = jax.eval_shape(lambda dtype=dtype: both.random_point(KEY, dtype))
        assert [part.dtype for part in x] == [np.float32, np.complex64]
    with pytest.raises(TypeError, match=r"start is complex, but Positive\(1\) is real"):
        jm.Problem(jm.Positive(1), jnp.sum, start=[1j])


@pytest.mark.slow
def test_the_simplex_tells_a_minimiser_on_its_boundary_from_other_points_there():
    simplex, target = jm.Simplex(4), np.array([0.9, 0.5, -1, 0.1])
    # The gradient is 0 at each vertex.
    for start in (np.ones(4), *np.eye(4)):
        result = nearest(simplex, target, start)
        assert result.converged
        close(result.x, [0.7, 0.3, 0, 0], 1e-4)
    assert nearest(simplex, target, np.zeros(4)).status == jm.Status.BAD_START


@pytest.mark.slow
def test_an_assignment_from_a_wrong_permutation():
    for costs in np.random.default_rng(0).random((3, 6, 6)):
        problem = jm.Problem(jm.DoublyStochastic(6), lambda x, c: jnp.sum(c * x), (costs,))
        for start in (np.eye(6), np.ones((6, 6))):
            result = jm.solve(problem, single(start))
            assert result.converged
            close(result.x, np.eye(6)[linear_sum_assignment(costs)[1]], 1e-4)


@pytest.mark.slow
def test_positive_entries_in_any_units_and_no_claim_at_zero():
    target = np.array([1e-6, 2, 3e6])
    result = nearest(jm.Positive(3), target, np.ones(3))
    assert result.converged
    close(np.asarray(result.x) / target, 1, 1e-3)
    assert not nearest(jm.Positive(3), np.array([1.0, -2, 3]), np.ones(3)).converged
    result = nearest(jm.Positive(3), np.ones(3), [1e-30, 1, 1])
    assert not result.converged or np.allclose(result.x, 1, atol=1e-3)


@pytest.mark.slow
def test_bures_wasserstein_leaves_a_small_start():
    target, start = definite(3), 1e-8 * np.eye(3)
    # The default metric's gradient there is 1e-8, which meets this tolerance.
    assert jm.stationarity(jm.Problem(jm.SPD(3), misfit, (target,)), start) < 1e-5
    result = nearest(BURES, target, start, tol=1e-5)
    assert result.converged
    close(result.x, target, 1e-4)


@pytest.mark.slow
def test_a_pose_in_any_unit_of_length():
    def misalignment(pose, points, images):
        return misfit(points @ pose.T, images)

    points = np.random.default_rng(0).normal(size=(10, 3))
    for unit in (1e-4, 1e4):
        pose = scipy.linalg.block_diag(Rotation.from_rotvec([1, 2, 0]).as_matrix(), 1)
        pose[:3, 3] = unit * np.array([1, -2, 3])
        source = np.c_[unit * points, np.ones(10)]
        problem = jm.Problem(jm.SpecialEuclidean(3), misalignment, (source, source @ pose.T))
        result = jm.solve(problem, np.eye(4, dtype=single))
        assert result.converged
        close((np.asarray(result.x) - pose) / np.array([[1, 1, 1, unit]]), 0, 1e-4)


@pytest.mark.slow
def test_adam_on_a_product():
    factors = (
        jm.SpecialEuclidean(2),
        jm.UnitModulus(2),
        jm.PoincareBall(2),
        jm.Hyperboloid(2),
        jm.Positive(2),
        jm.Simplex(3),
        jm.DoublyStochastic(3),
        BURES,
    )
    x, target = ([m.random_point(key, single) for m in factors] for key in jax.random.split(KEY))
    optimizer = jm.optax.riemannian(optax.adam(optax.cosine_decay_schedule(0.05, 2000)), [*factors])

    def step(carry, _):
        x, state = carry
        updates, state = optimizer.update([a - b for a, b in zip(x, target, strict=True)], state, x)
        return (optax.apply_updates(x, updates), state), None

    with jax.numpy_dtype_promotion("standard"):
        (x, _), _ = jax.lax.scan(step, (x, optimizer.init(x)), length=2000)
    for found, expected in zip(x, target, strict=True):
        close(found, expected, 1e-3)


def test_a_real_manifold_stays_real_beside_complex_data():
    """Water-filling: the gains are 1, 4 and 1/4, and the level is 9/8."""
    channels = np.array([1j, 2, 0.5j])

    def loss(power, channels):
        return -jnp.sum(jnp.log1p(power * jnp.abs(channels) ** 2))

    result = jm.solve(jm.Problem(jm.Simplex(3), loss, (channels,)), [1, 1, 1], tol=1e-9)
    assert result.x.dtype == np.float64
    close(result.x, [1 / 8, 7 / 8, 0], 1e-8)
