"""The time to compile a solve on a `Product` of 10 and of 100 like leaves. Prints Markdown.

Each first call runs in a process of its own, with no cache of programs.
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmanifold as jm
from bench.timing import in_a_new_process, print_header, print_row, timed


def stacking_cost(x: list[jax.Array], targets: jax.Array) -> jax.Array:
    return jnp.sum((jnp.stack(x) - targets) ** 2)


def looping_cost(x: list[jax.Array], targets: jax.Array) -> jax.Array:
    return sum(jnp.sum((leaf - target) ** 2) for leaf, target in zip(x, targets, strict=True))


CASES: dict[str, tuple[Any, ...]] = {
    "The cost stacks the leaves": (stacking_cost, None),
    "The cost loops over them": (looping_cost, None),
    "It stacks them, with `L1`": (stacking_cost, jm.L1(0.1)),
}


def problem(case: str, leaves: int) -> jm.Problem:
    targets = np.random.default_rng(0).standard_normal((leaves, 6, 2), np.float32)
    cost, term = CASES[case]
    return jm.Problem(jm.Product([jm.Stiefel(6, 2)] * leaves), cost, (targets,), regularizer=term)


def _compile_time(case: str, leaves: int) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    solve = functools.partial(jm.solve, problem(case, leaves), key=jax.random.key(0))
    result, _, compiling = timed(solve)
    if not result.converged:
        raise RuntimeError(f"{case}, with {leaves} leaves, did not converge: {result}")
    return compiling


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_header("Product of `Stiefel(6, 2)`", "10 leaves, s", "100 leaves, s", "Ratio")
    for case in CASES:
        few, many = (in_a_new_process(_compile_time, case, leaves) for leaves in (10, 100))
        print_row(case, f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}")


if __name__ == "__main__":
    main()
