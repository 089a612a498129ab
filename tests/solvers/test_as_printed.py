"""The options that select a paper's method as printed, against its formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold import Status
from jaxmanifold.objective import Objective
from jaxmanifold.solvers.base import Context
from tests import oracle

pytestmark = pytest.mark.usefixtures("_as_within_solve")

# The papers leave the first step open. It is 1/CURVATURE here.
CURVATURE = 20.0
ROOT, PULL, ROUGH = np.split(np.random.default_rng(0).standard_normal((6, 10)), [6, 8], axis=1)
A = ROOT @ ROOT.T / 2


def polar(y):
    u, _, vh = np.linalg.svd(y, full_matrices=False)
    return u @ vh


def unit_columns(y):
    return y / np.linalg.norm(y, axis=0)


def cost(x):
    return (x * (A @ x - PULL) + x**4).sum()


def slope(x):
    return 2 * A @ x - PULL + 4 * x**3


def multiplier(x):
    return (x.T @ slope(x) + slope(x).T @ x) / 2


def on_frames(term=None, retraction="polar"):
    return jm.Problem(jm.Stiefel(6, 2, retraction=retraction), cost, regularizer=term)


def walk(solver, problem, start, steps, curvature=CURVATURE):
    """The solver's first state, and that after each step."""
    objective = Objective.of(problem)
    context = Context(jnp.asarray(0.0), jnp.asarray(curvature), jnp.bool_(True))
    step = jax.jit(lambda state: solver._step(objective, state, context))
    states = [jax.jit(lambda x: solver._init(objective, objective.evaluate(x), context))(start)]
    for _ in range(steps):
        states.append(step(states[-1]))
    return states


@pytest.mark.parametrize(
    ("manifold", "weight", "project", "kappa"),
    [(jm.Oblique(6, 2), 0.8, unit_columns, 0.2), (jm.Stiefel(6, 2), 0.0, polar, 0.5)],
    ids=["Oblique", "Stiefel"],
)
def test_proxssn_takes_the_steps_of_algorithm_1(manifold, weight, project, kappa):
    t, nu, eta, q = 0.04, 0.9, 1e-6, 20

    def residual(x):
        v = x - t * slope(x)
        return x - project(np.sign(v) * np.maximum(np.abs(v) - t * weight, 0))

    def total(x):
        return cost(x) + weight * np.abs(x).sum()

    x, axes = project(ROUGH), 1e-6 * np.eye(12).reshape(12, 6, 2)
    options = {"contraction": nu, "slack": eta, "slack_power": q, "damping": kappa * 2**0.5}
    problem = jm.Problem(manifold, cost, regularizer=jm.L1(weight) if weight else None)
    states = walk(jm.ProxSSN(as_printed=True, step=t, **options), problem, x, 30)
    rho, outcomes = np.linalg.norm(residual(x)), set()
    for state in states[1:]:
        m = np.array([(residual(x + e) - residual(x - e)).ravel() / 2e-6 for e in axes]).T
        shift = kappa * np.linalg.norm(residual(x)) * np.eye(12)
        z = project(x - np.linalg.solve(m + shift, residual(x).ravel()).reshape(6, 2))
        size = np.linalg.norm(residual(z))
        tests = size <= nu * rho, total(z) <= total(x) + eta * rho * (size / rho) ** q
        x, rho = (z, size) if all(tests) else (x - residual(x), rho)
        outcomes.add(tests)
        np.testing.assert_allclose(state.point.evaluation.x, x, atol=1e-6)
        np.testing.assert_allclose(state.candidate()[0], x - residual(x), atol=1e-6)
        if rho < 1e-7:
            break
    assert outcomes >= {(True, True), (True, False), (False, True)}


def test_slpg_takes_the_steps_of_algorithms_2_and_3():
    weight, x, eta = 1.5, polar(ROUGH), 1 / 8
    solver = jm.SLPG(line_search=False, step_rule="short", multiplier="explicit")
    violations = []
    for state in walk(solver, on_frames(jm.L21(weight)), x, 6, curvature=8.0)[1:]:
        lengths = np.linalg.norm(x, axis=1, keepdims=True)
        full = multiplier(x) + weight * x.T @ (x / np.maximum(lengths, 1e-300))
        v = x - eta * (slope(x) - x @ full)
        y = v * np.maximum(1 - eta * weight / np.linalg.norm(v, axis=1, keepdims=True), 0)
        last, x = x, y @ (3 * np.eye(2) - y.T @ y) / 2
        change = slope(x) - x @ multiplier(x) - slope(last) + last @ multiplier(last)
        eta = abs(np.vdot(x - last, change)) / np.vdot(change, change)
        violations.append(oracle.infeasibility(y))
        np.testing.assert_allclose(state.base.x, x, atol=1e-12)
    assert max(violations) > 0.4  # the default cuts a step to 0.3


