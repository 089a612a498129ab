"""Xiao, Liu and Yuan: penalty-free infeasible steps."""

from collections.abc import Iterator

import numpy as np

import jaxmanifold as jm
from bench.reproduce import markdown as md
from bench.reproduce import molecules
from bench.reproduce.claims import Claim
from bench.reproduce.runs import Job, Run, gaussian, select
from bench.reproduce.tables import Table, jobs_of, lowest
from bench.rivals.penalties import PCAL, PenCF, PenCPG

_PRINTED = "SLPG as printed"
_RIVALS = "ManPG-Ada", "AManPG", "PenCPG", "ManOptQR", "OptM", "PCAL", "PenCF"
CLAIM = Claim("SLPG", (_PRINTED,), _RIVALS, "SLPG")

# The paper's objective is half of ours, so its γ and its tolerance are doubled.
_TOL = 2e-4
_KOHN_SHAM_TOL, _KOHN_SHAM_BUDGET = 1e-7, 1000
_PENALTIES = 0.01, 0.1, 1.0, 10.0


def samples(seed: int) -> np.ndarray:
    a = gaussian(seed, 200, 1000)
    return a / np.linalg.norm(a, 2)


def _as_printed(multiplier: str) -> jm.Solver:
    return jm.SLPG(line_search=False, step_rule="short", multiplier=multiplier)


def _entries(seed: int, gamma: float) -> Iterator[Job]:
    problem = jm.problems.sparse_pca(samples(seed), 4, 2 * gamma)
    yield Job(_PRINTED, problem, _TOL, _as_printed("fixed_point"))
    yield from (Job(name, problem, _TOL) for name in ("SLPG", "SLPG+SSN", "AManPG", "ManPG-Ada"))


def _rows(seed: int, gamma: float) -> Iterator[Job]:
    problem = jm.problems.row_sparse_pca(samples(seed), 4, 2 * gamma)
    yield Job(_PRINTED, problem, _TOL, _as_printed("explicit"))
    yield from (Job(name, problem, _TOL) for name in ("SLPG", "PenCPG", "ManPG-Ada", "default"))


def _molecule(method: str, name: str, solver: jm.Solver | None = None) -> Job:
    problem = molecules.kohn_sham(name, "auto" if method == "default" else None)
    return Job(method, problem, _KOHN_SHAM_TOL, solver, _KOHN_SHAM_BUDGET)


def _molecules(seed: int, name: str) -> Iterator[Job]:
    yield from (_molecule(method, name) for method in ("ManOptQR", "OptM", "PCAL", "PenCF"))
    yield _molecule(_PRINTED, name, _as_printed("explicit"))
    yield from (_molecule(method, name) for method in ("SLPG", "default"))


def _penalties(seed: int, method: str) -> Iterator[Job]:
    for penalty in _PENALTIES:
        label = f"β = {penalty:g}"
        if method == "PenCPG":
            problem = jm.problems.row_sparse_pca(samples(seed), 4, 2 * 0.02)
            yield Job(label, problem, _TOL, PenCPG(penalty=penalty))
        else:
            yield _molecule(label, "Si8", (PCAL if method == "PCAL" else PenCF)(penalty=penalty))


_ENTRIES = Table("slpg-entries", ("γ",), _entries, ((0.01,), (0.02,)), (5, 5), {"2F": lowest(5)})
_ROWS = Table("slpg-rows", ("γ",), _rows, ((0.02,), (0.04,)), (5, 5), {"2F": lowest(5)})
_MOLECULES = Table(
    "slpg-molecules",
    ("System",),
    _molecules,
    (("Si8",),),
    columns={"Energy, Ha": lowest(7)},
)
_SENSITIVITY = Table(
    "slpg-penalties", ("Method",), _penalties, (("PenCPG",), ("PCAL",), ("PenCF",))
)
TABLES = _ENTRIES, _ROWS, _MOLECULES, _SENSITIVITY
jobs = jobs_of(*TABLES)


def write(runs: list[Run]) -> str:
    gap = molecules.gap_to_eminus(select(runs, _MOLECULES.name))
    return md.blocks(
        "## SLPG",
        """Xiao, Liu and Yuan, *A penalty-free infeasible approach for a class of nonsmooth
        optimization problems over the Stiefel manifold*. "As printed" is
        `SLPG(line_search=False, step_rule="short")`, and SLPG+SSN is `multiplier="newton"`.""",
        """**Figures 4 and 7**: PCA with ℓ₁. These results are plots, with no figure to print. We
        use the paper's data (200 samples, n = 1000) and tolerance (1e-4), with p = 4 and our own
        γ.""",
        _ENTRIES.write(runs),
        "**Figure 5**: the same with ℓ₂,₁.",
        _ROWS.write(runs),
        f"""**Table 1**: Kohn-Sham, to 1e-7, on our own systems as [for ARNT](#arnt). Every finished
        run is within {gap:.0e} Ha of `eminus`. ManOptQR is `GBB` on the QR retraction.""",
        _MOLECULES.write(runs),
        """**Figures 6 and 8**: the rivals' penalty β, as a multiple of ‖∇f‖ at the start. PenCPG
        has the first draw at γ = 0.02, and the others Si₈. The tables above have β = 0.1.""",
        _SENSITIVITY.write(runs),
    )
