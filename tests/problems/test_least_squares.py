"""Least squares, and its solver. Tests share a residual where they can, and so a program."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxmanifold as jm
from jaxmanifold import Status
from jaxmanifold.api.defaults import default_solver
from jaxmanifold.problems import least_squares
from tests import oracle

T = np.linspace(0, 10, 30)
TRUTH, START = np.array([3.0, 4.0, 1.5]), np.array([1.0, 5.0, 3.0])
UNITS = np.array([1e7, 1e-6, 1.0])
CG = jm.LevenbergMarquardt(linear_solver="cg")


def peak(b, m=np):
    return b[0] * m.exp(-(((m.asarray(T, b.dtype) - b[1]) / b[2]) ** 2))


Y = peak(TRUTH) + 0.02 * np.random.default_rng(0).standard_normal(30)


def misfit(x, y, units):
    return peak(x / units, jnp) - y


def fit(y=Y, units=UNITS, **options):
    return least_squares(jm.Euclidean(3), misfit, (y, units), **options)


def by_scipy(y=Y, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "cs"}
    return scipy.optimize.least_squares(lambda b: peak(b) - y, TRUTH, **tight, **options)


def test_units_change_neither_the_answer_nor_the_route(compilations):
    plain, expected = jm.solve(fit(units=np.ones(3)), START), by_scipy()
    compilations.clear()
    raw = jm.solve(fit(), START * UNITS)
    assert not compilations
    assert isinstance(raw.state.solver, jm.LevenbergMarquardt)
    assert plain.converged
    assert raw.converged
    np.testing.assert_allclose([plain.x, raw.x / UNITS], [expected.x] * 2, rtol=1e-7)
    assert raw.value == pytest.approx(expected.cost, rel=1e-10)
    assert raw.stats.evaluations < 20
    # Only the last steps differ, since the gradient test is in the caller's units.
    early = [jm.solve(fit(units=u), START * u, max_steps=4).x / u for u in (np.ones(3), UNITS)]
    np.testing.assert_allclose(*early, rtol=1e-9)


def test_stored_run_goes_on_as_if_unbroken():
    whole, part = (jm.solve(fit(), START * UNITS, max_steps=steps) for steps in (5, 2))
    resumed = jm.solve(fit(), state=part.state.to_arrays(), max_steps=3)
    assert (resumed.status, resumed.steps) == (Status.MAX_STEPS, 5)
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_plateau_is_not_called_converged():
    # This peak touches one sample, and can match it without ever feeling the others.
    result = jm.solve(fit(), np.array([3, T[12] + 0.01, 0.04]) * UNITS)
    assert result.value > 100 * by_scipy().cost
    assert (result.status, result.error) == (Status.IMPRECISE, np.inf)


@pytest.mark.parametrize("loss", [None, "huber"])
def test_correlated_parameters_converge_in_float32(loss):
    """Arrhenius's law, where a change of the energy all but makes up for one of the factor."""
    heat = np.linspace(300, 360, 20, dtype=np.float32)

    def residual(b, rates, m=jnp):
        return b[0] * m.exp(-b[1] / 8.314 / heat) - rates

    truth, options = np.array([1e10, 8e4]), {"loss": loss, "scale": 4e-4} if loss else {}
    for noise in 7e-5 * np.random.default_rng(0).standard_normal((4, 20)):
        rates = residual(truth, noise, np).astype(np.float32)
        problem = least_squares(jm.Euclidean(2), residual, (rates,), **options)
        result = jm.solve(problem, np.float32([5e9, 7.5e4]))
        found = scipy.optimize.least_squares(
            lambda u, rates=rates: 1e4 * residual(truth * u, rates, np), [1, 1], "cs", gtol=1e-14
        )
        assert result.converged
        np.testing.assert_allclose(result.x, truth * found.x, rtol=2e-4)
        assert np.linalg.norm(np.float64(result.x) - truth * found.x) <= float(result.error)


