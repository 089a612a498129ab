"""The decision to end a run, from made-up measurements. No solver runs here."""

import jax.numpy as jnp
import pytest

from jaxmanifold import Status
from jaxmanifold.loop.termination import Monitor, Progress, decide, is_scheduled
from jaxmanifold.optimality.measure import Measurement, Tolerance
from jaxmanifold.pytree import replace
from jaxmanifold.solvers.base import RUNNING

TOLERANCE = Tolerance(jnp.asarray(1e-6), jnp.asarray(False), jnp.asarray(False))
FIGURES = {"value": 1.0, "stationarity": 1.0, "tol": 1e-6, "curvature": 1.0, "relative_tol": 1e-9}
FIGURES |= {"rounding": 1e-15, "finite": True, "certified": False, "feasible": True}
STRETCH = {"steps": 10, "residual": 1.0, "lowest_residual": 1.0, "failure": RUNNING}
STRETCH |= {"stopped": False, "out_of_steps": False, "due": False}
# At the end of a long window, whose residual is no lower than that of the one before.
LATE = {"checkpoint": 10, "window": 4096, "residual_at_checkpoint": 1.0}


def arrays(fields, changes):
    return {name: jnp.asarray(changes.get(name, value)) for name, value in fields.items()}


def decision(dear=False, **changes):
    now, progress = Measurement(**arrays(FIGURES, changes)), Progress(**arrays(STRETCH, changes))
    monitor = Monitor.start(Measurement(**arrays(FIGURES, {})), jnp.asarray(0))
    monitor = replace(monitor, **{k: jnp.asarray(changes[k]) for k in LATE if k in changes})
    scheduled = is_scheduled(monitor, progress, TOLERANCE, dear)
    return decide(monitor, progress, now, TOLERANCE, scheduled)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, RUNNING),
        ({"residual": 1e-7, "certified": True}, Status.CONVERGED),
        ({"residual": 1e-7}, RUNNING),
        ({"certified": True}, RUNNING),  # measured only for the history
        ({"certified": True, "out_of_steps": True}, Status.CONVERGED),
        ({"out_of_steps": True}, Status.MAX_STEPS),
        ({"out_of_steps": True, "finite": False}, Status.NONFINITE),
        ({"out_of_steps": True, "stopped": True}, Status.STOPPED),
        ({"failure": int(Status.NONFINITE)}, Status.NONFINITE),
        ({"failure": int(Status.CONVERGED)}, Status.STALLED),  # not a solver's to claim
        (LATE, Status.STALLED),
        ({**LATE, "value": 0.9}, RUNNING),
        ({**LATE, "lowest_residual": 0.5}, RUNNING),
        ({**LATE, "window": 128}, RUNNING),
        ({**LATE, "window": 128, "rounding": 0.1}, Status.STALLED),
    ],
)
def test_status(changes, status):
    assert decision(**changes)[1] == int(status)


def test_a_broken_promise_lowers_the_target():
    monitor, _ = decision(residual=1e-6, stationarity=3e-6)
    assert monitor.target(TOLERANCE) == pytest.approx(3e-7)


def test_only_a_scheduled_measurement_changes_the_monitor():
    assert decision(curvature=5.0)[0].curvature == 1
    assert decision(curvature=5.0, steps=128)[0].curvature == 5
    skipped, _ = decision(dear=True, curvature=5.0, steps=128)
    assert (skipped.curvature, skipped.checkpoint) == (1, 128 + 256)
