"""Tiny angles, cut loci, degenerate points and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.stats import special_ortho_group, unitary_group

import jaxmanifold as jm
from jaxmanifold.objective import Objective
from tests.manifold_table import definite

KEY = jax.random.key(0)
each_field = pytest.mark.parametrize("dtype", [float, complex])


def close(found, expected, tolerance=1e-13):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def turns(*angles, n=None):
    planes = [[[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]] for t in angles]
    return scipy.linalg.block_diag(*planes, np.eye((n or 2 * len(angles)) - 2 * len(angles)))


def round_trip(manifold):
    @jax.jit
    def measure(x, y):
        log = manifold.log(x, y)
        gradient = jax.grad(lambda x: manifold.distance(x, y) ** 2)(x)
        return manifold.distance(x, y), manifold.exp(x, log), log, gradient

    return lambda x, y: jax.device_get(measure(x, y))


@pytest.mark.parametrize("retraction", ["polar", "qr", "cayley"])
def test_stiefel_retractions_match_their_definitions_and_form_no_square(retraction):
    manifold, rng = jm.Stiefel(37, 2, retraction=retraction), np.random.default_rng(0)
    x = -np.linalg.qr(rng.normal(size=(37, 2)))[0]
    v = np.asarray(manifold.to_tangent(x, rng.normal(size=x.shape)))
    half = (v - x @ (x.T @ v) / 2) @ x.T
    q, r = np.linalg.qr(x + v)
    expected = {
        "polar": scipy.linalg.polar(x + v)[0],
        "qr": q * np.sign(np.diag(r)),
        "cayley": np.linalg.solve(np.eye(37) - (half - half.T) / 2, x + v / 2),
    }
    retract = jax.jit(manifold.retract)
    close(retract(x, v), expected[retraction])
    close(retract(x, 0 * v), x, 1e-15)
    assert manifold.feasibility(retract(x, 1e6 * v)) < 1e-14
    assert "37,37" not in str(jax.make_jaxpr(manifold.retract)(x, v))


@each_field
@pytest.mark.parametrize(
    "manifold", [jm.Stiefel(5, 3), jm.Grassmann(5, 2), jm.Oblique(3, 2)], ids=str
)
def test_inverse_retraction(manifold, dtype):
    @jax.jit
    def there_and_back(length):
        x, z = (manifold.random_point(key, dtype) for key in jax.random.split(KEY))
        v = length * manifold.to_tangent(x, z)
        return v, manifold.inverse_retract(x, manifold.retract(x, v))

    for length in (1e-9, 1.0, 5.0):
        close(*there_and_back(length))


def test_inverse_retraction_says_when_there_is_none():
    x = np.eye(3, 2)
    assert np.isnan(jm.Stiefel(3, 2).inverse_retract(x, x * [1, -1])).all()
    assert np.isnan(jm.Sphere(3).inverse_retract(x[:, 0], -x[:, 0])).all()
    with pytest.raises(NotImplementedError, match="polar"):
        jm.Stiefel(3, 2, retraction="qr").inverse_retract(x, x)


@pytest.mark.parametrize("t", [1e-9, 1e-100])
def test_small_angles(t):
    rotation = turns(t, n=3)
    for manifold, x, y, expected in [
        (jm.Sphere(3), np.eye(3)[0], rotation[:, 0], t),
        (jm.Grassmann(3, 1), np.eye(3, 1), rotation[:, :1], t),
        (jm.SpecialOrthogonal(3), np.eye(3), rotation, 2**0.5 * t),
        (jm.SPD(2), 3 * np.eye(2), 3 * np.array([[1, t], [t, 1]]), 2**0.5 * t),
    ]:
        distance = jax.jit(type(manifold).distance)(manifold, x, y)
        assert distance == pytest.approx(expected, rel=1e-14, abs=0)


def test_integer_points():
    x, y = np.eye(2, dtype=int), np.array([[0, -1], [1, 0]])
    close(jm.Oblique(2, 2).log(x, y), np.pi / 2 * y)
    close(jax.jit(jm.SpecialOrthogonal(2).log)(x, y), np.pi / 2 * y)
    close(jax.jit(jm.Grassmann(2, 1).distance)(x[:, :1], y[:, :1]), np.pi / 2)
    close(jm.Stiefel(2, 2).retract(x, y), (x + y) / 2**0.5)


def test_exp_of_a_long_step():
    x, v = np.eye(2, 1), np.array([[0], [1e4]])
    close(jax.jit(jm.Grassmann(2, 1).exp)(x, v), [[np.cos(1e4)], [np.sin(1e4)]], 1e-10)


@pytest.mark.parametrize(
    "manifold",
    [
        jm.SpecialOrthogonal(5),
        jm.Stiefel(5, 5),
        jm.Stiefel(5, 3, retraction="cayley"),
        jm.Grassmann(5, 3),
        jm.GeneralizedStiefel(5, 3, definite(5)),
    ],
    ids=str,
)
def test_a_very_long_step_of_low_rank_reaches_a_point(manifold):
    rng, b = np.random.default_rng(0), np.eye(5)
    b = definite(5) if isinstance(manifold, jm.GeneralizedStiefel) else b
    for key in jax.random.split(KEY, 5):
        x = manifold.random_point(key, np.float32)
        v = manifold.to_tangent(x, np.float32(np.outer(*map(rng.standard_normal, x.shape))))
        for length in (1e5, 5e6, 1e12, 1e30):
            y = np.float64(manifold.retract(x, length * v / manifold.norm(x, v)))
            close(y.T @ b @ y, np.eye(y.shape[1]), 2e-6)
            if isinstance(manifold, jm.SpecialOrthogonal):
                close(np.linalg.det(y), 1, 2e-6)


def test_a_very_long_turn_in_one_plane_is_a_quarter_turn():
    quarter = turns(np.pi / 2, n=5)
    v = np.float32(5e6 * (quarter - quarter.T))
    close(jm.SpecialOrthogonal(5).retract(np.eye(5, dtype=np.float32), v), quarter, 1e-4)


def test_rounding_allowance_covers_long_columns():
    manifold = jm.Stiefel(100_000, 3)
    q = np.linalg.qr(np.random.default_rng(0).normal(size=manifold.shape))[0].astype(np.float32)
    x = jax.jit(manifold.project)(q)
    assert manifold.feasibility(x) <= 2 * manifold._rounding(x) < 1e-4


@each_field
def test_antipodes(dtype):
    measure = round_trip(jm.Oblique(3, 2))
    for x in (np.eye(3, 2, dtype=dtype), jm.Oblique(3, 2).random_point(KEY, dtype)):
        distance, end, _, gradient = measure(x, -x)
        close(distance, 2**0.5 * np.pi)
        close(end, -x)
        assert np.isfinite(gradient).all()


@each_field
def test_principal_angles_up_to_right_angles(dtype):
    measure, group = round_trip(jm.Grassmann(6, 3)), special_ortho_group
    group = unitary_group if dtype is complex else group
    right = np.pi / 2
    for angles in ([0, 0.4, 0.4], [0, 1, right], [right] * 3, [1e-7, right - 1e-9, right - 1e-7]):
        for basis, mix in [(np.eye(6), np.eye(3)), (group.rvs(6, 1, 0), group.rvs(3, 1, 1))]:
            x, y = basis[:, ::2], (basis @ turns(*angles))[:, ::2] @ mix
            distance, end, _, gradient = measure(x.astype(dtype), y.astype(dtype))
            close(distance, np.linalg.norm(angles))
            close(end @ end.conj().T, y @ y.conj().T)
            assert np.isfinite(gradient).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_rotations_up_to_half_turns(dtype, tolerance):
    measure, half = round_trip(jm.SpecialOrthogonal(5)), np.pi
    cases = [(half - gap, other) for gap in (0, 1e-15, 1e-8, 1e-4) for other in (0, 2, 3, half)]
    for angles in [*cases, (half / 2, half / 2), (2 * half / 3, 1)]:
        for x, basis in [(np.eye(5),) * 2, *special_ortho_group.rvs(5, 6, 0).reshape(3, 2, 5, 5)]:
            y = x @ basis @ turns(*angles, n=5) @ basis.T
            distance, end, log, gradient = measure(dtype(x), dtype(y))
            close(distance, 2**0.5 * np.linalg.norm(angles), tolerance)
            close(end, y, tolerance)
            close((x.T @ gradient - gradient.T @ x) / 2, -2 * x.T @ log, tolerance**0.5)
    assert np.isnan(measure(np.eye(5, dtype=dtype), dtype(np.diag([1, 1, 1, 1, -1])))[0])


def test_special_unitary_log_has_trace_zero():
    measure, basis = round_trip(jm.SpecialOrthogonal(3)), unitary_group.rvs(3, 1, 0)
    for angles in (
        [3.5, -1.5, -2],
        [-3.5, 1.5, 2],
        [np.pi, -np.pi, 0],
        np.array([2, 2, -4]) * np.pi / 3,
    ):
        y = basis * np.exp(1j * np.array(angles)) @ basis.conj().T
        distance, end, _, gradient = measure(np.eye(3, dtype=complex), y)
        close(distance, np.linalg.norm(angles))
        close(end, y)
        assert np.isfinite(gradient).all()


@pytest.mark.slow
@each_field
@pytest.mark.parametrize(
    "manifold", [jm.Sphere(3), jm.Grassmann(4, 2), jm.SpecialOrthogonal(3), jm.SPD(2)], ids=str
)
@pytest.mark.usefixtures("_as_within_solve")
def test_second_derivative_of_the_squared_distance(manifold, dtype):
    """Along a geodesic through y it is 2, and at y = x too if it is written with `log`."""

    def cost(x, y):
        return manifold.inner(x, *[manifold.log(x, y)] * 2)

    @jax.jit
    def bend(x, y, v):
        problem = jm.Problem(manifold, cost, (y,))
        return Objective.of(problem).riemannian_hessian(Objective.of(problem).evaluate(x))(v)

    @jax.jit
    def geodesic(t):
        x, z = (manifold.random_point(key, dtype) for key in jax.random.split(KEY))
        v = manifold.to_tangent(x, z)
        v /= manifold.norm(x, v)
        return x, manifold.exp(x, t * v), v

    for t in (1e-4, 1.0):
        x, y, v = geodesic(t)
        close(bend(x, y, v), 2 * v, 1e-9)
    close(bend(x, x, v), 2 * v, 1e-9)


@each_field
def test_nearest_rotation_and_its_derivative(dtype):
    project, rng = jax.jit(jm.SpecialOrthogonal(3).project), np.random.default_rng(0)
    gradient = jax.jit(jax.grad(lambda a, c: jnp.vdot(c, project(a)).real))
    close(project(np.diag([3, 2, -1]).astype(dtype)), np.eye(3))
    close(project(np.diag([3, -2, 0]).astype(dtype)), np.diag([1, -1, -1]))
    assert np.isnan(project(np.ones((3, 3), dtype))).all()
    for trial in range(8):
        a, c, z = rng.normal(size=(3, 3, 3)) + (dtype is complex and 1j) * rng.normal(
            size=(3, 3, 3)
        )
        a = a if trial else np.eye(3, dtype=dtype)
        r, (u, s, vh) = np.asarray(project(a)), np.linalg.svd(a)
        close([np.linalg.det(r), np.linalg.norm(r.conj().T @ r - np.eye(3))], [1, 0])
        # The best of U·diag(phases)·Vᴴ with determinant 1, over a grid or over the signs.
        grid = np.linspace(-2, 2, 401) if dtype is complex else np.array([0, np.pi])
        p, q = np.meshgrid(grid, grid)
        last = np.angle(np.linalg.det(u @ vh)) - p - q
        best = np.max(s[0] * np.cos(p) + s[1] * np.cos(q) + s[2] * np.cos(last))
        assert best - 1e-12 <= np.vdot(a, r).real <= best + 1e-3
        slope = np.vdot(c, project(a + 1e-6 * z) - project(a - 1e-6 * z)).real / 2e-6
        close(np.sum(gradient(a, c) * z).real, slope, 1e-7)


def test_spd_distance_across_scales_and_parallel_transport():
    manifold, a, b = jm.SPD(3), definite(3), np.diag([1.0, 2, 3])
    for ratio in (1e-30, 1.0, 1e30):
        expected = np.linalg.norm(np.log(scipy.linalg.eigvalsh(ratio * b, a)))
        close(manifold.distance(1e-12 * a, 1e-12 * ratio * b), expected, 1e-12)
    close(manifold.transport(a, b, manifold.log(a, b)), -manifold.log(b, a))


def test_generalised_frames_are_differentiable_in_b():
    b, y, z = definite(4), np.arange(8.0).reshape(4, 2), np.diag([1.0, 0, 2, 0]) + 1

    def reference(b):
        return y @ np.linalg.inv(scipy.linalg.sqrtm(y.T @ b @ y))

    x, slope = jax.jvp(jax.jit(lambda b: jm.GeneralizedStiefel(4, 2, b).project(y)), (b,), (z,))
    close(x, reference(b), 1e-12)
    close(slope, (reference(b + 1e-5 * z) - reference(b - 1e-5 * z)) / 2e-5, 1e-7)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jm.Stiefel(2, 3), ValueError, "p <= n"),
        (lambda: jm.Stiefel(3, 2, retraction="svd"), ValueError, "'polar', 'qr', 'cayley'"),
        (lambda: jm.Grassmann(2, 3), ValueError, "p <= n"),
        (lambda: jm.Grassmann(3.0, 2), TypeError, "n must be an integer"),
        (lambda: jm.Sphere(), TypeError, "needs the shape"),
        (lambda: jm.Sphere(3, 0), ValueError, "at least 1"),
        (lambda: jm.Oblique(3, True), TypeError, "p must be an integer"),
        (lambda: jm.Euclidean(-1), ValueError, "at least 1"),
        (lambda: jm.SpecialOrthogonal(0), ValueError, "at least 1"),
        (lambda: jm.SpecialEuclidean(0), ValueError, "SpecialEuclidean's n must be at least 1"),
        (lambda: jm.Hyperboloid(2.0), TypeError, "Hyperboloid's n must be an integer"),
        (lambda: jm.Simplex(1), ValueError, "Simplex's n must be at least 2"),
        (lambda: jm.Positive(2, 0), ValueError, "each size of Positive must be at least 1"),
        (lambda: jm.UnitModulus("3"), TypeError, "each size of UnitModulus must be an integer"),
        (lambda: jm.SPD(2, metric="bures"), ValueError, "'bures-wasserstein', 'log-euclidean'"),
        (lambda: jm.Hyperboloid(2).project([1, 0]), ValueError, r"needs shape \(3,\)"),
        (lambda: jax.jit(jm.SPD)(3), TypeError, "cannot be traced"),
        (lambda: jm.FixedRank(5, 4, 5), ValueError, "no 5×4 matrix has rank 5"),
        (lambda: jm.FixedRank(5, 4, 0), ValueError, "k must be at least 1"),
        (lambda: jm.GeneralizedStiefel(3, 2, np.eye(2)), ValueError, r"shape \(3, 3\)"),
        (lambda: jm.GeneralizedStiefel(2, 1, [[1, 2], [2, 1]]), ValueError, "eigenvalue is -1"),
        (lambda: jm.GeneralizedStiefel(2, 1, [[2, 1], [0, 2]]), ValueError, r"b\[0, 1\] is 1"),
        (
            lambda: jm.GeneralizedStiefel(2, 1, np.diag([1, np.nan])),
            ValueError,
            r"b\[1, 1\] is nan",
        ),
        (lambda: jm.GeneralizedStiefel(2, 1, np.dot), TypeError, "a matrix, or a function"),
        (lambda: jm.Stiefel(3, 2).project(np.eye(2, 3)), ValueError, "Transpose it"),
        (lambda: jm.Sphere(3).project(np.ones((3, 2))), ValueError, r"y has shape \(3, 2\)"),
        (lambda: jm.Product([]), ValueError, "at least one"),
        (lambda: jm.Product({"a": jm.SPD(2), "b": None}), TypeError, r"\['b'\] must be a manifold"),
        (lambda: jm.Product([jm.SPD]), TypeError, r"\[0\] must be a manifold"),
        (lambda: jm.Power(3, jm.SPD(2)), TypeError, "first argument"),
        (lambda: jm.Power(jm.SPD(2), 0), ValueError, "at least 1"),
        (lambda: jm.Stiefel(3, 2).log(np.eye(3, 2), np.eye(3, 2)), NotImplementedError, "closed"),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


PAIR = jm.Product({"q": jm.Stiefel(3, 2), "t": jm.Euclidean(3)})


@pytest.mark.parametrize(
    ("manifold", "start", "error", "message"),
    [
        (PAIR, (np.eye(3, 2), np.ones(3)), ValueError, "same containers"),
        (PAIR, {"q": np.eye(2, 3), "t": [1, 2, 3]}, ValueError, r"start\['q'\].*Transpose"),
        (jm.Power(jm.SPD(2), 3), np.eye(2), ValueError, "leading axis of length 3"),
        (jm.Power(jm.SPD(2), 3), np.ones((3, 2, 1)), ValueError, r"each start\[i\] has shape"),
        (jm.Power(PAIR, 2), {"q": np.ones((2, 3, 2)), "t": [1, 2, 3]}, ValueError, r"\['t'\]"),
        (jm.FixedRank(3, 2, 1), np.ones((2, 3)), ValueError, r"dense with shape \(3, 2\)"),
        (jm.FixedRank(3, 2, 1), np.linalg.svd(np.ones((3, 2))), TypeError, "pass LowRank"),
        (jm.FixedRank(3, 2, 2), jm.LowRank(np.eye(3, 1), [1], [[1, 0]]), ValueError, "factors"),
    ],
)
def test_bad_points_are_named(manifold, start, error, message):
    with pytest.raises(error, match=message):
        jm.Problem(manifold, jnp.sum, start=start)
