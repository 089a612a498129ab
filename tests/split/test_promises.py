"""What `solve` promises, on problems with maps and constraints."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jaxmanifold as jm
from jaxmanifold.pytree import static
from tests.split.models import half_distance, soft

RNG = np.random.default_rng(0)
TARGET, ROWS, LEVELS = RNG.standard_normal(6), RNG.standard_normal((2, 6)), RNG.standard_normal(2)
ORIGIN = np.zeros(6)


def onto_a_plane(target=TARGET, rows=ROWS, levels=LEVELS, scale=1.0):
    return jm.Problem(
        jm.Euclidean(6),
        lambda x, target, rows, levels, scale: scale * half_distance(x, target),
        (target, rows, levels, scale),
        equalities=lambda x, _, rows, levels, scale: rows @ x - levels,
    )


def projection(target=TARGET, rows=ROWS, levels=LEVELS):
    y = jnp.linalg.solve(rows @ rows.T, rows @ target - levels)
    return target - rows.T @ y, y


@pytest.mark.parametrize(("scale", "units"), [(1.0, 1), (1e-9, 1e6), (1e9, 1e-7)])
def test_no_scale_of_the_cost_or_of_one_row_changes_the_answer(scale, units):
    units = np.array([1.0, units])
    result = jm.solve(onto_a_plane(TARGET, ROWS * units[:, None], LEVELS * units, scale), ORIGIN)
    x, y = projection()
    assert result.converged
    assert_allclose(result.x, x, atol=1e-9)
    assert_allclose(result.multipliers.equalities * units / scale, y, atol=1e-8)


@pytest.mark.parametrize("max_steps", [0, 2, 100])
def test_the_certificate_bounds_both_residuals(max_steps):
    result = jm.solve(onto_a_plane(), ORIGIN, tol=1e-7, max_steps=max_steps)
    dual = np.linalg.norm(result.x - TARGET + ROWS.T @ result.multipliers.equalities)
    primal = np.linalg.norm(ROWS @ result.x - LEVELS)
    assert_allclose(result.stationarity, max(dual, primal), atol=1e-14)
    assert_allclose(result.feasibility, primal, atol=1e-14)
    assert result.converged == (max_steps == 100) == (result.stationarity <= 1e-7)


def test_constraints_that_contradict_end_infeasible_and_can_be_mended():
    twice = np.stack([ROWS[0], ROWS[0]])
    result = jm.solve(onto_a_plane(rows=twice, levels=np.array([0.0, 1.0])), ORIGIN)
    assert result.status == jm.Status.INFEASIBLE
    assert_allclose(result.feasibility, 0.5**0.5, rtol=1e-3)
    resumed = jm.solve(onto_a_plane(), state=result.state)
    assert resumed.converged
    assert_allclose(resumed.x, projection()[0], atol=1e-9)


def test_a_stored_run_goes_on_as_if_unbroken():
    whole, part = (jm.solve(onto_a_plane(), ORIGIN, max_steps=n) for n in (100, 4))
    np.savez(file := io.BytesIO(), **part.state.to_arrays())
    stored = dict(np.load(io.BytesIO(file.getvalue())))
    resumed = jm.solve(onto_a_plane(), state=stored)
    assert resumed.steps == whole.steps
    assert_array_equal(resumed.x, whole.x)
    core = {k: v for k, v in whole.state.to_arrays().items() if not k.startswith("remainder")}
    again = jm.solve(onto_a_plane(), state=core)
    assert again.converged
    assert again.steps <= whole.steps + 2


def test_a_saddle_is_left():
    a = np.diag([1.0, 2, 3, 4])
    problem = jm.Problem(jm.Sphere(4), lambda x: x @ a @ x, equalities=lambda x: x[0])
    result = jm.solve(problem, [0, 0, 1, 0])
    assert result.converged
    assert_allclose(result.value, 2)


def test_a_linear_program_has_the_vertex_and_the_duals_of_a_simplex_solver():
    rng = np.random.default_rng(1)
    a, prices = rng.standard_normal((4, 10)), rng.random(10)
    b = 1e4 * a @ rng.random(10)
    expected = linprog(prices, A_eq=a, b_eq=b)
    problem = jm.Problem(
        jm.Euclidean(10),
        lambda x: prices @ x,
        regularizer=jm.NonNegative(),
        equalities=lambda x: {"balance": a @ x - b},
        inequalities=lambda x: jnp.sum(x) - 1e7,
    )
    result = jm.solve(problem, np.zeros(10), jm.ALMSSN())
    assert result.converged
    assert_allclose(result.x, expected.x, rtol=1e-8)
    assert_allclose(result.multipliers.equalities["balance"], -expected.eqlin.marginals, rtol=1e-6)
    assert result.multipliers.inequalities == 0


@pytest.mark.slow
def test_least_deviations_in_raw_units():
    rng = np.random.default_rng(2)
    a = rng.standard_normal((80, 4))
    b = a @ rng.standard_normal(4) + rng.laplace(size=80)
    # The dual of the fit is a linear program, whose own duals are the fit.
    expected = -linprog(-b, A_eq=a.T, b_eq=np.zeros(4), bounds=(-1, 1)).eqlin.marginals
    units, term = np.geomspace(1e-5, 1e5, 4), jm.Composed(jm.L1(1), lambda x, a: a @ x - b)
    result = jm.solve(
        jm.Problem(jm.Euclidean(4), None, (a * units,), regularizer=term), np.zeros(4)
    )
    assert result.converged
    assert_allclose(result.x * units, expected, atol=1e-8)


@pytest.mark.slow
def test_under_jit_and_vmap_a_failed_member_harms_no_other():
    def solve(rows):
        return jm.solve(onto_a_plane(rows=rows), ORIGIN, history=4)

    results = jax.jit(jax.vmap(solve))(np.stack([ROWS, 0 * ROWS, np.nan * ROWS]))
    assert_array_equal(results.status, [0, jm.Status.INFEASIBLE, jm.Status.NONFINITE])
    assert_allclose(results.x[0], projection()[0], atol=1e-9)
    assert results.history.feasibility[0, 0] > 0.1 > 1e-9 > results.history.feasibility[0, -1]


@pytest.mark.slow
def test_solve_many_and_the_judges_of_a_point():
    targets = np.stack([TARGET, -TARGET, 2 * TARGET])
    results = jm.solve_many(onto_a_plane, targets, np.zeros((3, 6)), tol=1e-10)
    assert_allclose(results.multipliers.equalities, jax.vmap(projection)(targets)[1], atol=1e-9)
    distance = np.linalg.norm(projection()[0] - 1)
    assert_allclose(jm.estimate_error(onto_a_plane(), np.ones(6)), distance, rtol=1e-6)
    # At unit curvature, a step of length 1 ends at the minimiser.
    assert_allclose(jm.stationarity(onto_a_plane(), np.ones(6), step=1), distance, rtol=1e-6)


def test_new_numbers_in_a_map_do_not_recompile(compilations):
    def solve(level):
        problem = jm.Problem(jm.Sphere(4), lambda x: x[1], equalities=lambda x: x[0] - level)
        return jm.solve(problem, np.ones(4), tol=1e-9).value

    solve(0.1)
    compilations.clear()
    assert_allclose(solve(0.6), -0.8)
    assert not compilations


class Elastic(jm.Regularizer):
    weight: float

    def value(self, x):
        return self.weight * jnp.sum(jnp.abs(x) + x**2 / 2)

    def prox(self, v, step):
        return jm.L1(self.weight).prox(v, step) / (1 + self.weight * step)


class Flat(jm.Manifold):
    n: int = static()

    def project(self, y):
        return y

    def to_tangent(self, x, v):
        return v

    def retract(self, x, v):
        return x + v

    def riemannian_hessian(self, x, gradient, hessian_v, v):
        return hessian_v

    def feasibility(self, x):
        return jnp.zeros((), x.dtype)

    def random_point(self, key, dtype=None):
        return jax.random.normal(key, (self.n,), dtype)

    def _as_point(self, name, x):
        return jnp.asarray(x)

    def _extent(self, x):
        return 1.0


@pytest.mark.slow
def test_a_term_and_a_manifold_of_the_callers():
    def solve(weight):
        problem = jm.Problem(Flat(6), half_distance, (TARGET,), regularizer=Elastic(weight))
        return jm.solve(problem, np.ones(6)).x

    x, slope = jax.jvp(solve, (0.3,), (1.0,))
    assert_allclose(x, soft(TARGET, 0.3) / 1.3, atol=1e-9)
    assert_array_equal(x == 0, np.abs(TARGET) < 0.3)
    assert_allclose(slope, -(np.sign(x) + x) / 1.3, atol=1e-7)


@pytest.mark.slow
def test_a_term_on_a_power_of_complex_spheres_beside_a_free_factor():
    target = RNG.standard_normal((3, 5)) + 1j * RNG.standard_normal((3, 5))

    def cost(x):
        return -jnp.real(jnp.vdot(target, x["rows"])) + half_distance(x["spread"], 2 * np.eye(2))

    manifold = jm.Product({"rows": jm.Power(jm.Sphere(5), 3), "spread": jm.SPD(2)})
    problem = jm.Problem(manifold, cost, regularizer={"rows": jm.L1(0.9), "spread": None})
    result = jm.solve(problem, {"rows": np.ones((3, 5), complex), "spread": np.eye(2)})
    shrunk = np.sign(target) * np.maximum(np.abs(target) - 0.9, 0)
    assert result.converged
    assert_allclose(result.x["rows"], shrunk / np.linalg.norm(shrunk, axis=1)[:, None], atol=1e-8)
    assert_array_equal(result.x["rows"] == 0, shrunk == 0)


def test_derivatives_in_what_a_constraint_reads():
    def outputs(*data):
        result = jm.solve(onto_a_plane(*data), ORIGIN, tol=1e-11)
        return jnp.append(result.x, result.value)

    def expected(*data):
        return jnp.append(x := projection(*data)[0], half_distance(x, data[0]))

    found, known = (jax.jacrev(f, (0, 1, 2))(TARGET, ROWS, LEVELS) for f in (outputs, expected))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), found, known)


def _on_a_generalized_frame(theta):
    b = np.eye(4) + theta[0] * np.ones((4, 4)) / 4
    target = np.array([[2.0, 0.1], [0.05, 1.5], [1.0, -1.0], [-0.02, 0.7]])
    term = jm.L1(theta[1]) + jm.Composed(jm.Box(None, theta[2]), lambda x: x[0, 0] - x[3, 1])
    return jm.Problem(
        jm.GeneralizedStiefel(4, 2, b), lambda x: -jnp.sum(target * x), regularizer=term
    )


def _on_a_subspace(theta):
    a = np.random.default_rng(0).standard_normal((5, 5))
    term = jm.Composed(jm.L21(theta[0]), lambda x: x @ x.T - theta[1] * np.eye(5))
    return jm.Problem(
        jm.Grassmann(5, 2),
        lambda x: jnp.sum(x * (a @ x)),
        regularizer=term,
        inequalities=lambda x: theta[2] + 0.6 - x[0] @ x[0],
    )


def _of_low_rank(theta):
    target = np.random.default_rng(0).standard_normal((4, 3)) + 3 * theta[0]
    return jm.Problem(
        jm.FixedRank(4, 3, 2),
        lambda x: half_distance(x.dense(), target),
        regularizer=jm.NuclearNorm(theta[1]),
        equalities=lambda x: x.at(0, 0) - theta[2],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "invariant"),
    [
        (_on_a_generalized_frame, lambda x: x),
        (_on_a_subspace, lambda x: x @ x.T),
        (_of_low_rank, lambda x: x.dense()),
    ],
)
def test_derivatives_match_differences(make, invariant):
    @jax.jit
    def outputs(theta):
        result = jm.solve(make(theta), key=jax.random.key(0), tol=1e-11)
        return jnp.append(invariant(result.x), result.value)

    theta, h = np.array([0.5, 0.3, 0.2]), 1e-5
    jacobian = jax.jit(lambda theta: (outputs(theta), jax.jacrev(outputs)(theta)))
    differences = [
        (jacobian(theta + e)[0] - jacobian(theta - e)[0]) / (2 * h) for e in h * np.eye(3)
    ]
    assert_allclose(jacobian(theta)[1], np.transpose(differences), atol=2e-5, equal_nan=False)


@pytest.mark.slow
def test_second_derivatives_are_right_for_the_value_and_nan_for_the_point():
    def solve(scale):
        result = jm.solve(onto_a_plane(levels=scale * LEVELS), ORIGIN, tol=1e-11)
        return jnp.stack([result.value, result.x[0]])

    def known(scale):
        return half_distance(projection(levels=scale * LEVELS)[0], TARGET)

    value, point = jax.jacfwd(jax.jacfwd(solve))(1.0)
    assert_allclose(value, jax.hessian(known)(1.0), rtol=1e-7)
    assert np.isnan(point)


def test_a_cost_with_a_kink_is_pointed_to_composed():
    a = np.random.default_rng(0).standard_normal((30, 4))
    result = jm.solve(jm.Problem(jm.Sphere(4), lambda x: jnp.sum(jnp.abs(a @ x))), np.ones(4))
    endings = jm.Status.STALLED, jm.Status.MAX_STEPS, jm.Status.IMPRECISE
    assert result.status in endings
    assert "Composed" in str(result)
    assert all("Composed" in status.message for status in endings)


@pytest.mark.parametrize("far", [1e4, 1e9, np.inf])
def test_loose_bounds_and_gross_outliers_cost_no_accuracy(far):
    """A least absolute deviations fit in float32, whose answer depends on neither."""
    rng = np.random.default_rng(1)
    a, b = rng.standard_normal((40, 4)), np.r_[100, rng.standard_t(2, 39)]
    expected = -linprog(-b, A_eq=a.T, b_eq=np.zeros(4), bounds=(-1, 1)).eqlin.marginals
    b[0] = min(far, 1e12)
    problem = jm.Problem(
        jm.Euclidean(4),
        None,
        tuple(map(np.float32, (a, b, far))),
        regularizer=jm.Composed(jm.L1(1.0), lambda x, a, b, _: a @ x - b),
        inequalities=lambda x, a, b, far: (x - far, -far - x),
    )
    result = jm.solve(problem, np.zeros(4, np.float32), max_steps=200)
    assert result.converged
    assert_allclose(result.x, expected, atol=1e-4)


def _sphere(**parts):
    return jm.solve(jm.Problem(jm.Sphere(3), jnp.sum, **parts), np.ones(3))


def _composed(term, function):
    return _sphere(regularizer=jm.Composed(term, function))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: _sphere(equalities=np.ones(3)), TypeError, "equalities must be a function"),
        (lambda: _sphere(equalities=lambda x: x == 0), TypeError, "equalities.*booleans"),
        (lambda: _sphere(equalities=lambda x: None), TypeError, "equalities must return an array"),
        (lambda: _sphere(equalities=lambda x, a: x), TypeError, "equalities failed.*0 args"),
        (
            lambda: _sphere(inequalities=lambda x: x @ np.ones(4)),
            TypeError,
            r"inequalities.*\(3,\)",
        ),
        (lambda: _sphere(inequalities=jnp.fft.fft), TypeError, "inequalities must return real"),
        (lambda: _composed(jm.L1(np.ones(3)), jnp.diff), ValueError, r"Composed\(L1.*shape \(2,\)"),
        (lambda: _composed(jm.NuclearNorm(1), jnp.diff), ValueError, "Composed.*needs a matrix"),
        (lambda: _composed(jnp.diff, jm.L1(1)), TypeError, "first argument must be a term"),
        (lambda: _composed(jm.L1(1), np.eye(3)), TypeError, "lambda x: a @ x"),
        (lambda: _sphere(regularizer=[jm.L1(1), jm.L21(1)]), TypeError, r"joined by \+"),
        (lambda: jm.Box(1, [0, 2]), ValueError, r"low\[0\] is 1.0.*exceed high"),
        (lambda: jm.Box(0, np.nan), ValueError, "high is nan"),
        (lambda: jm.Problem(jm.Sphere(3), None), TypeError, "cost must be a function"),
        (lambda: jm.solve(onto_a_plane(), ORIGIN, jm.GBB()), ValueError, "GBB.*solver=None"),
        (lambda: jm.solve(onto_a_plane(), ORIGIN, jm.ManPG()), ValueError, "ManPG.*ALMSSN"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
