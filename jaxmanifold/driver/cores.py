"""Running one compiled program on several CPU cores at once, from host threads.

XLA gives a small solve one core, and shows all of a machine's cores as a single device.
"""

import os
import re
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

# XLA's own threads run these and wait for each other there, so two at once can wait for ever.
# They are transforms, and calls out of the program other than LAPACK on a single matrix.
_BLOCKING = re.compile(r'stablehlo\.fft|custom_call @(?!lapack_.*num_batch_dims = "0")')
_MAY_BLOCK: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_over_cores(jitted: Any, shared: tuple[Any, ...], items: Sequence[Any]) -> Iterator[Any]:
    """`jitted(*shared, item)` for each of the `items`, which have one shape, in order."""
    # JAX's settings can be local to a thread, so tracing and compiling stay in the caller's.
    shared, items = jax.device_put((shared, items))
    traced = jitted.trace(*shared, items[0])
    lowered = traced.lower()
    if traced.jaxpr not in _MAY_BLOCK:
        _MAY_BLOCK[traced.jaxpr] = bool(_BLOCKING.search(lowered.as_text()))
    program = lowered.compile()

    def run(item: Any) -> Any:
        return jax.block_until_ready(program(*shared, item))

    if _MAY_BLOCK[traced.jaxpr]:
        # Host callbacks are among these, and need the caller's settings too.
        yield from map(run, items)
        return
    with ThreadPoolExecutor(core_count()) as pool:
        try:
            results = pool.map(run, items)
        except RuntimeError:  # Python starts no pool once its main thread has ended.
            results = map(run, items)
        yield from results
