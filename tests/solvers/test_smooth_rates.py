"""What sets the methods apart: Newton's rate, negative curvature, and the OptM baseline."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm

LEVELS = np.geomspace(1, 300, 60)


def rayleigh(x, scale):
    return scale * jnp.sum(LEVELS * x**2)


def walk(solver, start, steps, scale=1.0):
    """The result after each step."""
    problem = jm.Problem(jm.Sphere(60), rayleigh, (scale,))
    results = [jm.solve(problem, start, solver, tol=0.0, max_steps=0)]
    for _ in range(steps):
        results.append(jm.solve(problem, state=results[-1].state, tol=0.0, max_steps=1))
    return results


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e12])
@pytest.mark.parametrize("solver", [jm.ARNT(warm_steps=0), jm.TrustRegion()], ids=["ARNT", "RTR"])
def test_newton_methods_converge_superlinearly(solver, scale):
    norms = np.array([r.stationarity for r in walk(solver, 1 / LEVELS**8, 25, scale)]) / scale
    norms = norms[norms > 1e-12]
    ratios = norms[1:] / norms[:-1]
    assert len(norms) < 25
    assert ratios[-1] < ratios[-2] < ratios[-3] < 0.1
    assert ratios[-1] < 2 * (norms[-2] / norms[0]) ** 0.5  # the order is 3/2


@pytest.mark.parametrize("solver", [jm.ARNT(warm_steps=0), jm.TrustRegion()], ids=["ARNT", "RTR"])
def test_newton_methods_leave_a_saddle(solver):
    # The second eigenvector is a saddle, to which plain Newton steps would go from here. The
    # gradient has positive curvature, so only CG can find the way down.
    start = np.r_[1e-6, 1, np.full(58, 1e-4)]
    results = walk(solver, start, 15)
    values = np.array([result.value for result in results])
    assert np.all(np.diff(values) <= 1e-15)
    assert values[-1] == pytest.approx(LEVELS[0], abs=1e-12)
    # A gradient step that the largest curvature allows multiplies the first entry by under 1.001.
    first = np.abs([result.x[0] for result in results])
    assert np.max(first[1:] / first[:-1]) > 10


def test_warm_start_is_one_step_of_gradient_steps_only():
    _, warm, newton = walk(jm.ARNT(), np.ones(60), 2)
    assert warm.stats.evaluations > 10
    assert warm.stats.inner_iterations == 0 < newton.stats.inner_iterations


def optm(a, x, tol):
    """Wen and Yin's method for tr(XᵀAX), with dense Cayley transforms; its evaluations."""

    def evaluate(x):
        g = 2 * a @ x
        return np.sum(x * g) / 2, g @ x.T - x @ g.T

    (value, w), eye = evaluate(x), np.eye(len(x))
    reference, weight, tau, steps, evaluations = value, 1.0, 1e-3, 0, 1
    while np.linalg.norm(d := w @ x) > tol:
        for _ in range(5):
            y = np.linalg.solve(eye + tau / 2 * w, x - tau / 2 * d)
            (value, turned), evaluations = evaluate(y), evaluations + 1
            if value <= reference - 1e-4 * tau * np.sum(d**2):
                break
            tau /= 10
        s, change, steps = y - x, turned @ y - d, steps + 1
        sy = abs(np.sum(s * change))
        tau = np.sum(s**2) / sy if steps % 2 else sy / np.sum(change**2)
        reference = (0.85 * weight * reference + value) / (0.85 * weight + 1)
        x, w, weight = y, turned, 0.85 * weight + 1
    return value, evaluations


def trace(x, a):
    return jnp.sum(x * (a @ x))


def test_gbb_with_the_cayley_retraction_is_a_fair_optm():
    ours = theirs = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        a, x = rng.standard_normal((50, 50)), np.linalg.qr(rng.standard_normal((50, 3)))[0]
        problem = jm.Problem(jm.Stiefel(50, 3, retraction="cayley"), trace, (a + a.T,))
        result = jm.solve(problem, x, jm.GBB(), tol=1e-5)
        value, evaluations = optm(a + a.T, x, 1e-5)
        assert result.value == pytest.approx(value, abs=1e-8)
        ours, theirs = ours + int(result.stats.evaluations), theirs + evaluations
    assert ours == pytest.approx(theirs, rel=0.15)
