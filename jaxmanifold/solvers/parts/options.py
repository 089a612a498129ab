"""Checks that relate two of a solver's options."""

import numpy as np

from jaxmanifold import checks
from jaxmanifold.pytree import Struct


def check_order(solver: Struct, lower: str, upper: str) -> None:
    """Raise if the option named `lower` exceeds `upper`. Traced ones are not compared."""
    low, high = getattr(solver, lower), getattr(solver, upper)
    if not (checks.is_traced(low) or checks.is_traced(high)) and np.greater(low, high):
        raise ValueError(f"{lower} is {low}, but must be at most {upper}, {high}.")
