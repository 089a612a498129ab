"""The named composite solvers on their papers' problems, with other terms, and their options."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from tests import oracle

pytestmark = pytest.mark.slow

METHODS = {
    "ManPG": jm.ManPG(),
    "AManPG": jm.AManPG(),
    "ARPQN": jm.ARPQN(),
    "ARPN": jm.ARPN(),
    "SLPG": jm.SLPG(),
    "ALMSSN": jm.ALMSSN(),
}
WITH_VARIANTS = METHODS | {
    "ManPG adaptive": jm.ManPG(adaptive=True),
    "ManPG weighted": jm.ManPG(weighted=True),
    "AManPG weighted": jm.AManPG(weighted=True),
}
FOR_MODES = WITH_VARIANTS | {
    "ARPQN monotone": jm.ARPQN(window=0),
    "ManPQN": jm.ARPQN(adaptive=False),
    "SLPG fixed point": jm.SLPG(multiplier="fixed_point"),
    "SLPG Newton": jm.SLPG(multiplier="newton"),
    "SLPG short": jm.SLPG(step_rule="short"),
}

MODES = jm.problems.compressed_modes(64, 4, 0.1)
FRAME = np.linalg.qr(oracle.gaussian(np.random.default_rng(0), (64, 4)))[0]
# The lowest value that an independent solver found. Other minima lie up to 4e-4 above it.
LOWEST_MODES = 1.4239174526


@pytest.mark.parametrize("name", FOR_MODES)
def test_compressed_modes(name):
    result = jm.solve(MODES, FRAME, FOR_MODES[name])
    x = np.asarray(result.x)
    slope = (2 * x - np.roll(x, 1, axis=0) - np.roll(x, -1, axis=0)) * (64 / 50) ** 2
    assert result.converged
    assert LOWEST_MODES - 1e-6 <= result.value <= LOWEST_MODES + 1e-3
    assert oracle.least_residual(x, slope, 0.1) <= 1e-8
    assert oracle.infeasibility(x) <= 1e-9
    assert np.mean(x == 0) > 0.8


@pytest.mark.parametrize("name", WITH_VARIANTS)
def test_sparse_pca(name):
    a = oracle.standardised_gaussian(0, 40, 3000)
    problem = jm.problems.sparse_pca(a, 4, 2.0)
    result = jm.solve(problem, solver=WITH_VARIANTS[name], tol=5e-4)
    assert result.converged
    if name == "ALMSSN":
        # Its first subproblems carry it out of the start's basin, to a higher or a lower minimum.
        x = np.asarray(result.x)
        assert oracle.least_residual(x, -2 * a.T @ (a @ x), 2.0) <= 5e-4
        assert result.value < jm.solve(problem, max_steps=0).value
    else:
        assert result.value == pytest.approx(-68.2025377, abs=2e-5)
    assert np.mean(result.x == 0) == pytest.approx(0.517, abs=0.02)


SIGNS = np.random.default_rng(1).standard_normal((12, 3))


def linear(x, v):
    return -jnp.sum(v * x)


class ElasticNet(jm.Regularizer):
    """A user's term, whose prox fails on a step above the bound that it states."""

    def value(self, x):
        return 0.5 * jnp.sum(jnp.abs(x)) + jnp.sum(x**2) / 2

    def prox(self, v, step):
        shrunk = jnp.sign(v) * jnp.maximum(jnp.abs(v) - 0.5 * step, 0) / (1 + step)
        return jnp.where(step <= self._longest_step(), shrunk, jnp.nan)

    def _longest_step(self):
        return 1 / 32


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    ("term", "direction"),
    [
        (ElasticNet(), np.sign(SIGNS) * np.maximum(np.abs(SIGNS) - 0.5, 0)),
        (jm.NonNegative(), np.maximum(SIGNS, 0)),
    ],
    ids=["own term", "nonnegative"],
)
def test_closed_forms_on_unit_columns(name, term, direction):
    problem = jm.Problem(jm.Oblique(12, 3), linear, (SIGNS,), regularizer=term)
    result = jm.solve(problem, np.ones((12, 3)), METHODS[name], tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(result.x, direction / np.linalg.norm(direction, axis=0), atol=2e-9)
    np.testing.assert_array_equal(result.x == 0, direction == 0)


def idle_options(solver, changes, problem, start, steps):
    """Those of the `changes` that alter neither where a run gets to nor the work that it takes."""

    def course(**change):
        varied = dataclasses.replace(solver, **change)
        result = jm.solve(problem, start, varied, tol=0.0, max_steps=steps)
        return np.append(result.x, [result.stats.evaluations, result.stats.inner_iterations])

    usual = course()
    return [key for key in changes if np.allclose(course(**{key: changes[key]}), usual, 0, 1e-10)]


@pytest.mark.parametrize(
    ("name", "shared", "changes"),
    [
        ("ManPG adaptive", {"growth": 1.5}, {"growth": 1.1, "shrink": 0.2, "adaptive": False}),
        ("ManPG weighted", {}, {"weight_floor": 0.9, "weighted": False}),
        ("ManPG", {"step": 1.0}, {"step": 0.1}),
        ("AManPG weighted", {}, {"weight_floor": 0.9, "weighted": False}),
        ("AManPG", {"step": 1.0}, {"step": 0.1, "period": 2, "decrease": 0.9, "shrink": 0.2}),
        ("ARPQN", {}, {"memory": 2, "adaptive": False, "curvature_floor": 2.0}),
        ("ARPN", {}, {"max_inner_steps": 2}),
        ("SLPG", {}, {"multiplier": "newton", "step_rule": "short", "max_inner_steps": 1}),
        ("ALMSSN", {}, {"penalty": 1.0, "growth": 2.0, "progress": 0.01, "newton_below": 0.1}),
    ],
)
def test_each_option_changes_the_run(name, shared, changes):
    solver = dataclasses.replace(FOR_MODES[name], **shared)
    steps = 10 if isinstance(solver, jm.ARPN | jm.ALMSSN) else 80
    assert not idle_options(solver, changes, MODES, FRAME, steps)


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(("method", "own"), [(jm.ARPQN, {"window": 0}), (jm.ARPN, {})])
def test_each_option_of_the_ratio_test_changes_a_run_with_poor_models(method, own):
    problem = jm.Problem(jm.Euclidean(4), valley, regularizer=jm.L1(0.01))
    solver = method(regularization=1e-4, accept_ratio=0.89, decrease=0.8, **own)
    changes = {"regularization": 1.0, "accept_ratio": 0.01, "good_ratio": 0.999, "relax": 0.8}
    changes |= {"tighten": 10.0, "decrease": 1e-4, "shrink": 0.2} | dict.fromkeys(own, 10)
    assert not idle_options(solver, changes, problem, np.zeros(4), 100)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jm.ARPQN(memory=0), ValueError, "memory must be at least 1"),
        (lambda: jm.ARPQN(window=2.5), TypeError, "window must be an integer"),
        (lambda: jm.ARPN(tighten=1.0), ValueError, "tighten .* above 1"),
        (lambda: jm.ARPN(accept_ratio=0.95), ValueError, "at most good_ratio"),
        (lambda: jm.SLPG(multiplier="ssn"), ValueError, "'newton'"),
        (lambda: jm.solve(MODES, solver=jm.SLPG(multiplier="explicit")), ValueError, "form for L1"),
        (lambda: jm.ALMSSN(penalty=0), ValueError, "penalty .* above 0"),
        (
            lambda: jm.solve(jm.Problem(jm.Sphere(2), jnp.sum), [1, 0], jm.ManPG(weighted=True)),
            ValueError,
            "hessian_diagonal",
        ),
    ],
)
def test_bad_options_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def ranked_variance(x, a):
    return -jnp.sum((a @ x) ** 2 * jnp.array([[4, 3, 2, 1.0]]))


@pytest.mark.parametrize("seed", range(5))
def test_the_default_stays_quick_where_columns_barely_overlap(seed):
    """The multiplier is then ill-determined. AManPG solves for it closely, so it is not misled."""
    rng = np.random.default_rng(seed)
    loadings = rng.standard_t(3, (4, 200))
    a = rng.standard_normal((50, 4)) @ loadings + rng.standard_normal((50, 200))
    a /= np.linalg.norm(a, 2)
    x0 = np.linalg.svd(a)[2][:4].T
    term = jm.L1(np.where(np.abs(x0) > 0.1, 0, 5.0))
    problem = jm.Problem(jm.Stiefel(200, 4), ranked_variance, (a,), regularizer=term)
    default, reference = jm.solve(problem, x0), jm.solve(problem, x0, solver=jm.AManPG())
    assert default.converged
    assert default.value == pytest.approx(float(reference.value))
    assert 2 * default.steps < reference.steps
