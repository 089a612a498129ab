"""Runs the campaign, and prints its table. Every miss is listed, with the seed that repeats it."""

import argparse
from collections.abc import Callable

import jax
import numpy as np

from bench.campaign.families import FAMILIES
from bench.campaign.trials import Outcome, trial

Test = Callable[[Outcome], bool]
# What is counted, and among which draws.
ROWS: dict[str, tuple[Test, Test]] = {
    "CONVERGED further than max(1%, 10·eps·κ) from a minimiser": (
        lambda o: o.false_claim,
        lambda o: True,
    ),
    "CONVERGED at another local minimum than the planted one": (
        lambda o: o.elsewhere,
        lambda o: True,
    ),
    "CONVERGED at the saddle that it started near": (
        lambda o: o.converged and o.at_saddle,
        lambda o: o.start == "saddle",
    ),
    "The same, where 10·eps·κ < 1": (
        lambda o: o.converged and o.at_saddle,
        lambda o: o.start == "saddle" and o.allowed < 1,
    ),
    "Derivatives that are finite and wrong": (
        lambda o: o.wrong_derivative,
        lambda o: o.derivative_error is not None,
    ),
    "Derivatives that are NaN": (
        lambda o: bool(np.isnan(o.derivative_error)),
        lambda o: o.derivative_error is not None,
    ),
    "Well posed, and not converged in 5,000 steps": (
        lambda o: not o.converged,
        lambda o: o.well_posed,
    ),
    "`estimate_error` off by more than 3 times": (
        lambda o: not 1 / 3 <= o.estimate_ratio <= 3,
        lambda o: o.estimate_ratio is not None,
    ),
}
DTYPES = ("float32", "float64")


def table(outcomes: list[Outcome]) -> str:
    lines = ["| What | float32 | float64 |", "| --- | --- | --- |"]
    for name, (counted, among) in ROWS.items():
        groups = ([o for o in outcomes if o.dtype == dtype and among(o)] for dtype in DTYPES)
        cells = (f"{sum(map(counted, group))} of {len(group):,}" for group in groups)
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--draws", type=int, default=140, help="for each family and precision")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-derivatives", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    outcomes = []
    for family in options.families:
        for dtype in DTYPES:
            for seed in range(options.first_seed, options.first_seed + options.draws):
                outcome = trial(family, dtype, seed, differentiate=not options.no_derivatives)
                outcomes.append(outcome)
                if missed := [
                    name for name, (hit, among) in ROWS.items() if among(outcome) and hit(outcome)
                ]:
                    print(missed[0], outcome, flush=True)
        jax.clear_caches()
    print(table(outcomes))


if __name__ == "__main__":
    main()
