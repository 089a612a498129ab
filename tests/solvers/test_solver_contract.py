"""What every solver promises. A new solver adds a row to SOLVERS.

Most tests vary the data of one problem on the sphere, so that they share a compiled program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold import Status
from jaxmanifold.pytree import replace
from tests import oracle


class Row(NamedTuple):
    method: jm.Solver | None
    composite: bool
    stiefel: bool = True


SOLVERS = {
    "smooth default": Row(None, False),
    "AdaGBB": Row(jm.AdaGBB(), False),
    "ConjugateGradient": Row(jm.ConjugateGradient(), False),
    "LBFGS": Row(jm.LBFGS(), False),
    "TrustRegion": Row(jm.TrustRegion(), False),
    "ARNT": Row(jm.ARNT(warm_steps=0), False),
    "TRQH": Row(jm.ARNT(subproblem="gbb"), False),
    "composite default": Row(None, True),
    "ManPG": Row(jm.ManPG(), True),
    "ManPG adaptive": Row(jm.ManPG(adaptive=True), True),
    "AManPG": Row(jm.AManPG(), True),
    "ARPQN": Row(jm.ARPQN(), True),
    "ARPN": Row(jm.ARPN(), True),
    "SLPG": Row(jm.SLPG(), True),
    "SLPG without a term": Row(jm.SLPG(), False),
    "ALMSSN": Row(jm.ALMSSN(), True),
    "ProxGD": Row(jm.ProxGD(), True, stiefel=False),
    "ProxSSN": Row(jm.ProxSSN(), True, stiefel=False),
}
VARIANTS = ("TRQH", "ManPG adaptive", "SLPG without a term")

D = np.diag(np.arange(1.0, 11))
U = np.ones(10) / 10**0.5
E1 = np.eye(10)[0]
V = np.array([3, 2, 1, 0.2, 0.1, 0.1, 0, 0, -0.1, -0.3])


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(
            name, marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name in VARIANTS)]
        )
        for name in SOLVERS
    ],
)
def solver(request):
    return SOLVERS[request.param]


def cost(x, a, v, offset, wall, sign):
    # Beyond the wall x[0] = wall the cost is NaN; a wall at infinity is no wall.
    barrier = -jnp.log(jnp.where(jnp.isinf(wall), 1, wall - x[0]))
    return x @ a @ x - v @ x + offset + 0.01 * barrier


def gradient(x, *args):
    return args[-1] * jax.grad(cost)(x, *args)


def on_sphere(solver, a=D, v=0 * V, weight=0.0, offset=0.0, wall=np.inf, sign=1.0):
    term = jm.L1(weight) if solver.composite else None
    args = (a, v, offset, wall, sign)
    return jm.Problem(jm.Sphere(10), cost, args, regularizer=term, gradient=gradient)


def generic(solver, seed=0, scale=1.0):
    """A problem with no symmetry, and its Euclidean gradient."""
    rng = np.random.default_rng(seed)
    a, v = scale * (D + 0.3 * rng.standard_normal((10, 10))), scale * rng.standard_normal(10)
    return on_sphere(solver, a, v, 0.7 * scale), lambda x: (a + a.T) @ x - v


def solve(solver, problem, x0=U, **options):
    return jm.solve(problem, x0, solver.method, **options)


def test_closed_form(solver):
    result = solve(solver, on_sphere(solver, 0 * D, V, 0.5), tol=1e-9)
    shrunk = np.sign(V) * np.maximum(np.abs(V) - 0.5 * solver.composite, 0)
    assert result.converged
    np.testing.assert_allclose(result.x, shrunk / np.linalg.norm(shrunk), atol=1e-9)
    np.testing.assert_allclose(result.value, -np.linalg.norm(shrunk), atol=1e-9)
    if solver.composite:
        assert np.sum(result.x == 0) == 7


@pytest.mark.parametrize("tol", [None, 1e-3, 1e-7])
def test_certificate_holds_by_independent_code(solver, tol):
    for seed in range(4):
        problem, slope = generic(solver, seed)
        result = solve(solver, problem, tol=tol)
        x = np.asarray(result.x)
        assert result.converged
        assert result.stationarity <= result.tol <= (tol or 1e-7)
        least = oracle.least_residual(x, slope(x), 0.7 * solver.composite)
        assert least <= result.stationarity * 1.001 + 1e-13
        assert result.feasibility == pytest.approx(oracle.infeasibility(x), abs=1e-15)
        assert result.feasibility <= ((tol or 1e-8) / 10 if solver.composite else 1e-14)


def test_start_at_a_solution_is_returned(solver):
    for problem, start in [(on_sphere(solver), E1), (on_sphere(solver, 0 * D, offset=2.0), U)]:
        result = solve(solver, problem, start)
        assert result.converged
        assert result.steps == 0
        np.testing.assert_array_equal(result.x, start)


def test_start_off_the_manifold(solver):
    result = solve(solver, on_sphere(solver), 0.1 * U)
    assert result.converged
    assert result.value == pytest.approx(1, abs=1e-9)
    for start in (0 * U, np.nan * U):
        assert solve(solver, on_sphere(solver), start).status == Status.BAD_START


@pytest.mark.parametrize("scale", [1e-8, 1e12])
def test_scale_and_offset_leave_the_minimiser(solver, scale):
    result = solve(solver, on_sphere(solver, scale * D, offset=-5.5 * scale))
    assert result.converged
    np.testing.assert_allclose(np.abs(result.x), E1, atol=1e-7)
    plain, scaled = (solve(solver, generic(solver, scale=s)[0]) for s in (1.0, scale))
    assert scaled.converged
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-7)


def test_gradient_that_vanishes_at_the_solution(solver):
    result = solve(solver, on_sphere(solver, D - np.eye(10)))
    assert result.converged
    np.testing.assert_allclose(np.abs(result.x), E1, atol=1e-7)


def test_wrong_gradient_stalls_soon(solver):
    result = solve(solver, on_sphere(solver, sign=-1.0))
    assert result.status == Status.STALLED
    assert result.steps <= 100


def test_nonfinite_trial_shortens_the_step(solver):
    # The cost pulls towards e₁, beyond the wall. It ends where (2t + 3)(½ − t) = 0.01.
    result = solve(solver, on_sphere(solver, v=3 * E1, wall=0.5), tol=1e-6)
    assert result.converged
    assert result.x[0] == pytest.approx(max(np.roots([2, 2, -1.49])), abs=1e-6)


def test_nonfinite_start_is_returned(solver):
    result = solve(solver, on_sphere(solver, wall=0.1))
    assert result.status == Status.NONFINITE
    np.testing.assert_array_equal(result.x, U)


def test_unreachable_tolerance_neither_drifts_nor_hangs(solver):
    result = solve(solver, on_sphere(solver), tol=0.0, max_steps=200)
    assert result.feasibility <= 1e-15
    result = solve(solver, generic(solver)[0], tol=0.0)
    assert result.status == Status.STALLED
    assert result.stationarity <= 1e-11
    assert result.steps <= 10_000


def test_new_numbers_do_not_compile_again(solver, compilations):
    solve(solver, on_sphere(solver))
    on_device = jnp.asarray(D)
    compilations.clear()
    solve(solver, generic(solver)[0], E1.tolist(), tol=1e-3, max_steps=7)
    solve(solver, on_sphere(solver, on_device, weight=1), tol=np.float32(0.1), max_steps=9.0)
    assert not compilations


def test_resuming_equals_running_on(solver):
    problem = generic(solver)[0]
    whole = solve(solver, problem, tol=0.0, max_steps=5)
    part = solve(solver, problem, tol=0.0, max_steps=2)
    assert (part.status, part.steps) == (Status.MAX_STEPS, 2)
    resumed = jm.solve(problem, state=part.state, tol=0.0, max_steps=3)
    assert resumed.steps == whole.steps
    assert resumed.stats.evaluations == whole.stats.evaluations
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-13)
    assert jm.solve(problem, state=resumed.state).converged


def passed(previous, x, a, v, offset, wall, sign):
    return jnp.abs(x[0]) > offset


@pytest.mark.slow
def test_history_and_stop_describe_the_returned_point(solver):
    def run(threshold, **options):
        return solve(solver, on_sphere(solver, offset=threshold), history=4, stop=passed, **options)

    result = run(2.0, tol=0.0, max_steps=2)
    x, history = np.asarray(result.x), result.history
    assert result.value == pytest.approx(x @ D @ x + 2, abs=1e-13)
    assert result.stationarity == pytest.approx(oracle.least_residual(x, 2 * D @ x), abs=1e-12)
    assert (history.steps[0], history.value[0]) == (0, pytest.approx(7.5))
    assert (history.steps[-1], history.value[-1]) == (result.steps, result.value)
    assert history.stationarity[-1] == result.stationarity

    result = run(0.4, tol=0.0)
    assert result.status == Status.STOPPED
    assert abs(result.x[0]) > 0.4


def traced_tol(solver, tol):
    """None enlarges a transformed program, in the same way for every solver."""
    return None if solver.method is None else tol


@pytest.fixture(scope="module")
def batch(solver):
    """Problems, their results, and the derivatives of x and the value as v moves along U."""

    def answer(scale, problem):
        a, v, *others = problem.args
        moved = replace(problem, args=(a, v + scale * U, *others))
        result = solve(solver, moved, tol=traced_tol(solver, 1e-9))
        return jnp.append(result.x, result.value), result

    problems = [generic(solver, 0)[0], on_sphere(solver, D * np.nan), generic(solver, 1)[0]]
    problems.append(on_sphere(solver, 0 * D, V, 0.5))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    mapped = jax.jit(jax.vmap(jax.jacrev(answer, has_aux=True), (None, 0)))
    slopes, results = jax.device_get(mapped(0.0, stacked))
    return problems, results, slopes


@pytest.mark.slow
def test_jit_and_vmap_agree_with_single_solves_and_isolate_failures(solver, batch):
    problems, together, _ = batch
    assert together.status[:3].tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    for index in (0, 2):
        alone = solve(solver, problems[index], tol=traced_tol(solver, 1e-9))
        np.testing.assert_allclose(together.x[index], alone.x, atol=1e-8)
        np.testing.assert_array_equal(together.x[index] == 0, alone.x == 0)


@pytest.mark.slow
def test_derivatives_of_the_closed_form(solver, batch):
    *_, slopes = batch
    shrunk = np.sign(V) * np.maximum(np.abs(V) - 0.5 * solver.composite, 0)
    x, along = shrunk / np.linalg.norm(shrunk), U * ((shrunk != 0) | (not solver.composite))
    expected = np.append((along - x * (x @ along)) / np.linalg.norm(shrunk), -x @ U)
    np.testing.assert_allclose(slopes[3], expected, atol=1e-7)


@pytest.mark.slow
def test_float32_start_with_float64_data(solver):
    for seed in range(3):
        problem = generic(solver, seed)[0]
        result = solve(solver, problem, U.astype(np.float32))
        assert result.converged
        assert result.x.dtype == result.value.dtype == np.float32
        assert result.feasibility < 1e-5
        np.testing.assert_allclose(result.x, solve(solver, problem).x, atol=1e-3)


def frame_cost(x, a, b):
    return jnp.real(jnp.vdot(x, a @ x - b))


@pytest.mark.slow
def test_complex_frames(solver):
    manifold = (jm.Stiefel if solver.stiefel else jm.Oblique)(12, 3)
    term = jm.L1(1.0) if solver.composite else None
    for seed in range(3):
        rng = np.random.default_rng(seed)
        a, b = oracle.gaussian(rng, (12, 12), True) / 2, oracle.gaussian(rng, (12, 3), True)
        problem = jm.Problem(manifold, frame_cost, (a, b), regularizer=term)
        result = solve(solver, problem, oracle.gaussian(rng, (12, 3), True), tol=1e-7)
        x = np.asarray(result.x)
        slope = (a + a.conj().T) @ x - b
        assert result.converged
        assert oracle.least_residual(x, slope, solver.composite, orthogonal=solver.stiefel) <= 1e-7
        assert np.any(x == 0) == solver.composite


def parabola(x, a, v):
    return x @ a @ x - v @ x


@pytest.mark.slow
def test_flat_space_and_a_cost_unbounded_below(solver):
    def run(a):
        term = jm.L1(0.5) if solver.composite else None
        return solve(solver, jm.Problem(jm.Euclidean(10), parabola, (a, V), regularizer=term))

    shrunk = np.sign(V) * np.maximum(np.abs(V) - 0.5 * solver.composite, 0)
    np.testing.assert_allclose(run(D).x, shrunk / np.diag(2 * D), atol=1e-7)
    for a in (0 * D, -D):
        result = run(a)
        assert not result.converged
        assert np.isfinite(result.x).all()


@pytest.mark.slow
def test_lowers_for_accelerators(solver):
    manifold = (jm.Stiefel if solver.stiefel else jm.Oblique)(12, 3)
    term = jm.L1(0.1) if solver.composite else None

    def answer(b):
        problem = jm.Problem(manifold, lambda x, b: jnp.sum((x - b) ** 4), (b,), regularizer=term)
        return solve(solver, problem, b, tol=traced_tol(solver, 1e-3)).x

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(answer), platforms=["cuda", "tpu"])
        text = export(np.ones((12, 3), np.float32)).mlir_module()
    assert "callback" not in text
    assert "f64" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot" in line)
