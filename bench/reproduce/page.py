"""The page as a whole."""

import os
import platform
from pathlib import Path

import jax

from bench.reproduce import amanpg, arnt, arpqn, profile, proxssn, slpg
from bench.reproduce import markdown as md
from bench.reproduce.dolan_more import draw
from bench.reproduce.runs import Run

SECTIONS = {
    "arnt": arnt,
    "amanpg": amanpg,
    "arpqn": arpqn,
    "proxssn": proxssn,
    "slpg": slpg,
    "profile": profile,
}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    plural = "" if cores == 1 else "s"
    return f"{cores} core{plural} of {next(names, platform.machine())} with jax {jax.__version__}"


def _preface(records: dict[str, dict]) -> str:
    machines = md.listed(sorted({record["machine"] for record in records.values()}))
    minutes = sum(record["seconds"] for record in records.values()) / 60
    return md.blocks(
        "# Reproducing the papers",
        f"""`make reproduce` writes this page, so edit `bench/reproduce/` instead. It took
        {minutes:.0f} minutes of CPU time on {machines}, in float64.
        `python -m bench.reproduce --only arnt` reruns one section.""",
        """A cell reads printed / **ours**. Seconds are CPU time (`time.process_time`), without
        compiling. † marks a cell with a run that did not reach its tolerance, and 12(30) is 12
        steps with a mean of 30 inner iterations. ≈ joins methods within 10% of the best time. For
        times against other libraries, see [Performance](performance.md).""",
    )


def publish(records: dict[str, dict], docs: Path) -> Path:
    """Writes the page and its picture from each section's record."""
    runs = {name: [Run(**run) for run in records[name]["runs"]] for name in SECTIONS}
    sections = [module.write(runs[name]) for name, module in SECTIONS.items()]
    draw(profile.by_class(runs["profile"]), docs / "images" / "profile.png")
    path = docs / "reproduction.md"
    path.write_text("\n\n".join([_preface(records), *sections]) + "\n", encoding="utf-8")
    return path
