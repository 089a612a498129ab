"""What the benchmarks of single problems share."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def timed_once(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float, float]:
    """The result, the best time of `repeats` calls, and what a first call took beyond that."""
    seconds = []
    for _ in range(1 + repeats):
        result, taken = timed_once(call)
        seconds.append(taken)
    best = min(seconds[1:])
    return result, best, max(seconds[0] - best, 0)


def raced(calls: list[Callable[[], Any]], turns: int = 9) -> list[float]:
    """The best time of each call. They take turns, so that a slow spell falls on all of them."""
    seconds = [timed_once(call)[1] for call in calls * turns]
    return [min(seconds[index :: len(calls)]) for index in range(len(calls))]


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))
