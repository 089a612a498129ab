"""What the default's programs are made of: kernels, loops and predicates. Prints Markdown tables.

All are counts, so they do not depend on the machine.
"""

import re
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxmanifold as jm
from bench.instances import INSTANCES, random_frame, standardised
from bench.timing import print_header, print_row
from jaxmanifold.backend import control, programs


def _variance(x: Array, a: Array) -> Array:
    return -jnp.sum((a @ x) ** 2)


def size(sparse: bool, tol: float | None) -> tuple[int, int]:
    """The fused kernels and the loops of a solve on Stiefel(1700, 6), under `jit`."""
    rng = np.random.default_rng(0)
    data, term = standardised(rng.standard_normal((30, 1700))), jm.L1(1.0) if sparse else None
    problem = jm.Problem(jm.Stiefel(1700, 6), _variance, (data,), regularizer=term)
    solve = jax.jit(lambda problem, x: jm.solve(problem, x, tol=tol))
    text = solve.lower(problem, random_frame(rng, 1700, 6)).compile().as_text()
    return len(re.findall(r" fusion\(", text)), len(re.findall(r" while\(", text))


def with_predicates(solve: Callable[[], jm.Result], platform: str) -> tuple[jm.Result, int]:
    """The result of `platform`'s program, run here, and how many predicates it tested.

    A GPU sends each of them to the host. A loop of fixed length has none.
    """
    tests: list[None] = []
    while_loop, cond = control.while_loop, control.cond

    def note() -> None:
        jax.debug.callback(lambda: tests.append(None))

    def counted_loop(unfinished: Any, body: Any, start: Any) -> Any:
        note()
        return while_loop(unfinished, lambda last: (note(), body(last))[1], start)

    def counted_cond(*arguments: Any) -> Any:
        note()
        return cond(*arguments)

    def as_lowered(*arguments: Any, **branches: Any) -> Any:
        return branches.get(platform, branches.get("default"))(*arguments)

    with (
        mock.patch.multiple(control, while_loop=counted_loop, cond=counted_cond),
        mock.patch.object(lax, "platform_dependent", as_lowered),
    ):
        _forget_programs()
        try:
            result = jax.block_until_ready(jax.jit(solve)())
            jax.effects_barrier()
        finally:
            _forget_programs()
    return result, len(tests)


def _forget_programs() -> None:
    jax.clear_caches()
    programs._kept_program.cache_clear()


def _predicates_per_step(name: str, platform: str) -> float:
    instance = INSTANCES[name](0)[0]
    problem = getattr(jm.problems, instance.builder)(*instance.arguments)
    result, tests = with_predicates(
        lambda: jm.solve(problem, instance.start, tol=instance.tol), platform
    )
    return tests / int(result.steps)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_header("Term", "tol", "Kernels", "Loops")
    for tol in (1e-4, None):
        for sparse in (False, True):
            print_row("L1" if sparse else "none", tol, *size(sparse, tol))
    print()
    print_header("Problem", "Predicates a step, CPU", "CUDA")
    for name in ("S1", "S2", "C256", "C1024", "N1", "E1"):
        print_row(name, *(f"{_predicates_per_step(name, where):.2f}" for where in ("cpu", "cuda")))


if __name__ == "__main__":
    main()
