"""Times solves on JAX's default device, beside their bare gradients and PyTorch. Prints Markdown.

A step's time is the whole warm solve over its steps; for a batch, over its members' mean.
"""

import argparse
import importlib.util
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmanifold as jm
from bench.gpu.cases import FULL, SMALL, Case
from bench.timing import print_header, print_row, timed
from jaxmanifold.objective import Objective

_BARE_STEPS = 50


def _solve(case: Case, tol: float | None) -> jm.Result:
    if case.members is None:
        return jm.solve(case.make(None), case.start, tol=tol)
    return jm.solve_many(case.make, case.members, case.start, tol=tol)


def _bare_gradient_seconds(case: Case) -> float:
    def descend(problem: jm.Problem, x: Any) -> Any:
        evaluate = Objective.of(problem).evaluate
        return lax.fori_loop(0, _BARE_STEPS, lambda _, x: x - 1e-9 * evaluate(x).gradient, x)

    if case.members is None:
        loop, problems = jax.jit(descend), case.make(None)
    else:
        loop, problems = jax.jit(jax.vmap(descend)), jax.vmap(case.make)(case.members)
    return timed(lambda: loop(problems, case.start), 3)[1] / _BARE_STEPS


def _peer(case: Case, tol: float | None) -> tuple[str, float]:
    """Its name and seconds. A sweep's peer is the same solves, one by one."""
    if case.members is not None and not case.peer:
        items = list(zip(case.members, case.start, strict=True))
        _, seconds, _ = timed(lambda: [jm.solve(case.make(m), x, tol=tol) for m, x in items])
        return "one by one", seconds
    if not case.peer or tol is None or importlib.util.find_spec("torch") is None:
        return "", np.nan
    from bench.gpu import torch_peers

    reached, seconds, _ = timed(torch_peers.job(*case.peer, tol=tol))
    return f"torch {case.peer[0].split('_')[0]}{'' if reached else '†'}", seconds


def _row(name: str, case: Case, single: bool) -> None:
    tol = None if single else case.tol
    result, seconds, compiling = timed(lambda: _solve(case, tol), 2)
    statuses = "/".join(jm.Status(int(status)).name for status in np.unique(result.status))
    steps = float(jnp.mean(result.steps))
    step, bare = seconds / steps, _bare_gradient_seconds(case)
    peer, theirs = _peer(case, tol)
    times = f"{compiling:.1f}", f"{1e3 * seconds:.1f}", f"{1e6 * step:.0f}", f"{1e6 * bare:.0f}"
    lead = (f"{1e3 * theirs:.1f}", f"{theirs / seconds:.2f}") if peer else ("", "")
    print_row(name, statuses, f"{steps:.0f}", *times, f"{step / bare:.2f}", peer, *lead)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(FULL)}; default: all")
    parser.add_argument("--small", action="store_true", help="sizes for a quick check")
    parser.add_argument("--single", action="store_true", help="float32 with tol=None, no PyTorch")
    options = parser.parse_args()
    cases = SMALL if options.small else FULL
    if unknown := set(options.cases) - set(cases):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    # JAX would otherwise take most of the device's memory from PyTorch.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", not options.single)

    print(
        f"{jax.devices()[0].device_kind}, jax {jax.__version__}. † fell short of the tolerance.\n"
    )
    ours = "Status", "Steps", "Compile, s", "Solve, ms", "Step, µs", "Bare gradient, µs", "Ratio"
    print_header("Case", *ours, "Peer", "Its ms", "Lead")
    for name in options.cases or cases:
        _row(name, cases[name](), options.single)


if __name__ == "__main__":
    main()
