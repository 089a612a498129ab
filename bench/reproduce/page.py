"""The page as a whole."""

from pathlib import Path

from bench.reproduce import amanpg, arnt, arpqn, profile, proxssn, slpg
from bench.reproduce import markdown as md
from bench.reproduce.cache import machine
from bench.reproduce.claims import beside_default
from bench.reproduce.dolan_more import draw
from bench.reproduce.runs import Run

PAPERS = {"arnt": arnt, "amanpg": amanpg, "arpqn": arpqn, "proxssn": proxssn, "slpg": slpg}
SECTIONS = {**PAPERS, "profile": profile}
_RIVALS = "SOC", "RPG", "ARPG", "PCAL", "PenCF", "PenCPG", "SCF"


def _preface(runs: dict[str, list[Run]], seconds: float) -> str:
    header = ["Paper", "Claim: faster than", "Does it hold at equal accuracy?", "With our changes"]
    return md.blocks(
        "# Reproducing the papers",
        md.table(header, (paper.CLAIM.row(runs[name]) for name, paper in PAPERS.items())),
        """A row of the tables below counts if the paper's method is the fastest there, or within
        10% of it. Yes is two thirds of the rows, and partly is one third. Time is the geometric
        mean of its seconds over the best rival's, where both finish. The last column is for the
        library's default options, where [they differ](papers.md) from the printed method.""",
        f"""`make reproduce` writes this page, so edit `bench/reproduce/` instead. Compiling and
        solving took {seconds / 60:.0f} minutes of CPU time on {machine()}, in float64. A line below
        a table says if only some of its rows or draws were run; `python -m bench.reproduce --full`
        runs them all. Solves are kept in `build/reproduce`, so an interrupted run goes on, and an
        edit reruns only the solves that it changes.""",
        """A cell reads printed / **ours**: steps, then CPU seconds without compiling. 12(30) is 12
        steps with a mean of 30 inner iterations, and † marks a run that did not reach its
        tolerance. F is the lowest among the methods. "Fastest" leaves out the default, and ≈ joins
        methods within 10%. For times against other libraries, see
        [Performance](performance.md).""",
    )


def _rivals(runs: dict[str, list[Run]]) -> str:
    return md.blocks(
        "## The rivals beside the default",
        """The methods that only the papers' comparisons use are in `bench/rivals/`. They run under
        `jm.solve`, so they are compiled and judged like the library's own. Over the rows above:""",
        beside_default([run for name in PAPERS for run in runs[name]], _RIVALS),
    )


def publish(runs: dict[str, list[Run]], seconds: float, docs: Path) -> Path:
    """Writes the page and its picture from each section's runs, which took these `seconds`."""
    papers = [paper.write(runs[name]) for name, paper in PAPERS.items()]
    parts = [_preface(runs, seconds), *papers, _rivals(runs), profile.write(runs["profile"])]
    draw(profile.by_class(runs["profile"]), docs / "images" / "profile.png")
    path = docs / "reproduction.md"
    path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return path
