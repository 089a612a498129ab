"""Huang and Wei: sparse PCA by accelerated proximal gradient steps."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

import jaxmanifold as jm
from bench.instances import standardised
from bench.reproduce import khan
from bench.reproduce import markdown as md
from bench.reproduce.cache import Outcome
from bench.reproduce.claims import Claim
from bench.reproduce.runs import Job, Run, gaussian, grouped, mean, select
from bench.reproduce.tables import Column, Table, jobs_of, lowest
from bench.rivals.gpower import COSTS, Component, GPower
from bench.rivals.soc import SOC

CLAIM = Claim("AManPG", ("AManPG", "AManPG-D"), ("SOC", "ManPG-Ada", "ManPG-Ada-D"))

_P = 4
# GPower's thresholds, as shares of the longest column. They span the sparsities of Tables 1 and 2.
_SHARES = np.linspace(0.15, 0.8, 14) ** 2


def _data(name: str, seed: int) -> np.ndarray:
    return standardised(khan.expression() if name == "Khan" else gaussian(seed, 40, 3000))


def _quality(a: np.ndarray, x: np.ndarray) -> dict[str, float]:
    """The variance is that of the scores once their correlations are removed, over PCA's."""
    p = x.shape[1]
    explained = np.sum(np.diag(np.linalg.qr(a @ x, mode="r")) ** 2)
    return {
        "Sparsity": np.mean(x == 0),
        "Variance": explained / np.linalg.eigvalsh(a @ a.T)[-p:].sum(),
        "‖XᵀX − I‖": np.linalg.norm(x.T @ x - np.eye(p)),
    }


def _sparse_pca(a: np.ndarray, p: int, weight: float) -> Callable[..., Job]:
    # The paper's ‖η‖² < 1e-10·μnp, as a bound on ‖η‖/μ, with 1/μ = 2‖A‖².
    tol = (1e-10 * a.shape[1] * p * 2 * np.linalg.eigvalsh(a @ a.T)[-1]) ** 0.5
    problem = jm.problems.sparse_pca(a, p, float(weight))
    return functools.partial(Job, problem=problem, tol=tol, scores=lambda o: _quality(a, o[0].x))


def _comparisons(seed: int, table: int, data: str, weight: float) -> Iterator[Job]:
    if data == "Khan" and seed:
        return
    job = _sparse_pca(a := _data(data, seed), _P, weight)
    yield job("SOC", solver=SOC(a))
    yield from map(job, ("ManPG-Ada", "ManPG-Ada-D", "AManPG", "AManPG-D", "default"))


def _sizes(seed: int, m: int, n: int, p: int, weight: float) -> Iterator[Job]:
    yield _sparse_pca(standardised(gaussian(seed, m, n)), p, weight)("AManPG-D")


def _power(a: np.ndarray, penalty: str, share: float) -> Job:
    """One solve for each component, on what those before it leave."""
    components, loadings = [Component(a, penalty, share)], []

    def deflated(outcomes: list[Outcome]) -> jm.Problem | None:
        loadings.append(components[-1].loading(outcomes[-1].x))
        if len(loadings) == _P or outcomes[-1].status != "CONVERGED":
            return None
        components.append(components[-1].deflated(loadings[-1]))
        return components[-1].problem

    options = {"sequel": deflated, "scores": lambda _: _quality(a, np.column_stack(loadings))}
    return Job(penalty, components[0].problem, 1e-4, GPower(), **options)


def _powers(seed: int, data: str) -> Iterator[Job]:
    a = _data(data, seed)
    return (_power(a, penalty, share) for penalty in COSTS for share in _SHARES)


def _score(name: str) -> Column:
    return lambda runs: f"{mean(grouped(runs, 'method')['AManPG-D'], name):.2f}"


_SOLUTION = {"F": lowest(1), "Sparsity": _score("Sparsity"), "Variance": _score("Variance")}
_COMPARISONS = Table(
    "amanpg-comparisons",
    ("Table", "Data", "λ"),
    _comparisons,
    (*((1, "Gaussian", w) for w in (2, 2.5, 3)), *((2, "Khan", w) for w in (2, 6, 10))),
    (4, 20),
    _SOLUTION,
)
_SIZES = Table(
    "amanpg-sizes",
    ("m", "n", "p", "λ"),
    _sizes,
    ((40, 3000, 4, 3), (80, 6000, 8, 2)),
    (4, 10),
    _SOLUTION,
)
_POWERS = Table("amanpg-gpower", ("Data",), _powers, (("Gaussian",), ("Khan",)))
TABLES = _COMPARISONS, _SIZES, _POWERS
jobs = jobs_of(*TABLES)


def at_sparsity(runs: list[Run], sparsity: float, name: str) -> float:
    """A score, interpolated between the runs that finished. NaN beyond them."""
    points = sorted((run.scores["Sparsity"], run.scores[name]) for run in runs if run.finished)
    return float(np.interp(sparsity, *zip(*points, strict=True), left=np.nan, right=np.nan))


def _beside_gpower(runs: list[Run]) -> Iterator[list[object]]:
    for case, cell in grouped(select(runs, _COMPARISONS.name, method="AManPG-D"), "case").items():
        (_, data, weight), scores = case.split(", "), cell[0].scores
        cells = [f"{scores['Variance']:.2f}, {scores['‖XᵀX − I‖']:.0e}"]
        for penalty in COSTS:
            sweep = select(runs, _POWERS.name, data, penalty)
            figures = (at_sparsity(sweep, scores["Sparsity"], name) for name in list(scores)[1:])
            cells.append(", ".join(f"{figure:.2f}" for figure in figures))
        yield [data, weight, f"{scores['Sparsity']:.2f}", *cells]


def write(runs: list[Run]) -> str:
    header = ["Data", "λ", "Sparsity", "AManPG-D", *(f"GPower, {penalty}" for penalty in COSTS)]
    return md.blocks(
        "## AManPG",
        """Huang and Wei, *An extension of fast iterative shrinkage-thresholding to Riemannian
        optimization for sparse principal component analysis*. All stop at the stationarity that the
        printed rule implies. Features have unit norm, as the paper's figures show, though its text
        says unit deviation. SOC has β = 2‖A‖₂², since the printed β = 2 diverges.""",
        f"""**Tables 1 and 2**: p = {_P}, on Gaussian data of 40 × 3000 and on genes. **Khan is a
        stand-in** for the methylation data, with a tenth of its features, so only the order of the
        steps compares. Sparsity and adjusted variance are AManPG-D's. `-Ada` is `adaptive=True` and
        `-D` is `weighted=True`. Table 3 cannot be reproduced: its components are given only as a
        picture.""",
        _COMPARISONS.write(runs),
        "**Table 4**: larger sizes.",
        _SIZES.write(runs),
        """**Figures 5 and 6**: adjusted variance and ‖XᵀX − I‖, on the first draw. GPower solves
        another model, so it is interpolated to the same sparsity from a sweep of its threshold.""",
        md.table(header, _beside_gpower(runs)),
    )
