"""What the Kohn-Sham tables of two papers share."""

import functools

import jaxmanifold as jm
from bench.molecules import BENZENE, SYSTEMS
from bench.reproduce.runs import Run

_SYSTEMS = {**SYSTEMS, "C6H6": BENZENE}


@functools.cache
def kohn_sham(name: str, preconditioner: str | None = None) -> jm.Problem:
    return jm.problems.kohn_sham(*_SYSTEMS[name].arguments, preconditioner=preconditioner)


def gap_to_eminus(runs: list[Run]) -> float:
    """The largest among the runs that finished, in hartree."""
    known = (run for run in runs if run.finished and run.case in SYSTEMS)
    return max(abs(run.value - SYSTEMS[run.case].energy) for run in known)
