"""A bounded store of compiled programs, and running one in slices so that Ctrl-C is heard."""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmanifold.backend import lapack

T = TypeVar("T")

PROGRAM_NAME = "jaxmanifold_program"
UNLIMITED = 2**30
# Up to this many bytes, handing an array to a program costs more than copying it.
LIGHT = 2**17
# `jit` would keep 8,192. Each holds up to 300 memory maps, of the 65,530 that Linux allows.
_PROGRAMS_KEPT = 128
# Long enough that slicing costs a thousandth of the time, and short enough to end unnoticed.
_SECONDS_PER_SLICE = 0.4


class Program:
    """`function`, compiled for arguments of one structure and type. It takes their leaves."""

    def __init__(self, function: Callable[..., Any], structure: Any, signature: Any = None) -> None:
        def jaxmanifold_program(*leaves: Any) -> Any:
            return lapack.guarded(function)(*structure.unflatten(leaves))

        self.jitted = jax.jit(jaxmanifold_program)
        # For a program that starts a solve: a blank of its output, and the program that takes that
        # blank, and both starts and steps.
        self.shortcut: Any = None
        self._work_per_slice = 1

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*jax.tree.leaves(arguments))

    def in_slices(self, advance: Callable[[T, Any], tuple[T, Any, Any]], state: T) -> T:
        """Repeat `state, work_done, finished = advance(state, work_allowed)` to the end.

        A running program cannot be stopped, so each slice gets the work that fits its time.
        """
        # Processes that share a program must cut it alike, and their clocks differ.
        alone = jax.process_count() == 1
        while True:
            began = time.perf_counter()
            allowed = np.int32(self._work_per_slice if alone else UNLIMITED)
            state, done, finished = advance(state, allowed)
            work, finished = max(np.max(np.asarray(done)), 1), np.all(np.asarray(finished))
            fitting = work * _SECONDS_PER_SLICE / (time.perf_counter() - began)
            self._work_per_slice = int(min(max(fitting, 1), UNLIMITED))
            if finished:
                return state


_kept_program = functools.lru_cache(_PROGRAMS_KEPT)(Program)


def program_for(function: Callable[..., Any], *arguments: Any, keep: bool = True) -> Program:
    leaves, structure = jax.tree.flatten(arguments)
    types = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
    signature = jax.dtypes.canonicalize_dtype(float), *types
    return (_kept_program if keep else Program)(function, structure, signature)


def compiled(function: Callable[..., T], *arguments: Any, keep: bool = True) -> T:
    """`function(*arguments)` under `jit`."""
    return program_for(function, *arguments, keep=keep)(*arguments)
