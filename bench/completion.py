"""Recovers a large matrix of low rank from a few of its entries. Prints a Markdown table."""

import argparse

import jax
import numpy as np

import jaxmanifold as jm
from bench.timing import peak_gigabytes, print_header, print_row, timed

_HELD_OUT = 100_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--rank", type=int, default=10)
    parser.add_argument(
        "--oversampling", type=float, default=5, help="entries per degree of freedom"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    n, rank, rng = options.size, options.rank, np.random.default_rng(0)
    count = round(options.oversampling * rank * (2 * n - rank))
    if count >= n * n:
        parser.error(f"{count} entries leave none of a {n}×{n} matrix to hold out")
    left, right = rng.standard_normal((2, n, rank))
    rows, cols = np.divmod(rng.choice(n * n, min(count + _HELD_OUT, n * n), replace=False), n)
    values = np.einsum("ik,ik->i", left[rows], right[cols])
    observed = rows[:count], cols[:count], values[:count]

    result, seconds, compiling = timed(
        lambda: jm.solve(jm.problems.matrix_completion(*observed, (n, n), rank))
    )
    misfit = result.x.at(rows[count:], cols[count:]) - values[count:]
    figures = "Steps", "Seconds", "Compile, s", "Held-out error, relative", "Peak, GB"
    print_header("Matrix", "Rank", "Entries", "Status", *figures)
    print_row(
        f"{n}×{n}",
        rank,
        count,
        jm.Status(int(result.status)).name,
        result.steps,
        f"{seconds:.1f}",
        f"{compiling:.1f}",
        f"{np.linalg.norm(misfit) / np.linalg.norm(values[count:]):.1e}",
        f"{peak_gigabytes():.2f}",
    )


if __name__ == "__main__":
    main()
