"""Progress bars. Only a call with `progress=True` holds these host callbacks."""

import importlib
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmanifold import checks
from jaxmanifold.optimality.measure import Report
from jaxmanifold.result import Result

_SECONDS_PER_UPDATE = 0.25
# An update needs a measurement, and gets at most this share of the time.
_SHARE_OF_TIME = 0.02


def check_available(progress: Any) -> None:
    if not isinstance(progress, bool):
        raise TypeError(f"progress must be True or False, got {progress!r}.")
    if progress:
        with checks.needs_extra("progress", "progress=True"):
            importlib.import_module("tqdm")


def _on_host(method: Callable[..., Any]) -> Callable[..., Any]:
    """Callbacks get JAX arrays, and computing with those would wait for the running program."""
    return lambda *arrays: method(*map(np.asarray, arrays))


def _new_bar(**options: Any) -> Any:
    from tqdm.auto import tqdm

    return tqdm(mininterval=0.1, miniters=1, **options)


def _figures(value: Any, stationarity: Any) -> str:
    """Of the member that is furthest from stationary, if there are several."""
    worst = np.argmax(np.nan_to_num(np.ravel(stationarity)))
    return f"value={np.ravel(value)[worst]:.10g}, stationarity={np.ravel(stationarity)[worst]:.2e}"


class _StepBar:
    """The bar of the solve that is running. It also sets the pace of its own updates."""

    _bar: Any = None
    _updated = _interval = 0.0

    def open(self, steps: Any) -> Any:
        if self._bar is not None:
            self._bar.close()
        self._bar = _new_bar(initial=int(np.max(steps)), unit=" steps")
        self._updated, self._interval = time.perf_counter(), 0.0
        return np.zeros_like(steps)

    def update(self, steps: Any, value: Any, stationarity: Any, running: Any) -> Any:
        """Returns the number of steps until the next update."""
        if (bar := self._bar) is None:
            return np.full_like(steps, np.iinfo(np.int32).max)
        elapsed, self._updated = time.perf_counter() - self._updated, time.perf_counter()
        # The first round only measures.
        self._interval = self._interval or max(_SECONDS_PER_UPDATE, elapsed / _SHARE_OF_TIME)
        taken = int(np.max(steps)) - bar.n
        bar.set_postfix_str(_figures(value, stationarity), refresh=False)
        bar.update(taken)
        if not np.any(running):
            bar.close()
            self._bar = None
        return np.full_like(steps, np.clip(max(taken, 1) * self._interval / elapsed, 1, 2**30))


_STEP_BAR = _StepBar()


# These are "pure" callbacks because no other kind returns a value inside a batched loop. What they
# return decides only when the run is measured, which never changes its course.


def _steps_from_host(method: Callable[..., Any], steps: Array, *figures: Array) -> Array:
    like = jax.ShapeDtypeStruct((), steps.dtype)
    return jax.pure_callback(_on_host(method), like, steps, *figures, vmap_method="broadcast_all")


def open_step_bar(steps: Array) -> Array:
    return _steps_from_host(_STEP_BAR.open, steps)


def show_step(steps: Array, report: Report, running: Array) -> Array:
    return _steps_from_host(_STEP_BAR.update, steps, report.value, report.stationarity, running)


class _MemberBar:
    """The bar of the batch that is running."""

    _bar: Any = None

    _lock = threading.Lock()  # each core's thread reports its own members

    def update(self, total: Any, fresh: Any, steps: Any, value: Any, stationarity: Any) -> None:
        with self._lock:
            bar = self._bar = self._bar or _new_bar(total=int(total), unit=" solves")
            bar.set_postfix_str(f"steps={np.max(steps)}, {_figures(value, stationarity)}", False)
            bar.update(int(fresh))
            if bar.n >= bar.total:
                bar.close()
                self._bar = None


_MEMBER_BAR = _MemberBar()


def figures_of(results: Result) -> tuple[Array, Array, Array]:
    return results.steps, jax.lax.stop_gradient(results.value), results.stationarity


def show_members(total: int, fresh: Array | int, *figures: Any) -> None:
    """Count `fresh` more members as done, and show the `figures_of` their results."""
    jax.debug.callback(_on_host(_MEMBER_BAR.update), total, fresh, *figures)
