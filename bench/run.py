"""Times every contestant on every problem, and writes a Markdown table and a plot.

Each contestant has a process of its own. They take turns, one solve at a time, so that a slow
spell of the machine falls on all of them.
"""

import argparse
import contextlib
import dataclasses
import functools
import math
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench.checker import Verdict, judge
from bench.contestants import CONTESTANTS, OURS, Solve, able_to_solve
from bench.drawn import DRAWN
from bench.instances import INSTANCES, Instance, Matrix
from bench.peers_plot import save_plot

_PROBLEMS = INSTANCES | DRAWN
_TURNS = 7
_SECONDS_EACH = 6.0
_CALLS_IN_A_TURN, _SHORT = 3, 0.3
_COLUMNS = (
    "Problem",
    "Seed",
    "Point",
    "Ours, ms",
    "Compile, s",
    "Solves to repay it",
    "Peers, ms",
    "Lead",
    "Our F",
    "Above the peers' best",
)


@dataclasses.dataclass(frozen=True)
class Entry:
    seconds: float
    first_call: float
    verdict: Verdict


@functools.cache
def _prepared(contestant: str, problem: str, seed: int) -> Solve:
    return CONTESTANTS[contestant](_PROBLEMS[problem](seed))


def _timed(contestant: str, problem: str, seed: int) -> tuple[float, list[Matrix]]:
    solve = _prepared(contestant, problem, seed)
    began = time.perf_counter()
    x = solve()
    return time.perf_counter() - began, x


def _race(
    pools: dict[str, ProcessPoolExecutor], problem: str, seed: int, instances: list[Instance]
) -> dict[str, Entry]:
    times: dict[str, list[float]] = {name: [] for name in pools}
    points = {}
    for _ in range(_TURNS):
        for name, pool in pools.items():
            if len(times[name]) < 2 or sum(times[name][1:]) < _SECONDS_EACH:
                # The last contestant's threads spin for a while after it has finished.
                time.sleep(0.2)
                # Idle cores wake slowly, so a short solve is called several times in a row.
                for _ in range(_CALLS_IN_A_TURN):
                    seconds, points[name] = pool.submit(_timed, name, problem, seed).result()
                    times[name].append(seconds)
                    if seconds > _SHORT:
                        break
    return {
        name: Entry(min(times[name]), times[name][0], judge(instances, points[name]))
        for name in pools
    }


def _rows(problem: str, seeds: range, write: Callable[[str], None]) -> list[float]:
    """Write one row for each seed, and return our leads."""
    context, leads = multiprocessing.get_context("spawn"), []
    with contextlib.ExitStack() as stack:
        pools = {
            name: stack.enter_context(ProcessPoolExecutor(1, mp_context=context))
            for name in able_to_solve(_PROBLEMS[problem](0)[0])
        }
        for seed in seeds:
            instances = _PROBLEMS[problem](seed)
            peers = _race(pools, problem, seed, instances)
            ours = peers.pop(OURS)
            # A peer that stops short of the tolerance still counts, unless it returned NaN.
            finished = {n: e for n, e in peers.items() if e.verdict.value == e.verdict.value}
            fastest = min(finished, key=lambda name: finished[name].seconds)
            leads.append(finished[fastest].seconds / ours.seconds)
            if new_shape := seed == seeds[0] or problem in DRAWN:
                compiling = ours.first_call - ours.seconds
            saved = finished[fastest].seconds - ours.seconds
            lowest = min(entry.verdict.value for entry in finished.values())
            cells = [
                problem,
                str(seed),
                "×".join(map(str, instances[0].start.shape)),
                _time(ours),
                f"{compiling:.1f}" if new_shape else "",
                str(math.ceil(compiling / saved)) if saved > 0 else "never",
                ", ".join(f"{name} {_time(entry)}" for name, entry in peers.items()),
                f"{leads[-1]:.2f}",
                f"{ours.verdict.value:.7g}",
                f"{(ours.verdict.value - lowest) / abs(lowest):+.3%}",
            ]
            write(f"| {' | '.join(cells)} |")
    return leads


def _time(entry: Entry) -> str:
    return f"{1e3 * entry.seconds:.1f}" + ("" if entry.verdict.passed else "†")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"some of {', '.join(_PROBLEMS)}")
    parser.add_argument("--drawn", action="store_true", help="the problems of drawn sizes")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("build/bench"), help="a folder")
    options = parser.parse_args()
    if unknown := set(options.problems) - set(_PROBLEMS):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")

    # For all contestants alike: BLAS picks its own kernels, and malloc keeps freed arrays.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR"):
        os.environ.pop(name, None)
    os.environ["MALLOC_TRIM_THRESHOLD_"] = os.environ["MALLOC_MMAP_THRESHOLD_"] = str(2**30)

    lines = []

    def write(line: str) -> None:
        print(line, flush=True)
        lines.append(line)

    write(f"| {' | '.join(_COLUMNS)} |")
    write("| --- " * len(_COLUMNS) + "|")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    problems = options.problems or (DRAWN if options.drawn else INSTANCES)
    leads = {name: _rows(name, seeds, write) for name in problems}
    means = {name: statistics.geometric_mean(each) for name, each in leads.items()}
    write("\n† short of the tolerance, by the checker. Lead: the fastest peer's time over ours.")
    write("Geometric means: " + ", ".join(f"{name} {lead:.2f}" for name, lead in means.items()))
    write(f"Overall: {statistics.geometric_mean(means.values()):.2f}")

    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "peers.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    save_plot(leads, options.output / "peers.png")
    print(f"Wrote peers.md and peers.png in {options.output}.")


if __name__ == "__main__":
    main()
