"""Xiao, Liu and Yuan: penalty-free infeasible steps. Also both papers' Kohn-Sham tables."""

from collections.abc import Iterator

import numpy as np

import jaxmanifold as jm
from bench.molecules import SYSTEMS
from bench.reproduce import markdown as md
from bench.reproduce.runs import NESTED_BUDGETS, Job, Run, gaussian, mean, select, with_retraction

_DRAWS = 5
# By figure: the builder, the paper's γ, and the methods.
_FIGURES = {
    "4 and 7, ℓ₁": (jm.problems.sparse_pca, 0.01, ("SLPG", "SLPG+SSN", "AManPG", "ManPG-Ada")),
    "5, ℓ₂,₁": (jm.problems.row_sparse_pca, 0.02, ("SLPG", "ManPG-Ada")),
}
_METHODS = "ARNT", "GBB", "OptM", "TrustRegion", "SLPG"
# By system: the tolerance, and the printed steps of the molecule of that name.
_KOHN_SHAM = {
    "CH4": (1e-6, {}),
    "H2O": (1e-6, {"ARNT": "3(11)", "OptM": "58", "TrustRegion": "3(11)"}),
    "Si8": (1e-7, {"OptM": "182", "SLPG": "72"}),
}


def samples(seed: int) -> np.ndarray:
    a = gaussian(seed, 200, 1000)
    return a / np.linalg.norm(a, 2)


def jobs() -> Iterator[Job]:
    for name, (build, gamma, methods) in _FIGURES.items():
        for seed in range(_DRAWS):
            # The paper's objective is half of ours, so its γ and its tolerance are doubled.
            problem = build(samples(seed), 4, 2 * gamma)
            for method in methods:
                yield Job("figures", name, method, problem, 2e-4)
    for name, (tol, _) in _KOHN_SHAM.items():
        arguments = SYSTEMS[name].arguments
        plain = jm.problems.kohn_sham(*arguments, preconditioner=None)
        for method in _METHODS:
            if method == "OptM":
                yield Job("1", name, method, with_retraction(plain, "cayley"), tol, jm.GBB(), 1000)
            else:
                yield Job("1", name, method, plain, tol, budget=1000)
        yield Job("1", name, "default", jm.problems.kohn_sham(*arguments), tol, budget=1000)


def _figures(runs: list[Run]) -> Iterator[list[object]]:
    for name, (_, gamma, methods) in _FIGURES.items():
        heading = [name, gamma]
        for method in methods:
            cell = select(runs, "figures", name, method)
            value = f"{mean(cell, 'value') / 2:.5f}"
            yield [*heading, method, md.steps(cell), value, md.seconds(cell)]
            heading = ["", ""]


def _molecules(runs: list[Run]) -> Iterator[list[object]]:
    for name, (_, printed) in _KOHN_SHAM.items():
        cells = []
        for method in (*_METHODS, "default"):
            cell = select(runs, "1", name, method)
            count = md.steps(cell, nested=method in NESTED_BUDGETS)
            count = md.pair(printed[method], count) if method in printed else f"**{count}**"
            cells.append(f"{count}, {md.figure(cell[0].seconds)} s")
        yield [name, f"{SYSTEMS[name].energy:.7f}", *cells]


def write(runs: list[Run]) -> str:
    sparse = [
        f"{md.fastest(select(runs, 'figures', name))} with {name.split()[-1]}" for name in _FIGURES
    ]
    plain = [run for run in select(runs, "1") if run.method in _METHODS]
    quantum = [f"{md.fastest(select(plain, '1', name))} on {name}" for name in _KOHN_SHAM]
    gap = max(abs(run.value - SYSTEMS[run.case].energy) for run in select(runs, "1"))
    return md.blocks(
        "## SLPG",
        f"""Xiao, Liu and Yuan, *A penalty-free infeasible approach for a class of nonsmooth
        optimization problems over the Stiefel manifold*. Its only table is of Kohn-Sham energies,
        below. Its results on sparse PCA are plots, with no printed figure to reproduce. They show
        all methods at the same objective, and SLPG ahead of ManPG-Ada and AManPG in steps and in
        time. We use its data (200 samples, n = 1000) and tolerance (1e-4), with p = 4 and our own
        γ, over {_DRAWS} draws. SLPG+SSN is `multiplier="newton"`.""",
        md.table(["Figures", "γ", "Method", "Steps", "F", "Seconds"], _figures(runs)),
        f"""The fastest here is {md.listed(sparse)}. `SLPG` takes the long Barzilai-Borwein step by
        default; the printed one is `step_rule="short"`. PenCPG, PenCF and PCAL are not rerun, as
        the library lacks them.""",
        "## Kohn-Sham energies",
        """Table 8 of the ARNT paper and Table 1 of the SLPG paper use KSSOLV's molecules, with
        other pseudopotentials, and give no cells or cutoffs. **Their energies cannot be reproduced
        and are not comparable with ours**: they print −16.441 for H₂O and −31.3 for Si₈. We compare
        the same methods on the systems of `bench/molecules.py`, to the papers' gradient norms:
        1e-6, and 1e-7 for Si₈. The printed steps are for their molecule of the same name. OptM is
        `GBB` on the Cayley retraction. Only the default, in the last column, has a
        preconditioner.""",
        md.table(["System", "Energy, Ha", *_METHODS, "default"], _molecules(runs)),
        f"""The energies are those of `eminus`, an independent code; every run ends within {gap:.0e}
        Ha of them. Without a preconditioner the fastest is {md.listed(quantum)}. SCF and the
        papers' larger molecules are not rerun.""",
    )
