"""Ctrl-C ends a plain call, and cutting a run into slices for that never changes it."""

import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.backend import programs
from tests import scripts

INTERRUPTED = """
import os, signal, sys, threading, time
import jax, numpy as np, jaxmanifold as jm
jax.config.update("jax_enable_x64", True)

def endless(scale):
    spectrum = np.geomspace(1e-12, 1, 200_000)
    return jm.Problem(jm.Sphere(200_000), lambda x: scale * spectrum * x @ x, start=spectrum**0)

run = {
    "solve": lambda steps: jm.solve(endless(1.0), tol=0, max_steps=steps),
    "solve_many": lambda steps: jm.solve_many(endless, np.ones(4), tol=0, max_steps=steps),
    "solve_path": lambda steps: jm.solve_path(endless, np.ones(4), tol=0, max_steps=steps),
}[sys.argv[1]]
run(1)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    run(10**9)
except KeyboardInterrupt:
    print(np.max(run(2).steps))
    # Nothing may be left running.
    before = time.process_time()
    time.sleep(1)
    print(time.process_time() - before < 0.3)
"""


@pytest.mark.slow
@pytest.mark.parametrize("call", ["solve", "solve_many", "solve_path"])
def test_ctrl_c_returns_control_and_frees_the_device(call):
    assert scripts.run("-c", INTERRUPTED, call, seconds=90).split() == ["2", "True"]


def modes(weight):
    return jm.problems.compressed_modes(64, 3, weight)


@pytest.mark.parametrize(
    "run",
    [
        lambda: jm.solve(modes(0.1), history=5),
        pytest.param(
            lambda: jm.solve_many(modes, [0.1, 0.2, 0.3], batch_size=2, tol=1e-8),
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda: jm.solve_path(modes, [0.1, 0.2, 0.3]), marks=pytest.mark.slow),
    ],
)
def test_slices_of_one_step_give_the_same_result(monkeypatch, run):
    results = []
    for seconds in (1e9, 1e9, 0, 0):
        monkeypatch.setattr(programs, "_SECONDS_PER_SLICE", seconds)
        results.append(run())
    whole, sliced = results[1], results[3]
    assert np.all(whole.converged)
    for name in ("x", "steps", "stationarity"):
        np.testing.assert_array_equal(getattr(sliced, name), getattr(whole, name))