def test_a_line_against_time_stamps_is_right_or_not_claimed_in_float32():
    rng, claims = np.random.default_rng(0), []
    for span in np.geomspace(1e3, 1e7, 40):
        t = np.float32(1.7e9 + np.linspace(0, span, 40))
        y = np.float32(20 + np.linspace(0, rng.uniform(0.5, 5), 40) + 0.1 * rng.standard_normal(40))
        problem = least_squares(jm.Euclidean(2), lambda b, t, y: b[0] * t + b[1] - y, (t, y))
        result = jm.solve(problem, np.zeros(2, np.float32))
        claims.append(bool(result.converged))
        if result.converged:
            np.testing.assert_allclose(result.x, np.polyfit(*np.float64([t, y]), 1), rtol=0.01)
    assert not claims[0]
    assert all(claims[-15:])


def test_a_constant_that_swamps_the_model_is_noticed_in_float32():
    t = np.linspace(0, 0.3, 25, dtype=np.float32)

    def residual(b, level, y, m=jnp):
        return (b[0] * (1 + t) ** b[1] + b[2] + level) - y

    truth, rng = np.array([1.0, 3.0, 1.0]), np.random.default_rng(0)
    for level in np.float32([0, *np.geomspace(1e4, 1e5, 10)]):
        y = np.float32(residual(truth, float(level), 1e-3 * rng.standard_normal(25), np))
        problem = least_squares(jm.Euclidean(3), residual, (level, y))
        result = jm.solve(problem, np.float32([1.1, 2.7, 0.9]))
        found = scipy.optimize.least_squares(residual, truth, "cs", args=(float(level), y, np))
        assert result.converged or level > 0
        assert not result.converged or np.allclose(result.x, found.x, rtol=0.01, atol=0)


def test_a_plateau_where_the_second_derivative_underflows_is_not_claimed():
    """Rat43 of NIST, from where it has become a plain exponential with two parameters to spare."""
    t = np.linspace(1, 15, 40)

    def curve(b, m=jnp):
        return b[0] / (1 + m.exp(b[1] - b[2] * t)) ** (1 / b[3])

    y = curve([700, 5.3, 0.76, 1.3], np)
    problem = least_squares(jm.Euclidean(4), lambda b: curve(b) - y)
    for rate in np.linspace(25, 30, 6):
        assert not jm.solve(problem, [150, -15, -rate, -9 * rate], max_steps=2000).converged


def test_trouble_is_a_status():
    assert jm.solve(fit(Y * np.nan), START * UNITS).status == Status.NONFINITE
    assert jm.solve(fit(), START * np.nan).status == Status.BAD_START
    stalled = jm.solve(fit(units=np.ones(3)), START * 1.0, tol=0.0)
    assert stalled.status == Status.STALLED
    np.testing.assert_allclose(stalled.x, by_scipy().x, rtol=1e-8)


@pytest.mark.parametrize("loss", ["huber", pytest.param("cauchy", marks=pytest.mark.slow)])
def test_robust_loss_agrees_with_scipy_and_its_scale_is_a_leaf(loss, compilations):
    y = Y + 2.0 * (np.arange(30) % 7 == 3)
    for scale in (0.05, 1):
        compilations.clear()
        problem = fit(y, np.ones(3), loss=loss, scale=scale)
        result, expected = jm.solve(problem, START, tol=1e-9), by_scipy(y, loss=loss, f_scale=scale)
        assert result.converged
        np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)
        assert result.value == pytest.approx(expected.cost, rel=1e-10)
    assert not compilations
    negated = jax.tree.map(lambda leaf: -leaf if np.ndim(leaf) == 0 else leaf, problem)
    assert jm.solve(negated, START, tol=1e-9).status == Status.BAD_PARAMETER


def procrustes(x, a, b):
    return {"top": (a @ x - b)[:2], "rest": [(a @ x - b)[2:]]}


