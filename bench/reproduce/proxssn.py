"""Hu, Deng, Wu and Li: problems on spheres by a projected semismooth Newton method."""

from collections.abc import Iterator

import numpy as np

import jaxmanifold as jm
from bench.condensate import harmonic
from bench.reproduce import markdown as md
from bench.reproduce.arnt import quartic
from bench.reproduce.claims import Claim
from bench.reproduce.runs import Job, Run, gaussian
from bench.reproduce.tables import Table, jobs_of, lowest

_PRINTED = "ProxSSN as printed"
CLAIM = Claim("ProxSSN", (_PRINTED,), ("ProxGD", "AManPG", "ARPG", "ARNT"), "ProxSSN")

_TOL = 1e-6
_MESH = 64


def samples(seed: int, m: int, n: int) -> np.ndarray:
    """Gaussian, with centred columns and a spectral norm of 1."""
    a = gaussian(seed, m, n)
    a -= a.mean(axis=0)
    return a / np.linalg.norm(a, 2)


def regression(seed: int, m: int, n: int) -> jm.Problem:
    data = gaussian(seed, m, n + 1)
    a, b = data[:, :-1], data[:, -1]
    return jm.problems.simplex_regression(a, b / np.linalg.norm(b), 0.01)


def _as_printed(problem: jm.Problem, p: int) -> Job:
    """With the paper's q = 20, and the damping that stands for its κ = 1."""
    solver = jm.ProxSSN(as_printed=True, slack_power=20, damping=p**0.5)
    return Job(_PRINTED, problem, _TOL, solver)


def _spheres(seed: int, table: int, m: int, n: int, p: int) -> Iterator[Job]:
    if table == 1:
        problem = jm.problems.oblique_sparse_pca(samples(seed, m, n), p, 0.01)
    elif table == 2:
        problem = regression(seed, m, n)
    else:
        problem = jm.problems.nonnegative_pca(samples(seed, m, n), p)
    yield _as_printed(problem, p)
    tangent = ("AManPG", "ARPG", "RPG", "default") if table < 3 else ()
    yield from (Job(method, problem, _TOL) for method in ("ProxSSN", "ProxGD", *tangent))


def _condensates(seed: int, beta: float, omega: float, start: str) -> Iterator[Job]:
    half_width = 12 if beta > 900 else 10
    nodes = np.linspace(-half_width, half_width, _MESH, endpoint=False)
    x, y = np.meshgrid(nodes, nodes, indexing="ij")
    starts = {"a": None, "b": (1 + x + 1j * y) * np.exp(-harmonic(x, y))}
    options = {"start": starts[start], "preconditioner": None}
    problem = jm.problems.bose_einstein(quartic, beta, omega, _MESH, half_width, **options)
    yield _as_printed(problem, 1)
    yield Job("ProxSSN", problem, _TOL)
    yield Job("ProxGD", problem, _TOL, budget=1000)
    yield Job("ARNT", problem, _TOL)


_SPHERES = Table(
    "proxssn-spheres",
    ("Table", "m", "n", "p"),
    _spheres,
    ((1, 100, 500, 10), (2, 20, 3000, 1), (3, 100, 500, 10)),
    (2, 4),
    {"F": lowest(5)},
)
_CONDENSATES = Table(
    "proxssn-condensates",
    ("β", "Ω", "Start"),
    _condensates,
    ((500, 0, "a"), (500, 0.25, "b"), (1000, 0.1, "a"), (1000, 0.25, "b")),
    columns={"F": lowest(8)},
)
TABLES = _SPHERES, _CONDENSATES
jobs = jobs_of(*TABLES)


def write(runs: list[Run]) -> str:
    return md.blocks(
        "## ProxSSN",
        """Hu, Deng, Wu and Li, *A projected semismooth Newton method for a class of nonconvex
        composite programs with strong prox-regularity*. It prints seconds, from MATLAB on another
        machine, so only the order within a row compares. It stops each method by a different rule;
        we hold all to a stationarity of 1e-6. "As printed" is `ProxSSN(as_printed=True)`, with t =
        1/L since the printed t diverges, and κ held at 1 since the paper gives no update.""",
        """**Tables 1 to 3**: oblique sparse PCA, simplex regression and nonnegative PCA. The paper
        prints one random instance. It does not define b in Table 2, so we draw a Gaussian unit
        vector; nor m in Table 3, so we take 100.""",
        _SPHERES.write(runs),
        """**Table 4**: condensates, solved on 64² directly and with no preconditioner. The text
        gives V = r²/2 on (−16, 16)², but the energies are those of V = −0.1r² + 0.3(r²/2)² on (−10,
        10)², or on (−12, 12)² for β = 1000, which we use. ProxGD has 1000 steps, as in the
        paper.""",
        _CONDENSATES.write(runs),
    )
