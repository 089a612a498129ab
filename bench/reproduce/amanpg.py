"""Huang and Wei: sparse PCA by accelerated proximal gradient steps."""

import functools
from collections.abc import Iterator

import numpy as np

import jaxmanifold as jm
from bench.instances import standardised
from bench.reproduce import markdown as md
from bench.reproduce.runs import Job, Run, gaussian, mean, select

_METHODS = "ManPG-Ada", "ManPG-Ada-D", "AManPG", "AManPG-D"
# By λ: each method's steps, then AManPG's F, sparsity and adjusted variance.
_TABLE_1 = {
    2.0: ((359, 335, 128, 118), -70.2, 0.52, 0.84),
    2.5: ((358, 327, 130, 115), -14.4, 0.66, 0.72),
    3.0: ((389, 310, 166, 134), 28.0, 0.83, 0.47),
}
# By (m, n, p, λ): AManPG-D's steps, F, sparsity and adjusted variance.
_TABLE_4 = {
    (40, 3000, 4, 3.0): (121, 24.6, 0.85, 0.43),
    (40, 6000, 4, 3.0): (123, -78.3, 0.57, 0.80),
    (80, 6000, 8, 2.0): (189, 27.0, 0.78, 0.58),
    (160, 12000, 8, 1.5): (175, 43.8, 0.84, 0.47),
}


def _adjusted_variance(a: np.ndarray, most: float, x: np.ndarray) -> float:
    """The variance of the scores once their correlations are removed, as a share of PCA's."""
    return np.sum(np.diag(np.linalg.qr(a @ np.asarray(x), mode="r")) ** 2) / most


def _draw(table: str, case: tuple, seed: int, methods: tuple[str, ...]) -> Iterator[Job]:
    m, n, p, weight = case
    a = standardised(gaussian(seed, m, n))
    variances = np.linalg.eigvalsh(a @ a.T)
    # The paper's ‖η‖² < 1e-10·μnp, as a bound on ‖η‖/μ, with 1/μ = 2‖A‖².
    tol = (1e-10 * n * p * 2 * variances[-1]) ** 0.5
    score = functools.partial(_adjusted_variance, a, variances[-p:].sum())
    problem = jm.problems.sparse_pca(a, p, weight)
    for method in methods:
        yield Job(table, str(case), method, problem, tol, score=score)


def jobs() -> Iterator[Job]:
    for weight in _TABLE_1:
        for seed in range(20):
            yield from _draw("1", (40, 3000, 4, weight), seed, _METHODS)
    for case in _TABLE_4:
        for seed in range(5):
            yield from _draw("4", case, seed, ("AManPG-D",))


def _solution(printed: list[float], runs: list[Run]) -> list[str]:
    value, sparsity, variance = printed
    spread = np.std([run.value for run in runs], ddof=1)
    return [
        md.pair(f"{value:.1f}", f"{mean(runs, 'value'):.1f} ± {spread:.1f}"),
        md.pair(f"{sparsity:.2f}", f"{mean(runs, 'sparsity'):.2f}"),
        md.pair(f"{variance:.2f}", f"{mean(runs, 'score'):.2f}"),
    ]


def write(runs: list[Run]) -> str:
    figures = "F", "Sparsity", "Adjusted variance"
    first, fourth = [], []
    for weight, (counts, *printed) in _TABLE_1.items():
        cells = [select(runs, "1", str((40, 3000, 4, weight)), method) for method in _METHODS]
        steps = map(md.pair, counts, map(md.steps, cells))
        first.append([weight, *steps, *_solution(printed, cells[_METHODS.index("AManPG")])])
    for case, (count, *printed) in _TABLE_4.items():
        cell = select(runs, "4", str(case))
        fourth.append([str(case)[1:-1], md.pair(count, md.steps(cell)), *_solution(printed, cell)])
    return md.blocks(
        "## AManPG",
        """Huang and Wei, *An extension of fast iterative shrinkage-thresholding to Riemannian
        optimization for sparse principal component analysis*. The data are Gaussian, so only means
        can agree; ± is the standard deviation between our draws.""",
        """**Table 1**: (m, n, p) = (40, 3000, 4), 20 draws. Steps of each method, then AManPG's
        solution. `-Ada` is `adaptive=True` and `-D` is `weighted=True`.""",
        md.table(["λ", *_METHODS, *figures], first),
        f"In time, the fastest of the four here is {md.fastest(select(runs, '1'))}.",
        "**Table 4**: AManPG-D, on 5 draws where the paper has 10.",
        md.table(["m, n, p, λ", "Steps", *figures], fourth),
        md.bullets(
            [
                """The paper scales each feature to a standard deviation of one, but its figures
                are those of features of unit norm, which we use.""",
                """We stop at the stationarity that the printed rule implies, about 0.015 in Table
                1. That means ‖η‖ < 8e-5, while the table shows 4e-4 to 7e-4: its runs appear to
                have stopped earlier than its rule says, which would explain their fewer steps.""",
                """Not reproducible: Table 3, whose components are given only as a picture.""",
                """Not rerun: Table 2, whose methylation data are not shipped here; the other
                sizes of Table 4, for time; and SOC and GPower, which the library lacks.""",
            ]
        ),
    )
