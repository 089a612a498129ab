"""Every solver, with its default options, at one tolerance."""

import collections
import math
from collections.abc import Iterator

import numpy as np

import jaxmanifold as jm
from bench import instances
from bench.condensate import harmonic
from bench.molecules import SYSTEMS
from bench.reproduce import arnt, proxssn, slpg
from bench.reproduce import markdown as md
from bench.reproduce.dolan_more import MARGIN, Standing, ahead_of_default, standings
from bench.reproduce.runs import (
    BUDGET,
    NESTED_BUDGETS,
    Job,
    Run,
    from_random_start,
    gaussian,
    select,
)

TOL = 1e-6
_SMOOTH = "default", "GBB", "AdaGBB", "ConjugateGradient", "LBFGS", "TrustRegion", "ARNT"
_TANGENT = "default", "ManPG", "AManPG", "ARPQN", "ARPN", "SLPG", "ALMSSN"
_JOINT = *_TANGENT, "ProxGD", "ProxSSN"
Problems = Iterator[tuple[str, jm.Problem]]


def _smooth(full: bool) -> Problems:
    c = instances.decaying_correlations(500)
    for seed in range(4):
        problem = jm.problems.nearest_correlation(c, 20)
        yield "nearest correlation", from_random_start(problem, seed)
    for seed, alpha in enumerate((1, 10, 100, 1000)):
        problem = jm.problems.nonlinear_eigenproblem(1000, 10, alpha)
        yield "nonlinear eigenproblem", from_random_start(problem, seed)
    for beta, omega in ((200, 0), (500, 0.25), (200, 0.5), (500, 0.7)):
        yield "condensate", jm.problems.bose_einstein(harmonic, beta, omega, 64, 10)
    for seed in range(4):
        yield "matrix completion", arnt.completion(seed, 300, 5, 4)
    for name in ("CH4", "H2O") if full else ():
        yield "Kohn-Sham", jm.problems.kohn_sham(*SYSTEMS[name].arguments)


def _sparse_pca(full: bool) -> Problems:
    for seed, weight in enumerate((1 + full) * (0.6, 0.9, 1.2, 1.5)):
        a = instances.standardised(gaussian(seed, 40, 1000))
        yield "sparse PCA", jm.problems.sparse_pca(a, 4, weight)


def _modes(full: bool) -> Problems:
    for seed, weight in enumerate((1 + full) * (0.05, 0.1, 0.2, 0.3)):
        problem = jm.problems.compressed_modes(256, 4, weight)
        yield "compressed modes", from_random_start(problem, seed)


def _rows(full: bool) -> Problems:
    for seed, weight in enumerate((1 + full) * (0.02, 0.04, 0.06, 0.08)):
        yield "row-sparse PCA", jm.problems.row_sparse_pca(slpg.samples(seed), 4, weight)


def _spheres(full: bool) -> Problems:
    for seed, weight in enumerate((0.005, 0.01, 0.02, 0.04)):
        a = proxssn.samples(seed, 50, 300)
        yield "oblique sparse PCA", jm.problems.oblique_sparse_pca(a, 5, weight)
    for seed in range(4 * full):
        yield "simplex regression", proxssn.regression(seed, 20, 1000)


def _nonnegative(full: bool) -> Problems:
    for seed in range(8 if full else 4):
        yield "nonnegative PCA", jm.problems.nonnegative_pca(proxssn.samples(seed, 50, 300), 5)


# By class: its problems, each under its family's name, and the solvers that take them.
CLASSES = {
    "Smooth": (_smooth, _SMOOTH),
    "ℓ₁ on Stiefel: sparse PCA": (_sparse_pca, (*_TANGENT, "quasi-Newton ARPN")),
    "ℓ₁ on Stiefel: compressed modes": (_modes, _TANGENT),
    "ℓ₂,₁ on Stiefel": (_rows, _TANGENT),
    "ℓ₁ on spheres": (_spheres, _JOINT),
    "Nonnegative on spheres": (_nonnegative, _JOINT),
}


def jobs(full: bool) -> Iterator[Job]:
    for name, (problems, methods) in CLASSES.items():
        for index, (family, problem) in enumerate(problems(full)):
            for method in methods:
                yield Job(method, problem, TOL, table=name, case=f"{family} #{index}")


