"""Reruns the tables of the five source papers, and writes docs/reproduction.md."""

import argparse
import os

import jax
from tqdm import tqdm

from bench import ROOT
from bench.reproduce import page
from bench.reproduce.cache import Cache
from bench.reproduce.runs import Run, execute


def measure(name: str, full: bool, cache: Cache) -> list[Run]:
    jobs = tqdm(page.SECTIONS[name].jobs(full), name, unit="run")
    runs = [execute(job, cache) for job in jobs]
    jax.clear_caches()  # A process that keeps every program runs out of memory maps.
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.reproduce", description=__doc__)
    parser.add_argument("--full", action="store_true", help="every row and draw, which takes days")
    parser.add_argument(
        "--only", nargs="+", choices=page.SECTIONS, help="print these sections, and write no page"
    )
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        # Threads that wait for work would count as CPU time.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)

    cache = Cache(ROOT / "build" / "reproduce")
    if options.only:
        for name in options.only:
            print(page.SECTIONS[name].write(measure(name, options.full, cache)), flush=True)
    else:
        runs = {name: measure(name, options.full, cache) for name in page.SECTIONS}
        print(f"Wrote {page.publish(runs, cache.spent, ROOT / 'docs')}")


if __name__ == "__main__":
    main()