@pytest.mark.parametrize("method", ["qr", "cg"])
def test_complex_pytree_of_residuals_on_a_manifold(method):
    rng = np.random.default_rng(1)
    a = oracle.gaussian(rng, (7, 3), True)
    b = a @ np.linalg.qr(oracle.gaussian(rng, (3, 3), True))[0] + oracle.gaussian(rng, (7, 3), True)
    u, _, vh = np.linalg.svd(a.conj().T @ b)
    problem = least_squares(jm.Stiefel(3, 3), procrustes, (a, b), start=np.eye(3) + 0j)
    result = jm.solve(problem, solver=jm.LevenbergMarquardt(linear_solver=method), tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(result.x, u @ vh, atol=1e-8)
    assert result.value == pytest.approx(np.linalg.norm(a @ u @ vh - b) ** 2 / 2)


def test_a_term_or_a_constraint_changes_the_default():
    for extra in ({"regularizer": jm.Box(0, 1)}, {"equalities": lambda x, *_: x[0]}):
        problem = dataclasses.replace(fit(), **extra)
        assert not isinstance(default_solver(problem), jm.LevenbergMarquardt)
        with pytest.raises(ValueError, match="solver=None"):
            jm.solve(problem, START, jm.LevenbergMarquardt())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: least_squares(jm.Euclidean(3), Y), "residual must be a function"),
        (lambda: least_squares(misfit, jm.Euclidean(3)), "residual must be a function"),
        (lambda: fit(loss="l1"), "loss must be one of"),
        (lambda: fit(scale=2.0), "scale belongs to a robust loss"),
        (lambda: fit(loss="huber", scale=0), "scale is 0"),
        (lambda: jm.solve(fit(Y[:5]), START), "residual failed on a point of shape"),
        (lambda: jm.solve(least_squares(jm.Euclidean(3), lambda x: None), START), "must return"),
        (lambda: jm.LevenbergMarquardt(linear_solver="lu"), "linear_solver must be one of"),
        (
            lambda: jm.solve(jm.Problem(jm.Sphere(3), jnp.sum), START, jm.LevenbergMarquardt()),
            r"problems\.least_squares",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap():
    """The Huber mean of 0, 1, 2 and an outlier is 1 + s/3, until s/3 + 1 exceeds s."""

    def mean(scale, shift, data):
        problem = least_squares(
            jm.Euclidean(1), lambda x, data: x - data - shift, (data,), loss="huber", scale=scale
        )
        return jm.solve(problem, np.zeros(1)).x[0]

    mapped = jax.jit(jax.vmap(jax.value_and_grad(mean, (0, 1, 2)), (0, None, None)))
    x, (by_scale, by_shift, by_data) = mapped(np.array([2.0, 3.0]), 0.5, np.array([0.0, 1, 2, 50]))
    np.testing.assert_allclose(x, [1.5 + 2 / 3, 2.5], rtol=1e-6)
    np.testing.assert_allclose([by_scale, by_shift], [[1 / 3] * 2, [1, 1]], rtol=1e-6)
    np.testing.assert_allclose(by_data, [[1 / 3, 1 / 3, 1 / 3, 0]] * 2, atol=1e-6)


@pytest.mark.slow
def test_many_fits_in_float32():
    ys = np.stack([Y, np.nan * Y, 2 * Y]).astype(np.float32)
    results = jm.solve_many(lambda y: fit(y, start=(START * UNITS).astype(np.float32)), ys)
    assert results.x.dtype == np.float32
    assert results.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    expected = by_scipy().x * [[1, 1, 1], [2, 1, 1]]
    np.testing.assert_allclose(np.asarray(results.x)[::2] / UNITS, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("as_residuals", [True, False])
def test_growth_in_large_units_is_fitted_in_float32_until_it_overflows(as_residuals):
    years = np.arange(70, dtype=np.float32)

    def residual(b, y):
        return b[0] * jnp.exp(b[1] * years) - y

    def cost(b, y):
        return jnp.sum(residual(b, y) ** 2)

    for size in (1e9, 1e12, 1e16, 1e17):
        args = ((size * np.exp(0.016 * years)).astype(np.float32),)
        make, function = (least_squares, residual) if as_residuals else (jm.Problem, cost)
        for start in ([0.8 * size, 0.01], [0.04 * size, 0.05], [1, 0]):
            result = jm.solve(make(jm.Euclidean(2), function, args), np.float32(start))
            assert result.converged or size > 1e13
            if result.converged:
                np.testing.assert_allclose(result.x, [size, 0.016], rtol=1e-3)


@pytest.mark.slow
def test_minimisers_with_a_singular_jacobian_converge():
    def residual(x, jennrich):
        i = np.arange(1.0, 11)
        product = x[0] * x[1] - i  # only the product matters
        return jnp.where(jennrich, 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1]), product)

    held, symmetric = (
        jm.solve(least_squares(jm.Euclidean(2), residual, (np.bool_(flag),)), [0.3, 0.4])
        for flag in (True, False)
    )
    assert held.converged
    assert symmetric.converged
    # Problem 6 of Moré, Garbow and Hillstrom.
    assert 2 * held.value == pytest.approx(124.362, abs=1e-3)
    assert np.prod(symmetric.x) == pytest.approx(5.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qr", "cg"])
def test_manifolds_with_metrics_and_factors_of_their_own(method):
    rng = np.random.default_rng(2)
    a, s = rng.standard_normal((4, 3)), np.array([[2.0, 1], [1, 3]])
    u, values, vh = np.linalg.svd(a, full_matrices=False)
    manifold = jm.Product((jm.FixedRank(4, 3, 1), jm.SPD(2)))
    problem = least_squares(manifold, lambda x: (x[0].dense() - a, x[1] - s))
    start = a + 0.3 * rng.standard_normal((4, 3)), np.eye(2)
    result = jm.solve(problem, start, jm.LevenbergMarquardt(linear_solver=method), tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(result.x[0].dense(), values[0] * np.outer(u[:, 0], vh[0]), atol=1e-7)
    np.testing.assert_allclose(result.x[1], s, atol=1e-8)


@pytest.mark.slow
def test_many_unknowns_in_their_own_units_with_and_without_a_preconditioner():
    rng, n = np.random.default_rng(3), 300
    units, b = 10 ** rng.uniform(-3, 3, n), rng.standard_normal(n)
    differences = scipy.sparse.diags_array([np.ones(n), -np.ones(n - 1)], offsets=[0, -1])
    problem = least_squares(jm.Euclidean(n), lambda x, a: a @ (x / units) - b, (differences,))

    def exact(x, v, _):
        return units * jnp.cumsum(jnp.cumsum((units * v)[::-1])[::-1])

    plain, helped = (
        jm.solve(each, np.zeros(n), tol=1e-7)
        for each in (problem, dataclasses.replace(problem, preconditioner=exact))
    )
    for result in (plain, helped):
        assert result.converged
        assert "remainder.solver_state.past_steps" in result.state.to_arrays()
        np.testing.assert_allclose(result.x / units, np.cumsum(b), atol=1e-4)
    assert 2 * helped.stats.inner_iterations < plain.stats.inner_iterations


@pytest.mark.slow
def test_residual_with_a_rule_for_reverse_mode_alone():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, w: (2 * x * w,))
    problem = least_squares(jm.Euclidean(3), lambda x: square(x) - TRUTH, start=START)
    np.testing.assert_allclose(jm.solve(problem, tol=1e-10).x, TRUTH**0.5)
    np.testing.assert_allclose(jm.solve(problem, solver=jm.GBB(), tol=1e-10).x ** 2, TRUTH)
    with pytest.raises(ValueError, match='linear_solver="qr"'):
        jm.solve(problem, solver=CG)