def by_class(runs: list[Run]) -> dict[str, list[Run]]:
    return {name: select(runs, name) for name in CLASSES}


def _cell(standing: Standing | None) -> str:
    if standing is None:
        return ""
    time = "–" if math.isnan(standing.time) else md.figure(standing.time)
    partly = standing.solved < standing.problems
    return time + (f" ({standing.solved} of {standing.problems})" if partly else "")


def _lead(rival: Standing, default: Standing) -> str:
    claims = []
    if rival.solved > default.solved:
        claims.append(f"solves {rival.solved} of {rival.problems} against {default.solved}")
    if not math.isnan(rival.time):
        claims.append(f"takes {md.figure(rival.time)} of the default's time")
    if rival.higher or rival.lower:
        claims.append(f"ends at a higher minimum on {rival.higher} and a lower on {rival.lower}")
    return f"`{rival.method}`, which {md.listed(claims)}"


def advice(runs: list[Run]) -> str:
    """What to pick for one class, and for any family in it that has another answer."""

    def pick(chosen: list[Run]) -> tuple[str, str]:
        if not (rivals := ahead_of_default(chosen)):
            return "default", "the default"
        return rivals[0].method, _lead(rivals[0], standings(chosen)["default"])

    families: dict[str, list[Run]] = {}
    for run in runs:
        families.setdefault(run.case.partition(" #")[0], []).append(run)
    winner, reason = pick(runs)
    sentences = [f"{reason}."]
    for family, members in families.items():
        method, reason = pick(members)
        if method != winner:
            sentences.append(f"For {family} problems alone, {reason}.")
    return " ".join(sentences)


def _depth(runs: list[Run]) -> str:
    """The solver that most often finds a lower local minimum than the default does."""
    tallies = collections.defaultdict(lambda: np.zeros(2, int))
    for members in by_class(runs).values():
        for name, standing in standings(members).items():
            tallies[name] += standing.lower, standing.higher
    name, (lower, higher) = max(tallies.items(), key=lambda item: item[1][0] - item[1][1])
    if lower <= higher:
        return "No solver finds lower ones than the default more often than higher ones."
    return f"`{name}` does best: over 0.1% below the default {lower} times, and above {higher}."


def _failures(runs: list[Run]) -> str:
    odd = collections.Counter(
        (run.method, run.status, run.case.partition(" #")[0])
        for run in runs
        if run.status not in ("CONVERGED", "MAX_STEPS")
    )
    cases = [f"{n} of `{method}` on {family} ({why})" for (method, why, family), n in odd.items()]
    exceptions = f", except {md.listed(cases)}" if cases else ""
    return f"Every unsolved run used up its budget{exceptions}."


def write(runs: list[Run]) -> str:
    classes = by_class(runs)
    columns = [standings(members) for members in classes.values()]
    methods = dict.fromkeys(run.method for run in runs)
    rows = [[method, *(_cell(column.get(method)) for column in columns)] for method in methods]
    families = md.listed(dict.fromkeys(run.case.partition(" #")[0] for run in runs))
    nested = (name for name in methods if name in NESTED_BUDGETS)
    budgets = md.listed(f"{NESTED_BUDGETS[name]} for `{name}`" for name in nested)
    return md.blocks(
        "## Which solver to pick",
        f"""A Dolan-Moré profile of every solver, with default options and the problems' own
        preconditioners, at a stationarity of
        {np.format_float_scientific(TOL, trim="-", exp_digits=1)}. A curve is the share of problems
        solved within a multiple of the best time on each, so higher is better. The budget is
        {BUDGET:,} steps, but {budgets}, whose steps hold an inner solve.""",
        "![Performance profiles of all solvers, by class of problem](images/profile.png)",
        f"""The problems are {families}. All are small, with at most about 10,000 unknowns
        (`bench/reproduce/profile.py`), and the order may differ on large ones. Solvers for
        nonsmooth problems are left out of the smooth panel.""",
        """Time as a multiple of the default's: the geometric mean over the problems that both
        solve, with the number solved where it is not all.""",
        md.table(["Solver", *classes], rows),
        f"""{_failures(runs)} A solver is picked over the default if it solves more problems, or as
        many at least {MARGIN} times as fast:""",
        md.bullets(f"**{name}**: {advice(members)}" for name, members in classes.items()),
        f"Any stationary point counts here, but solvers reach different ones. {_depth(runs)}",
    )
