"""Timed solves that are made only once.

A solve is stored under its compiled program's text, its numbers and the machine. So an edit to the
library reruns just the solves whose programs it changes.
"""

import dataclasses
import functools
import hashlib
import inspect
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import joblib
import numpy as np

import jaxmanifold as jm
from bench import ROOT

# Shorter solves are repeated, and the best time is kept.
_BRIEF_SECONDS, _REPEATS = 0.05, 3
# A process that keeps every program runs out of memory maps.
_PROGRAMS_KEPT = 32


@dataclasses.dataclass(frozen=True)
class Outcome:
    x: Any
    status: str
    value: float
    stationarity: float
    steps: int
    evaluations: int
    inner_iterations: int
    seconds: float
    spent: float  # with the repeats, and the compiling if this solve was the first to need it


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    plural = "" if cores == 1 else "s"
    return f"{cores} core{plural} of {next(names, platform.machine())} with jax {jax.__version__}"


class _Program:
    """`jm.solve` for arguments of one structure. It is traced and compiled when first needed."""

    def __init__(self, arguments: tuple, stop: Callable[..., Any] | None) -> None:
        def solve(problem: jm.Problem, solver: jm.Solver | None, tol: float, budget: int) -> tuple:
            end = jm.solve(problem, None, solver, tol=tol, max_steps=budget, stop=stop)
            work = end.steps, end.stats.evaluations, end.stats.inner_iterations
            return end.x, end.status, end.value, end.stationarity, *work

        self._lower = functools.partial(jax.jit(solve).lower, *arguments)
        self.lowering_seconds = 0.0

    @functools.cached_property
    def lowered(self) -> Any:
        began = time.process_time()
        lowered = self._lower()
        self.lowering_seconds = time.process_time() - began
        return lowered

    @functools.cached_property
    def compiled(self) -> Any:
        return self.lowered.compile()


def _digest(sources: str, structure: str, program: _Program) -> str:
    return hashlib.sha256(program.lowered.as_text().encode()).hexdigest()


def _measured(key: str, program: _Program, arguments: tuple) -> Outcome:
    def timed(arguments: tuple) -> tuple[tuple, float]:
        arguments, compiled = jax.block_until_ready(jax.device_put(arguments)), program.compiled
        began = time.process_time()
        return jax.block_until_ready(compiled(*arguments)), time.process_time() - began

    began = time.process_time() - program.lowering_seconds
    timed((*arguments[:-1], 0))  # A program's first call is slow, even with no steps.
    program.lowering_seconds = 0.0
    ends, seconds = timed(arguments)
    if seconds < _BRIEF_SECONDS:
        seconds = min(seconds, *(timed(arguments)[1] for _ in range(_REPEATS - 1)))
    x, status, *figures = jax.device_get(ends)
    figures = (figure.item() for figure in figures)
    return Outcome(x, jm.Status(int(status)).name, *figures, seconds, time.process_time() - began)


class Cache:
    def __init__(self, folder: Path) -> None:
        memory = joblib.Memory(folder, verbose=0)
        # Tracing takes seconds, so a program's digest is kept while no source file changes.
        self._digest = memory.cache(_digest, ignore=["program"])
        self._measured = memory.cache(_measured, ignore=["program", "arguments"])
        self._programs: dict[str, _Program] = {}
        self._machine = machine()
        self._spent: dict[str, float] = {}
        files = [*ROOT.glob("jaxmanifold/**/*.py"), *ROOT.glob("bench/rivals/*.py"), Path(__file__)]
        self._sources = joblib.hash([jax.__version__, *map(Path.read_bytes, sorted(files))])

    def solve(
        self,
        problem: jm.Problem,
        solver: jm.Solver | None,
        tol: float,
        budget: int,
        stop: Callable[..., Any] | None = None,
    ) -> Outcome:
        arguments = problem, solver, float(tol), budget
        leaves, tree = jax.tree.flatten(arguments)
        types = re.sub(r" at 0x\w+", "", f"{tree} {[jax.typeof(leaf) for leaf in leaves]}")
        # That only names the functions, and these may come from outside the sources.
        codes = [inspect.getsource(function) for function in (problem.cost, stop) if function]
        structure = joblib.hash((types, codes))
        program = self._programs.pop(structure, None) or _Program(arguments, stop)
        self._programs = dict([*self._programs.items(), (structure, program)][-_PROGRAMS_KEPT:])
        digest = self._digest(self._sources, structure, program)
        key = joblib.hash((digest, [np.asarray(leaf) for leaf in leaves], self._machine))
        outcome = self._measured(key, program, arguments)
        self._spent[key] = outcome.spent
        return outcome

    @property
    def spent(self) -> float:
        """The CPU seconds that the solves asked of it took, whenever they were made."""
        return sum(self._spent.values())
