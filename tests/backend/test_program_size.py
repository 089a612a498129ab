"""The counts of kernels, loops and predicates cannot creep back, and bursts change no answer."""

import numpy as np
import pytest

import jaxmanifold as jm
from bench import programs
from jaxmanifold.loop import run
from tests import oracle, scripts

A = oracle.standardised_gaussian(0, 20, 200)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sparse", "tol", "kernels", "loops"),
    [(False, 1e-4, 260, 5), (True, 1e-4, 485, 14), (False, None, 740, 13), (True, None, 1150, 25)],
)
def test_kernels_and_loops(sparse, tol, kernels, loops):
    """The bounds are a few percent above the most that a supported JAX makes, without our flags."""
    script = (
        "import os, jax; del os.environ['XLA_FLAGS']; jax.config.update('jax_enable_x64', True)\n"
        f"from bench import programs; print(*programs.size({sparse}, {tol}))"
    )
    found = list(map(int, scripts.run("-c", script).split()))
    assert found[0] <= kernels
    assert found[1] <= loops


@pytest.mark.parametrize("term", [None, jm.L1(0.3)], ids=["smooth", "L1"])
def test_an_accelerator_takes_the_same_steps_with_few_predicates(term, monkeypatch):
    # Polishing iterates down to rounding, which differs between the platforms' layouts.
    monkeypatch.setattr(run, "laid_out_polish", lambda _s, _o, x, subgradient, *_: (x, subgradient))
    start = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 4))).Q
    problem = jm.Problem(jm.Stiefel(200, 4), lambda x: -((A @ x) ** 2).sum(), regularizer=term)

    def counted(platform, steps):
        return programs.with_predicates(
            lambda: jm.solve(problem, start, tol=0.0, max_steps=steps), platform
        )

    # Not a whole number of bursts.
    (here, on_cpu), (there, on_cuda) = counted("cpu", 43), counted("cuda", 43)
    assert here.steps == there.steps == 43
    assert here.stats.evaluations == there.stats.evaluations == 44
    np.testing.assert_allclose(there.x, here.x, atol=1e-9)
    # The start and the measurements test the same predicates on both.
    assert on_cpu - on_cuda >= 0.8 * 43 - 2


@pytest.mark.slow
@pytest.mark.parametrize(("platform", "most"), [("cpu", 1.3), ("cuda", 0.3)])
def test_predicates_of_a_whole_solve(platform, most):
    problem = jm.problems.sparse_pca(oracle.standardised_gaussian(1, 30, 1000), 6, 1.0)
    result, tests = programs.with_predicates(lambda: jm.solve(problem, tol=1e-9), platform)
    assert result.converged
    assert tests <= most * int(result.steps)


@pytest.mark.slow
def test_the_benchmark_for_accelerators_runs():
    rows = scripts.run("-m", "bench.gpu", "--small").splitlines()[4:]
    assert [row.split(" | ")[1] for row in rows] == 7 * ["CONVERGED"]
