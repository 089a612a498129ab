"""Hu, Milzarek, Wen and Yuan: smooth problems by an adaptive regularised Newton method."""

from collections.abc import Iterator

import numpy as np
from jax import Array

import jaxmanifold as jm
from bench import instances
from bench.condensate import harmonic
from bench.reproduce import khan, molecules
from bench.reproduce import markdown as md
from bench.reproduce.cache import Outcome
from bench.reproduce.claims import Claim
from bench.reproduce.runs import Job, Run, gaussian, select
from bench.reproduce.tables import Table, jobs_of, lowest
from bench.rivals.scf import SCF

CLAIM = Claim("ARNT", ("ARNT",), ("GBB", "AdaGBB", "OptM", "TRQH", "TrustRegion", "SCF"))

_TOL = 1e-6
_MESHES = 16, 32, 64, 128, 256
# Their warm start is a solve of its own, so that they all have the same.
_NEWTON = {
    "TRQH": jm.ARNT(warm_steps=0, subproblem="gbb"),
    "ARNT": jm.ARNT(warm_steps=0),
    "TrustRegion": jm.TrustRegion(),
}


def quartic(x: Array, y: Array) -> Array:
    """The paper's V₂."""
    return -0.1 * (x**2 + y**2) + 0.3 * harmonic(x, y) ** 2


def correlation_weights(seed: int, n: int) -> np.ndarray:
    """Symmetric, in [0.1, 10] but for 200 entries in [0.01, 100]."""
    rng = np.random.default_rng(seed)
    upper = rng.uniform(0.1, 10, (n, n))
    rows, cols = np.sort(rng.choice(n, (2, 100)), axis=0)
    upper[rows, cols] = rng.uniform(0.01, 100, 100)
    return np.triu(upper) + np.triu(upper, 1).T


def completion(seed: int, n: int, rank: int, oversampling: float) -> jm.Problem:
    left, right = gaussian(seed, 2, n, rank)
    count = round(oversampling * rank * (2 * n - rank))
    rows, cols = np.divmod(np.random.default_rng([seed, 1]).choice(n * n, count, replace=False), n)
    values = np.sum(left[rows] * right[cols], axis=1)
    return jm.problems.matrix_completion(rows, cols, values, (n, n), rank)


def _job(method: str, problem: jm.Problem, tol: float = _TOL, **options: object) -> Job:
    if method in _NEWTON:
        options = {"solver": _NEWTON[method], "warm_up": "GBB", **options}
    return Job(method, problem, tol, **options)


def _correlations(seed: int, table: int, data: str, n: int, weights: str, p: int) -> Iterator[Job]:
    formula = data == "formula"
    c = instances.decaying_correlations(n) if formula else khan.correlations(n)
    h = correlation_weights(seed, n) if weights == "random" else None
    problem = jm.problems.nearest_correlation(c, p, h, preconditioner=None)
    for method in ("GBB", "AdaGBB", "ARNT", "TrustRegion"):
        yield _job(method, problem)
    if formula and h is None:
        yield Job("Adagrad", problem, _TOL)


def _eigenproblems(seed: int, table: int, n: int, p: int, alpha: float) -> Iterator[Job]:
    problem = jm.problems.nonlinear_eigenproblem(n, p, alpha, preconditioner=None)
    return (_job(method, problem) for method in ("GBB", "ARNT", "TrustRegion"))


def _molecules(seed: int, name: str) -> Iterator[Job]:
    problem = molecules.kohn_sham(name)
    yield Job("SCF", problem, _TOL, SCF(*problem.args))
    yield Job("OptM", problem, _TOL)
    yield from (_job(method, problem, warm_up="OptM") for method in _NEWTON)
    yield Job("default", molecules.kohn_sham(name, "auto"), _TOL)


def _condensates(seed: int, table: int, name: str, beta: float, omega: float) -> Iterator[Job]:
    def refined(coarser: list[Outcome]) -> jm.Problem | None:
        if len(coarser) == len(_MESHES):
            return None
        potential, n = harmonic if name == "V₁" else quartic, _MESHES[len(coarser)]
        options = {"start": coarser[-1].x if coarser else None, "preconditioner": None}
        return jm.problems.bose_einstein(potential, beta, omega, n, 16, **options)

    return (_job(method, refined([]), 1e-4, sequel=refined) for method in ("GBB", *_NEWTON))