def test_optm_takes_the_steps_of_wen_and_yin():
    def turning(x):
        return slope(x) @ x.T - x @ slope(x).T

    x, tau, identity = polar(ROUGH), 1 / CURVATURE, np.eye(6)
    reference, weight, cuts = cost(x), 1, 0
    solver = jm.GBB(metric="canonical", shrink=0.1, decrease=0.3, memory=0.1)
    states = walk(solver, on_frames(retraction="cayley"), x, 12)
    tau *= np.linalg.norm(slope(x) - x @ multiplier(x)) / np.linalg.norm(turning(x) @ x)
    for k, state in enumerate(states[1:]):
        w = turning(x)
        while True:
            y = np.linalg.solve(identity + tau / 2 * w, (identity - tau / 2 * w) @ x)
            if cost(y) <= reference - 0.3 * tau * np.vdot(w, w) / 2:
                break
            tau, cuts = 0.1 * tau, cuts + 1
        s, change, x = y - x, turning(y) @ y - w @ x, y
        overlap = abs(np.vdot(s, change))
        tau = overlap / np.vdot(change, change) if k % 2 else np.vdot(s, s) / overlap
        reference = (0.1 * weight * reference + cost(x)) / (0.1 * weight + 1)
        weight = 0.1 * weight + 1
        np.testing.assert_allclose(state.point.x, x, atol=1e-10)
    assert cuts


def test_adagrad_takes_the_steps_of_formula_2_6():
    x, sums = polar(ROUGH), 0
    for state in walk(jm.AdaGBB(step=0.3, floor=1e-3), on_frames(), x, 6)[1:]:
        gradient = slope(x) - x @ multiplier(x)
        sums = sums + gradient**2
        x = polar(x - 0.3 * gradient / np.sqrt(sums + 1e-3 * sums.max()))
        np.testing.assert_allclose(state.point.x, x, atol=1e-12)


def test_arnt_sets_sigma_by_its_options():
    def hyperbola(x):
        return ((1 + (x - 100) ** 2) ** 0.5).sum()

    bands = {"accept_ratio": 0.5, "good_ratio": 0.95, "relax": 0.1, "hold": 1.2, "tighten": 2.0}
    solver, x = jm.ARNT(regularization=2.0, warm_steps=0, **bands), np.array([106.0])
    states = walk(solver, jm.Problem(jm.Euclidean(1), hyperbola), x, 8)
    relative, factors = 2 / x, set()
    for state in states[1:]:
        gradient = (x - 100) / hyperbola(x)
        step = -gradient / (hyperbola(x) ** -3 + relative * abs(gradient))
        ratio = (hyperbola(x + step) - hyperbola(x)) / (gradient * step / 2)
        factor = 0.1 if ratio >= 0.95 else 1.2 if ratio >= 0.5 else 2 if ratio > 0 else 4
        x, relative = x + step * (ratio >= 0.5), relative * factor
        factors.add(factor)
        np.testing.assert_allclose([state.point.x, [state.regularization]], [x, relative])
    assert factors == {0.1, 1.2, 2, 4}


def completion(m, n, rank, share):
    rng = np.random.default_rng(0)
    whole = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    seen = rng.random((m, n)) < share
    return jm.problems.matrix_completion(*np.nonzero(seen), whole[seen], (m, n), rank), whole, seen


