"""Hu, Milzarek, Wen and Yuan: smooth problems by an adaptive regularised Newton method."""

from collections.abc import Iterator

import numpy as np
from jax import Array

import jaxmanifold as jm
from bench import instances
from bench.condensate import harmonic
from bench.reproduce import markdown as md
from bench.reproduce.runs import NESTED_BUDGETS, Job, Run, gaussian, mean, select

_TOL = 1e-6
_METHODS = "GBB", "ARNT", "TrustRegion"
# By (weights, p): the steps of GBB, ARNT, RTR and AdaGBB.
_TABLE_1 = {
    ("none", 5): ("207", "24(14)", "31(8)", "227"),
    ("none", 20): ("293", "13(18)", "12(21)", "352"),
    ("random", 20): ("923", "20(70)", "23(52)", "715"),
}
# By (table, n, p, α): the steps of GBB, ARNT and RTR.
_TABLES_5_TO_7 = {
    (5, 2000, 30, 1000): ("1204", "52(21)", "251(24)"),
    (6, 5000, 10, 1000): ("341", "4(10)", "3(10)"),
    (7, 8000, 30, 1): ("194", "3(28)", "3(28)"),
    (7, 8000, 30, 10): ("299", "3(36)", "3(36)"),
    (7, 8000, 30, 100): ("572", "3(26)", "3(26)"),
}
_OMEGAS = 0.0, 0.25, 0.5
# By (potential, β): the lowest energy printed for each Ω.
_TABLES_9_AND_10 = {
    ("V₁", 500): (8.5118, 8.5106, 8.0197),
    ("V₁", 1000): (11.9718, 11.9266, 11.1054),
    ("V₂", 500): (9.3849, 9.3849, 9.2053),
    ("V₂", 1000): (14.9351, 14.9351, 14.7167),
}
_TABLE_11 = "603", "6(84)", "8(91)"
_MESH, _HALF_WIDTH = 128, 16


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


def completion(seed: int, n: int, rank: int, oversampling: float) -> tuple[jm.Problem, np.ndarray]:
    """The problem, and the matrix that was planted."""
    left, right = gaussian(seed, 2, n, rank)
    planted, count = left @ right.T, round(oversampling * rank * (2 * n - rank))
    rows, cols = np.divmod(np.random.default_rng([seed, 1]).choice(n * n, count, replace=False), n)
    return jm.problems.matrix_completion(rows, cols, planted[rows, cols], (n, n), rank), planted


def _starts(omega: float) -> list[str]:
    return ["paper", "vortex"] if omega else ["paper"]


def _condensates() -> Iterator[Job]:
    nodes = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _MESH, endpoint=False)
    x, y = np.meshgrid(nodes, nodes, indexing="ij")
    starts = {"paper": None, "vortex": (x + 1j * y) * np.exp(-harmonic(x, y))}
    for name, beta in _TABLES_9_AND_10:
        potential = harmonic if name == "V₁" else quartic
        for omega in _OMEGAS:
            for label in _starts(omega):
                problem = jm.problems.bose_einstein(
                    potential, beta, omega, _MESH, _HALF_WIDTH, start=starts[label]
                )
                yield Job("9", str((name, beta, omega, label)), "ARNT", problem, 1e-4)


def jobs() -> Iterator[Job]:
    for weights, p in _TABLE_1:
        c, _ = instances.nearest_correlation(0, 500, p).arguments
        h = correlation_weights(0, 500) if weights == "random" else None
        problem = jm.problems.nearest_correlation(c, p, h, preconditioner=None)
        for method in (*_METHODS, "AdaGBB"):
            yield Job("1", str((weights, p)), method, problem, _TOL)
    for case in _TABLES_5_TO_7:
        problem = jm.problems.nonlinear_eigenproblem(*case[1:], preconditioner=None)
        for method in _METHODS:
            yield Job("5", str(case), method, problem, _TOL, budget=3000)
    yield from _condensates()

    problem, planted = completion(0, 1000, 10, 0.8)

    def error(x: jm.LowRank) -> float:
        return np.linalg.norm(x.dense() - planted) / np.linalg.norm(planted)

    for method in _METHODS:
        yield Job("11", "1000", method, problem, _TOL, score=error)


