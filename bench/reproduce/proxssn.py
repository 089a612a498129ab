"""Hu, Deng, Wu and Li: problems on spheres by a projected semismooth Newton method."""

from collections.abc import Iterator

import numpy as np

import jaxmanifold as jm
from bench.reproduce import markdown as md
from bench.reproduce.arnt import quartic
from bench.reproduce.runs import Job, Run, gaussian, mean, select

_TOL = 1e-6
_DRAWS = 4
# By table: the problem, its printed F, and the printed seconds of each method.
_TABLES_1_TO_3 = {
    "1": (
        "oblique sparse PCA, n = 500, p = 10",
        1.28380,
        {"ProxSSN": 1.58, "ProxGD": 13.59, "AManPG": 1.99},
    ),
    "2": (
        "simplex regression, m = 20, n = 3000",
        0.03438,
        {"ProxSSN": 0.04, "ProxGD": 2.92, "AManPG": 0.07},
    ),
    "3": ("nonnegative PCA, n = 500, p = 10", 1.16687, {"ProxSSN": 0.35, "ProxGD": 2.46}),
}
_OMEGAS = 0.0, 0.1, 0.25
# By β: ProxSSN's energy for each Ω, from the start "a".
_TABLE_4 = {
    500: (9.38492745, 9.38492744, 9.38492744),
    600: (10.60175601, 10.60175601, 10.60175601),
    700: (11.75508441, 11.75508441, 11.75508441),
    800: (12.85654802, 12.85654802, 12.85654801),
    900: (13.91448057, 13.91448057, 13.91448056),
    1000: (14.93511997, 14.93511995, 14.93511986),
}
_CONDENSATE_METHODS = "ProxSSN", "ProxGD", "ARNT"


def samples(seed: int, m: int, n: int) -> np.ndarray:
    """Gaussian, with centred columns and a spectral norm of 1."""
    a = gaussian(seed, m, n)
    a -= a.mean(axis=0)
    return a / np.linalg.norm(a, 2)


def regression(seed: int, m: int, n: int) -> jm.Problem:
    data = gaussian(seed, m, n + 1)
    a, b = data[:, :-1], data[:, -1]
    return jm.problems.simplex_regression(a, b / np.linalg.norm(b), 0.01)


def jobs() -> Iterator[Job]:
    for seed in range(_DRAWS):
        problems = {
            "1": jm.problems.oblique_sparse_pca(samples(seed, 100, 500), 10, 0.01),
            "2": regression(seed, 20, 3000),
            "3": jm.problems.nonnegative_pca(samples(seed, 100, 500), 10),
        }
        for table, (name, _, seconds) in _TABLES_1_TO_3.items():
            for method in seconds:
                yield Job(table, name, method, problems[table], _TOL)
    for beta in _TABLE_4:
        for omega in _OMEGAS:
            problem = jm.problems.bose_einstein(quartic, beta, omega, 64, 12 if beta > 900 else 10)
            for method in _CONDENSATE_METHODS:
                yield Job("4", str((beta, omega)), method, problem, _TOL, budget=1000)


def _spheres(runs: list[Run]) -> Iterator[list[object]]:
    for table, (name, value, times) in _TABLES_1_TO_3.items():
        values = [run.value for run in select(runs, table, method="ProxSSN")]
        cells = [
            md.pair(times[method], md.seconds(select(runs, table, method=method)))
            if method in times
            else ""
            for method in ("ProxSSN", "ProxGD", "AManPG")
        ]
        span = md.pair(f"{value:.4f}", f"{min(values):.4f} to {max(values):.4f}")
        yield [table, name, span, *cells, md.fastest(select(runs, table))]


def write(runs: list[Run]) -> str:
    rows, gaps = [], []
    for beta, energies in _TABLE_4.items():
        rows.append([beta])
        for omega, printed in zip(_OMEGAS, energies, strict=True):
            cell = select(runs, "4", str((beta, omega)), "ProxSSN")
            rows[-1].append(md.pair(f"{printed:.8f}", f"{cell[0].value:.8f}{md.dagger(cell)}"))
            gaps.append(abs(cell[0].value - printed))
    work = []
    for method in _CONDENSATE_METHODS:
        column = select(runs, "4", method=method)
        solved = sum(run.finished for run in column)
        work.append(f"{method} solves {solved} in a mean of {md.figure(mean(column, 'seconds'))} s")
    return md.blocks(
        "## ProxSSN",
        """Hu, Deng, Wu and Li, *A projected semismooth Newton method for a class of nonconvex
        composite programs with strong prox-regularity*.""",
        f"""**Tables 1 to 3**: ProxSSN's objective, and each method's seconds. The paper prints one
        random instance; we give the range of F and the mean time over {_DRAWS}. It runs MATLAB on
        another machine, and stops each method by a different rule, while we hold all to a
        stationarity of 1e-6. Only the order within a row can be compared.""",
        md.table(
            ["Table", "Problem", "F", "ProxSSN", "ProxGD", "AManPG", "Fastest here"], _spheres(runs)
        ),
        """**Table 4**: ProxSSN's energies of condensates on 64², from the start "a". The text gives
        V = r²/2 on (−16, 16)², whose energy at β = 500 is 8.5118. The table fits another set-up,
        which we use: V = −0.1r² + 0.3(r²/2)² on (−10, 10)², or on (−12, 12)² for β = 1000.""",
        md.table(["β", *(f"Ω = {omega:g}" for omega in _OMEGAS)], rows),
        md.bullets(
            [
                f"""The largest difference is {max(gaps):.1e}. Of these {len(gaps)} problems,
                {md.listed(work)}. ProxSSN and ARNT use our preconditioner; ProxGD has 1000 steps,
                as in the paper, where it solves none.""",
                """Not reproducible: Table 2, since the paper does not define b. Ours is a Gaussian
                unit vector, with a Gaussian A. Table 3 does not give the number of samples; we take
                100, as in Table 1.""",
                """Not rerun: the other sizes and the start "b", for time; and ARPG, which the
                library lacks.""",
            ]
        ),
    )
