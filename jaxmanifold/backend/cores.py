"""Running one compiled program on several CPU cores at once, from host threads.

XLA gives a small solve one core, and shows all of a machine's cores as a single device.
"""

import functools
import operator
import os
import re
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

# XLA's own threads run these and wait for each other there, so two at once can wait for ever.
# They are transforms, and calls out of the program other than LAPACK on a single matrix.
_BLOCKING = re.compile(r'stablehlo\.fft|custom_call @(?!lapack_.*num_batch_dims = "0")')
_MAY_BLOCK: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_over_cores(
    jitted: Any,
    shared: tuple[Any, ...],
    items: Sequence[Any],
    finish: Callable[[Callable[[Any], Any], Any], Any] = operator.call,
) -> Iterator[Any]:
    """`finish(call, item)` for each of the `items`, which have one shape, in order.

    `call(item)` runs `jitted` on the leaves of `shared` and `item`. It raises once the caller has
    stopped waiting, as after Ctrl-C.
    """
    # JAX's settings can be local to a thread, so tracing and compiling stay in the caller's.
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(shared)]
    traced = jitted.trace(*leaves, *jax.tree.leaves(items[0]))
    lowered = traced.lower()
    if traced.jaxpr not in _MAY_BLOCK:
        _MAY_BLOCK[traced.jaxpr] = bool(_BLOCKING.search(lowered.as_text()))
    program, abandoned = lowered.compile(), threading.Event()

    def call(item: Any) -> Any:
        if abandoned.is_set():
            raise CancelledError
        with jax.transfer_guard("allow"):
            return jax.block_until_ready(program(*leaves, *jax.tree.leaves(item)))

    run = functools.partial(finish, call)
    if _MAY_BLOCK[traced.jaxpr]:
        # Host callbacks are among these, and need the caller's settings too.
        yield from map(run, items)
        return
    with ThreadPoolExecutor(core_count()) as pool:
        try:
            results = pool.map(run, items)
        except RuntimeError:  # Python starts no pool once its main thread has ended.
            results = map(run, items)
        try:
            yield from results
        finally:
            abandoned.set()