def _completions(seed: int, table: int, n: int, rank: int, oversampling: float) -> Iterator[Job]:
    problem = completion(seed, n, rank, oversampling)
    yield _job("GBB", problem)
    yield _job("ARNT", problem, solver=jm.ARNT(warm_steps=0, penalty="hessian"))
    yield _job("TrustRegion", problem)


_CORRELATIONS = Table(
    "arnt-correlations",
    ("Table", "Data", "n", "Weights", "p"),
    _correlations,
    (
        (1, "formula", 500, "none", 20),
        (3, "Khan", 587, "random", 10),
        (4, "Khan", 1255, "none", 10),
    ),
)
_EIGENPROBLEMS = Table(
    "arnt-eigenproblems",
    ("Table", "n", "p", "α"),
    _eigenproblems,
    ((5, 2000, 30, 1000), (6, 5000, 10, 1000), (7, 8000, 30, 10)),
)
_MOLECULES = Table(
    "arnt-molecules",
    ("System",),
    _molecules,
    (("H2O",), ("CO2",), ("C2H6",), ("HNCO",)),
    columns={"Energy, Ha": lowest(7)},
)
_CONDENSATES = Table(
    "arnt-condensates",
    ("Table", "V", "β", "Ω"),
    _condensates,
    ((9, "V₁", 500, 0), (9, "V₁", 500, 0.5), (9, "V₁", 1000, 0.25), (10, "V₂", 500, 0.5)),
    columns={"F": lowest(4)},
)
_COMPLETIONS = Table(
    "arnt-completions",
    ("Table", "n", "k", "Samples to a degree of freedom"),
    _completions,
    ((11, 1000, 10, 0.8), (12, 4000, 20, 0.95), (13, 8000, 10, 0.1)),
)
TABLES = _CORRELATIONS, _EIGENPROBLEMS, _MOLECULES, _CONDENSATES, _COMPLETIONS
jobs = jobs_of(*TABLES)


def write(runs: list[Run]) -> str:
    gap = molecules.gap_to_eminus(select(runs, _MOLECULES.name))
    return md.blocks(
        "## ARNT",
        """Hu, Milzarek, Wen and Yuan, *Adaptive regularized Newton method for Riemannian
        optimization*. The gradient norm is 1e-6, and our preconditioners are off. Its RTR is
        `TrustRegion`, and TRQH is `ARNT(subproblem="gbb")`. As in the paper, gradient steps first
        take the Newton methods to 1e-3, which counts in their seconds but not in their steps.""",
        f"""**Tables 1, 3 and 4**: nearest correlation matrix. The formula is Cᵢⱼ = 0.5 +
        0.5·exp(−0.05|i − j|); the printed one has 1.5 on its diagonal. **Khan is a stand-in** for
        the paper's gene sets: the n genes that vary most in {khan.CREDIT}. The random weights are
        our own draw. Adagrad is (2.6), `AdaGBB(step=0.01)`. Table 2 cannot be reproduced: its
        weights came from a colleague of the authors, and are not given.""",
        _CORRELATIONS.write(runs),
        """**Tables 5 to 7**: the nonlinear eigenproblem, at the sizes in the captions. The paper
        gives no start; ours is the lowest eigenvectors of the Laplacian.""",
        _EIGENPROBLEMS.write(runs),
        f"""**Table 8**: Kohn-Sham. The paper names KSSOLV's systems, and gives no geometry, cell,
        cutoff or pseudopotential. So **its energies cannot be reproduced**, and we take the
        molecules whose name fixes their shape, from `bench/molecules.py`. Every finished run is
        within {gap:.0e} Ha of `eminus`, an independent code. Only the default and SCF's eigensolver
        have a preconditioner.""",
        _MOLECULES.write(runs),
        f"""**Tables 9 and 10**: condensates, to 1e-4. Each method refines its own solution from
        {_MESHES[0]}² to {_MESHES[-1]}², and our steps and seconds are sums over the meshes. With
        rotation the route decides which local minimum is found; the paper's solvers disagree
        too.""",
        _CONDENSATES.write(runs),
        """**Tables 11 to 13**: matrix completion, with the paper's penalty,
        `ARNT(penalty="hessian")`. With fewer samples than degrees of freedom, these fit the samples
        but cannot recover the matrix. [Performance](performance.md) has a recovery.""",
        _COMPLETIONS.write(runs),
    )