def test_arnt_penalises_only_the_observed_entries():
    problem, whole, seen = completion(8, 7, 2, 0.6)
    solver = jm.ARNT(penalty="hessian", regularization=100.0, warm_steps=0, max_inner_steps=2)
    before, after = walk(solver, problem, problem.start, 1)
    x = np.asarray(problem.start.dense())
    inverse, misfit = np.linalg.pinv(x, 1e-10), seen * (x - whole)

    def across(z):
        return (np.eye(8) - x @ inverse) @ z @ (np.eye(7) - inverse @ x)

    def curved(v):
        """The Hessian of Vandereycken (2013), and that of (σ/2)‖P_Ω(v)‖²."""
        flat = (1 + float(before.sigma) / CURVATURE) * seen * v
        bent = across(misfit) @ v.T @ inverse.T + inverse.T @ v.T @ across(misfit)
        return flat - across(flat) + bent

    # Two steps of CG minimise the model over this plane.
    gradient = misfit - across(misfit)
    plane = np.array([gradient, curved(gradient)])
    gram = np.tensordot(plane, [curved(v) for v in plane], ([1, 2], [1, 2]))
    step = np.tensordot(np.linalg.solve(gram, -np.tensordot(plane, gradient)), plane, 1)
    u, s, vh = np.linalg.svd(x + step)
    np.testing.assert_allclose(after.point.x.dense(), u[:, :2] * s[:2] @ vh[:2], atol=1e-11)


@pytest.mark.slow
def test_arnt_with_that_penalty_recovers_a_matrix():
    problem, whole, _ = completion(30, 25, 2, 0.5)
    result = jm.solve(problem, solver=jm.ARNT(penalty="hessian", warm_steps=0), tol=1e-10)
    assert result.converged
    assert result.steps < 20
    np.testing.assert_allclose(result.x.dense(), whole, atol=1e-9)


def brockett(x, a):
    return jnp.real(jnp.vdot(x, a @ x * jnp.array([[3.0, 2.0, 1.0]])))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        jm.ProxSSN(),
        jm.ProxSSN(as_printed=True),
        jm.ProxGD(),
        jm.GBB(metric="canonical"),
        jm.AdaGBB(step=0.3),
    ],
    ids=["ProxSSN", "ProxSSN as printed", "ProxGD", "OptM", "Adagrad"],
)
def test_ordered_complex_eigenvectors_at_any_scale(solver):
    rng = np.random.default_rng(0)
    basis, start = polar(oracle.gaussian(rng, (8, 8), True)), oracle.gaussian(rng, (8, 3), True)
    a = basis * np.arange(1.0, 9) @ basis.conj().T
    for scale in (1e-8, 1.0, 1e12):
        problem = jm.Problem(jm.Stiefel(8, 3), brockett, (scale * a,))
        result = jm.solve(problem, start, solver, tol=1e-8 * scale)
        assert result.converged
        np.testing.assert_allclose(np.abs(basis.conj().T @ result.x), np.eye(8, 3), atol=1e-7)


def walled(x):
    return -x[0] + 0 * jnp.log(0.5 - x[0])


@pytest.mark.parametrize(
    "solver",
    [jm.ProxSSN(as_printed=True, step=0.3), jm.SLPG(line_search=False), jm.AdaGBB(step=0.3)],
    ids=lambda solver: type(solver).__name__,
)
def test_a_step_with_no_search_never_leaves_the_domain(solver):
    states = walk(solver, jm.Problem(jm.Sphere(2), walled), np.array([0.0, 1.0]), 6)
    failed = next(state for state in states if state.status == Status.NONFINITE)
    assert 0 < failed.candidate()[0][0] < 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.ProxSSN(as_printed="yes"), "as_printed must be one of False, True"),
        (lambda: jm.ProxSSN(step=0), "step is 0.*above 0"),
        (lambda: jm.SLPG(line_search=None), "line_search must be one of False, True"),
        (lambda: jm.AdaGBB(step=-1), "step is -1.*above 0"),
        (lambda: jm.GBB(metric="optm"), "'canonical'"),
        (lambda: jm.ARPN(hessian="sr1"), "'bfgs'"),
        (lambda: jm.ARPN(memory=0), "memory must be at least 1"),
        (lambda: jm.ARNT(penalty="observed"), "'hessian'"),
        (lambda: jm.ARNT(accept_ratio=0), "accept_ratio is 0.*above 0"),
        (lambda: jm.ARNT(good_ratio=1), "good_ratio is 1.*below 1"),
        (lambda: jm.ARNT(accept_ratio=0.95), "at most good_ratio"),
        (lambda: jm.ARNT(relax=1), "relax is 1.*below 1"),
        (lambda: jm.ARNT(hold=0.5), "hold is 0.5.*at least 1"),
        (lambda: jm.ARNT(hold=20), "at most tighten"),
        (lambda: jm.ARNT(tighten=1), "tighten is 1.*above 1"),
        (
            lambda: jm.solve(jm.Problem(jm.Oblique(6, 2), cost), ROUGH, jm.GBB(metric="canonical")),
            "Stiefel and Grassmann, not on Oblique",
        ),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
