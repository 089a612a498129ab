"""A solve to make, and the record that it leaves."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import jaxmanifold as jm

# Under the names that the page uses.
SOLVERS: dict[str, jm.Solver | None] = {
    "default": None,
    "GBB": jm.GBB(),
    "AdaGBB": jm.AdaGBB(),
    "ConjugateGradient": jm.ConjugateGradient(),
    "LBFGS": jm.LBFGS(),
    "TrustRegion": jm.TrustRegion(),
    "ARNT": jm.ARNT(),
    "ManPG": jm.ManPG(),
    "ManPG-Ada": jm.ManPG(adaptive=True),
    "ManPG-Ada-D": jm.ManPG(adaptive=True, weighted=True),
    "AManPG": jm.AManPG(),
    "AManPG-D": jm.AManPG(weighted=True),
    "ManPQN": jm.ARPQN(adaptive=False),
    "ARPQN": jm.ARPQN(),
    "monotone ARPQN": jm.ARPQN(window=0),
    "ARPN": jm.ARPN(),
    "SLPG": jm.SLPG(),
    "SLPG+SSN": jm.SLPG(multiplier="newton"),
    "ALMSSN": jm.ALMSSN(),
    "ProxGD": jm.ProxGD(),
    "ProxSSN": jm.ProxSSN(),
}
# One step of these is a whole inner solve.
NESTED_BUDGETS = {"TrustRegion": 500, "ARNT": 500, "ProxSSN": 1000, "ALMSSN": 250, "ARPN": 100}
BUDGET = 10_000
# Shorter solves are repeated, and the best time is kept.
_BRIEF_SECONDS = 0.05
_REPEATS = 3


@dataclasses.dataclass(frozen=True)
class Job:
    """The jobs that agree in `table`, `case` and `method` make one cell of the page."""

    table: str
    case: str
    method: str
    problem: jm.Problem
    tol: float
    # In place of `SOLVERS[method]`.
    solver: jm.Solver | None = None
    budget: int = BUDGET
    stop: Callable[..., Any] | None = None
    # One more figure to record, as a function of the point.
    score: Callable[[Any], float] | None = None


@dataclasses.dataclass(frozen=True)
class Run:
    table: str
    case: str
    method: str
    status: str
    value: float
    stationarity: float
    steps: int
    evaluations: int
    inner_iterations: int
    seconds: float
    sparsity: float
    score: float | None = None

    @property
    def finished(self) -> bool:
        """Whether it met its tolerance, or the stopping rule that stood in for one."""
        return self.status in ("CONVERGED", "STOPPED")


def execute(job: Job) -> Run:
    solver = job.solver or SOLVERS[job.method]

    def timed(max_steps: int) -> tuple[jm.Result, float]:
        began = time.process_time()
        result = jm.solve(
            job.problem, None, solver, tol=job.tol, max_steps=max_steps, stop=job.stop
        )
        return jax.block_until_ready(result), time.process_time() - began

    timed(0)  # Compiles. The budget is a number like any other, so the next call does not.
    budget = min(job.budget, NESTED_BUDGETS.get(job.method, BUDGET))
    result, seconds = timed(budget)
    if seconds < _BRIEF_SECONDS:
        seconds = min(seconds, *(timed(budget)[1] for _ in range(_REPEATS - 1)))
    return Run(
        job.table,
        job.case,
        job.method,
        jm.Status(int(result.status)).name,
        float(result.value),
        float(result.stationarity),
        int(result.steps),
        int(result.stats.evaluations),
        int(result.stats.inner_iterations),
        seconds,
        float(np.mean(result.x == 0)) if job.problem.regularizer else 0.0,
        float(job.score(result.x)) if job.score else None,
    )


def select(runs: Iterable[Run], table: str, case: str = "", method: str = "") -> list[Run]:
    """The runs of a table, or of one of its rows, columns or cells."""
    chosen = [
        run
        for run in runs
        if run.table == table and case in ("", run.case) and method in ("", run.method)
    ]
    if not chosen:
        raise LookupError(f"No run is stored for {table!r}, {case!r}, {method!r}: rerun it.")
    return chosen


def mean(runs: list[Run], field: str) -> float:
    return math.fsum(getattr(run, field) for run in runs) / len(runs)


def gaussian(seed: int, *shape: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def from_random_start(problem: jm.Problem, seed: int) -> jm.Problem:
    """`solve` projects the start, which makes it uniform on the manifold."""
    # Another stream than that of `gaussian(seed, ...)`, which may have drawn the data.
    start = np.random.default_rng([seed, 1]).standard_normal(problem.start.shape)
    return dataclasses.replace(problem, start=start)


def with_retraction(problem: jm.Problem, retraction: str) -> jm.Problem:
    manifold = jm.Stiefel(*problem.start.shape, retraction=retraction)
    return dataclasses.replace(problem, manifold=manifold)
