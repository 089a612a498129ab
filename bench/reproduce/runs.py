"""A method to run on a problem, and the record that it leaves."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import jaxmanifold as jm
from bench.reproduce.cache import Cache, Outcome
from bench.rivals.penalties import PCAL, PenCF, PenCPG
from bench.rivals.rpg import ARPG, RPG

# Under the names that the page uses. One whose options depend on the problem comes with its job.
SOLVERS: dict[str, jm.Solver | None] = {
    "default": None,
    "GBB": jm.GBB(),
    "OptM": jm.GBB(metric="canonical", shrink=0.1),
    "ManOptQR": jm.GBB(),
    "AdaGBB": jm.AdaGBB(),
    "Adagrad": jm.AdaGBB(step=0.01),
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
    "quasi-Newton ARPN": jm.ARPN(hessian="bfgs"),
    "SLPG": jm.SLPG(),
    "SLPG+SSN": jm.SLPG(multiplier="newton"),
    "ALMSSN": jm.ALMSSN(),
    "ProxGD": jm.ProxGD(),
    "ProxSSN": jm.ProxSSN(),
    "RPG": RPG(),
    "ARPG": ARPG(),
    "PCAL": PCAL(),
    "PenCF": PenCF(),
    "PenCPG": PenCPG(),
}
_RETRACTIONS = {"OptM": "cayley", "ManOptQR": "qr"}
# One step of these is a whole inner solve.
NESTED_BUDGETS = {
    "TrustRegion": 500,
    "ARNT": 500,
    "TRQH": 500,
    "SCF": 100,
    "ProxSSN": 1000,
    "ProxSSN as printed": 1000,
    "ALMSSN": 250,
    "ARPN": 100,
    "quasi-Newton ARPN": 100,
}
BUDGET = 10_000
# The warm start of ARNT's paper.
_WARM_TOL, _WARM_BUDGET = 1e-3, 2000


@dataclasses.dataclass(frozen=True)
class Job:
    """The jobs that agree in `table`, `case` and `method` make one cell of the page."""

    method: str
    problem: jm.Problem
    tol: float
    # In place of `SOLVERS[method]`, and of its usual budget.
    solver: jm.Solver | None = None
    budget: int | None = None
    stop: Callable[..., Any] | None = None
    # A method that goes first. Its time counts, but not its steps.
    warm_up: str | None = None
    # From the outcomes so far, the next problem of a series, or None at its end.
    sequel: Callable[[list[Outcome]], jm.Problem | None] = lambda _: None
    # More figures to record, from those outcomes.
    scores: Callable[[list[Outcome]], dict[str, float]] = lambda _: {}
    table: str = ""
    case: str = ""


@dataclasses.dataclass(frozen=True)
class Run:
    """How the last solve of a job ended, and the work of them all."""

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
    scores: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def finished(self) -> bool:
        """Whether it met its tolerance, or the stopping rule that stood in for one."""
        return self.status in ("CONVERGED", "STOPPED")


def execute(job: Job, cache: Cache) -> Run:
    solver = job.solver or SOLVERS[job.method]
    budget = job.budget or NESTED_BUDGETS.get(job.method, BUDGET)
    problem, outcomes, seconds = job.problem, [], 0.0
    while problem is not None:
        if job.warm_up:
            first = _suited(problem, job.warm_up), SOLVERS[job.warm_up]
            warm = cache.solve(*first, _WARM_TOL, _WARM_BUDGET)
            problem, seconds = dataclasses.replace(problem, start=warm.x), seconds + warm.seconds
        last = cache.solve(_suited(problem, job.method), solver, job.tol, budget, job.stop)
        outcomes.append(last)
        problem, seconds = job.sequel(outcomes), seconds + last.seconds
    counts = "steps", "evaluations", "inner_iterations"
    work = (sum(getattr(outcome, count) for outcome in outcomes) for count in counts)
    end = last.status, last.value, last.stationarity
    return Run(job.table, job.case, job.method, *end, *work, seconds, job.scores(outcomes))


def _suited(problem: jm.Problem, method: str) -> jm.Problem:
    return with_retraction(problem, _RETRACTIONS[method]) if method in _RETRACTIONS else problem


def select(runs: Iterable[Run], table: str, case: str = "", method: str = "") -> list[Run]:
    """The runs of a table, or of one of its rows, columns or cells."""
    chosen = [
        run
        for run in runs
        if run.table == table and case in ("", run.case) and method in ("", run.method)
    ]
    if not chosen:
        raise LookupError(f"There is no run for {table!r}, {case!r}, {method!r}.")
    return chosen


def grouped(runs: Iterable[Run], *fields: str) -> dict[Any, list[Run]]:
    """By the values of these fields, in the order of the runs."""
    groups: dict[Any, list[Run]] = {}
    for run in runs:
        groups.setdefault(operator.attrgetter(*fields)(run), []).append(run)
    return groups


def mean(runs: list[Run], name: str) -> float:
    """Of a field, or of a score."""
    return math.fsum((vars(run) | run.scores)[name] for run in runs) / len(runs)


def time_to_solve(runs: list[Run]) -> float:
    """The mean, which is infinite unless every run finished."""
    return mean(runs, "seconds") if all(run.finished for run in runs) else math.inf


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
