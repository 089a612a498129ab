"""Reruns the tables of the five source papers, and writes docs/reproduction.md."""

import argparse
import dataclasses
import json
import time
from pathlib import Path

import jax
from tqdm import tqdm

from bench.reproduce import page
from bench.reproduce.runs import execute

_ROOT = Path(__file__).parents[2]
_RECORDS = _ROOT / "build" / "reproduce"


def measure(name: str) -> None:
    began = time.process_time()
    runs = [execute(job) for job in tqdm(list(page.SECTIONS[name].jobs()), name, unit="solve")]
    record = {
        "machine": page.machine(),
        "seconds": time.process_time() - began,
        "runs": [dataclasses.asdict(run) for run in runs],
    }
    _RECORDS.mkdir(parents=True, exist_ok=True)
    (_RECORDS / f"{name}.json").write_text(json.dumps(record))
    jax.clear_caches()  # A process that keeps every program runs out of memory maps.


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.reproduce", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="*",
        choices=page.SECTIONS,
        default=list(page.SECTIONS),
        help="the sections to rerun, or none; the others come from build/reproduce if they can",
    )
    chosen = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)

    paths = {name: _RECORDS / f"{name}.json" for name in page.SECTIONS}
    for name, path in paths.items():
        if name in chosen or not path.exists():
            measure(name)
    records = {name: json.loads(path.read_text()) for name, path in paths.items()}
    print(f"Wrote {page.publish(records, _ROOT / 'docs')}")


if __name__ == "__main__":
    main()
