"""Progress bars show the run and leave it unchanged."""

import jax
import numpy as np
import pytest

import jaxmanifold as jm

START = np.ones(50) / 50**0.5


def rayleigh(x, scale):
    return scale * (np.arange(1.0, 51) * x) @ x


def problem(scale):
    return jm.Problem(jm.Sphere(50), rayleigh, (scale,), start=START)


def test_bar_of_a_solve(capsys):
    plain = jm.solve(problem(1.0))
    assert capsys.readouterr().err == ""
    for _ in range(2):
        shown = jax.block_until_ready(jm.solve(problem(1.0), progress=True))
        last = capsys.readouterr().err.strip().split("\r")[-1]
        assert last.startswith(f"{plain.steps} steps")
        assert f"value=1, stationarity={shown.stationarity:.2e}" in last
        np.testing.assert_allclose(shown.x, plain.x, atol=1e-14)


def test_bar_under_vmap_and_grad(capsys):
    slope = jax.grad(lambda s: jm.solve(problem(s), tol=1e-8, progress=True).value)
    slopes = jax.vmap(slope)(np.ones(2))
    np.testing.assert_allclose(slopes, 1)
    assert "stationarity=" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("run", "options"), [(jm.solve_many, {"batch_size": 2}), (jm.solve_path, {})]
)
def test_bar_of_many_solves(capsys, run, options):
    jax.block_until_ready(run(problem, np.full(103, 2.0), tol=1e-8, progress=True, **options))
    jax.effects_barrier()
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert "103/103" in last
    assert "value=2, stationarity=" in last
