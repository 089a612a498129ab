"""What a warm-started path saves, and what a progress bar costs: `python -m bench.sweeps`."""

import functools

import jax
import numpy as np

import jaxmanifold as jm
from bench.instances import INSTANCES
from bench.timing import print_header, print_row, timed


def path() -> None:
    (instance,) = INSTANCES["S1"](0)
    make = functools.partial(jm.problems.sparse_pca, *instance.arguments[:2])
    weights = np.linspace(1, 3, 21)
    print_header("21 weights from 1 to 3 on S1's data", "Steps", "Seconds", "Mean F")
    for sweep in (jm.solve_many, jm.solve_path):
        results, seconds, _ = timed(functools.partial(sweep, make, weights, tol=instance.tol), 3)
        assert results.converged.all()
        figures = results.steps.sum(), f"{seconds:.2f}", f"{results.value.mean():.2f}"
        print_row(f"`{sweep.__name__}`", *figures)


def progress() -> None:
    (instance,) = INSTANCES["C1024"](0)
    problem = jm.problems.compressed_modes(*instance.arguments)
    solve = functools.partial(jm.solve, problem, instance.start, tol=1e-5)
    seconds = {False: np.inf, True: np.inf}
    for shown in (False, True) * 3:
        seconds[shown] = min(seconds[shown], timed(functools.partial(solve, progress=shown))[1])
    print(f"\nC1024 to 1e-5: {seconds[False]:.2f} s, and {seconds[True]:.2f} s with a bar.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    path()
    progress()