def _counts(runs: list[Run], methods: tuple[str, ...], printed: tuple[str, ...]) -> list[str]:
    cells = [[run for run in runs if run.method == method] for method in methods]
    ours = [md.steps(cell, nested=cell[0].method in NESTED_BUDGETS) for cell in cells]
    return [*map(md.pair, printed, ours), md.fastest(runs)]


def _energies(runs: list[Run]) -> Iterator[list[object]]:
    for (name, beta), energies in _TABLES_9_AND_10.items():
        cells = []
        for omega, printed in zip(_OMEGAS, energies, strict=True):
            ends = [select(runs, "9", str((name, beta, omega, label))) for label in _starts(omega)]
            ours = ", ".join(f"{mean(end, 'value'):.4f}{md.dagger(end)}" for end in ends)
            cells.append(md.pair(f"{printed:.4f}", ours))
        yield [name, beta, *cells]


def write(runs: list[Run]) -> str:
    with_ada = *_METHODS, "AdaGBB"
    correlations = [
        [*case, *_counts(select(runs, "1", str(case)), with_ada, printed)]
        for case, printed in _TABLE_1.items()
    ]
    eigenproblems = [
        [*case, *_counts(select(runs, "5", str(case)), _METHODS, printed)]
        for case, printed in _TABLES_5_TO_7.items()
    ]
    completions = select(runs, "11")
    error = min(run.score for run in completions)
    return md.blocks(
        "## ARNT",
        """Hu, Milzarek, Wen and Yuan, *Adaptive regularized Newton method for Riemannian
        optimization*. Steps to a gradient norm of 1e-6, with our preconditioners off. The paper's
        RTR is `TrustRegion`. The paper gives both Newton methods a warm start by GBB, and does not
        count it. Our `ARNT` counts it as one step, and ends it at a share of the problem's scale,
        not at 1e-3; `TrustRegion` has none. So where the paper's warm start does most of the work,
        as in Table 7, ours take many more Newton steps.""",
        """**Table 1**: nearest correlation matrix, n = 500. The printed C has 1.5 on its diagonal;
        we use Cᵢⱼ = 0.5 + 0.5·exp(−0.05|i − j|). The random weights are our own draw.""",
        md.table(["Weights", "p", *with_ada, "Fastest here"], correlations),
        """**Tables 5 to 7**: the nonlinear eigenproblem, at the sizes in the captions, which differ
        from those in the text. The paper does not give its start; ours is the lowest eigenvectors
        of the Laplacian.""",
        md.table(["Table", "n", "p", "α", *_METHODS, "Fastest here"], eigenproblems),
        "**Table 8**: see [Kohn-Sham energies](#kohn-sham-energies).",
        f"""**Tables 9 and 10**: condensates. The lowest printed energy, and that of `ARNT` with our
        preconditioner, to 1e-4: from the paper's start, then from one with a vortex. The paper
        refines its mesh from 16² to 256², while we solve on {_MESH}² alone. With rotation there are
        many local minima, and the route decides which one is found; the paper's own solvers
        disagree too. [Performance](performance.md) has Ω = 0.7 with refinement.""",
        md.table(["Potential", "β", *(f"Ω = {omega:g}" for omega in _OMEGAS)], _energies(runs)),
        "**Table 11**: matrix completion, rank 10, with 0.8 samples to a degree of freedom.",
        md.table(
            ["n", *_METHODS, "Fastest here"], [[1000, *_counts(completions, _METHODS, _TABLE_11)]]
        ),
        md.bullets(
            [
                f"""Tables 11 to 13 all have fewer samples than degrees of freedom, so they fit the
                samples and cannot recover the matrix: our least relative error is {error:.2f}.
                [Performance](performance.md) has a recovery from enough samples.""",
                """Not reproducible: Table 2, whose weights the authors had from a colleague and do
                not give.""",
                """Not rerun: Tables 3 and 4, whose gene data are not shipped here; and, for time,
                Tables 12 and 13, the other rows of the tables above, and TRQH
                (`ARNT(subproblem="gbb")`).""",
            ]
        ),
    )
