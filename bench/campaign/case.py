"""A problem with a known answer, and the random matrices that such problems are made of."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmanifold as jm

Rng = np.random.Generator


@dataclasses.dataclass(frozen=True)
class Case:
    """The cost is `scale·cost(x, *data) + offset`, and a term's weight is scaled alike."""

    manifold: jm.Manifold
    cost: Callable[..., Any]
    data: tuple[Any, ...]
    solution: Any
    condition: float
    # The parts of a point that no symmetry changes, in the units in which each is judged.
    view: Callable[[Any], list[Any]] = lambda x: [x]
    weight: Any = None
    bounds: tuple[Any, Any] | None = None
    saddle: Any = None
    unit: Any = 1.0  # of the point's entries
    # A change in the data, and the change in `view` of the solution that it causes.
    change: tuple[Any, ...] = ()
    motion: list[Any] | None = None
    # From the norms of the differences in `view` to the distance on the manifold.
    distance: Callable[[Any], float] | None = None
    # For a cost that has other local minima: whether a point is near one.
    is_minimiser: Callable[[Any], bool] = lambda _: False
    # For a set with a boundary or unequal parts: a random point about this far from the solution.
    scatter: Callable[[Rng, float], Any] | None = None
    # Functions of the point and the data: the map that the term acts on, and constraints.
    image: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None
    inequalities: Callable[..., Any] | None = None


def entries(x: Any) -> Any:
    return jnp.stack([x.real, x.imag]).ravel() if jnp.iscomplexobj(x) else x.ravel()


def bowl(x: Any, a: Any, centre: Any, slope: Any, unit: Any) -> Any:
    gap = entries(x / unit) - centre
    return gap @ a @ gap / 2 + slope @ gap


def orthogonal(rng: Rng, n: int) -> np.ndarray:
    q, r = np.linalg.qr(rng.standard_normal((n, n)))
    q = q * np.sign(np.diag(r))
    return q * np.append(np.ones(n - 1), np.linalg.det(q))


def skew(rng: Rng, n: int) -> np.ndarray:
    a = rng.standard_normal((n, n)) / n**0.5
    return a - a.T


def spectrum(rng: Rng, n: int, condition: float) -> np.ndarray:
    """From 1/condition to 1: spread evenly on a log scale, or with one value far below the rest."""
    if rng.random() < 0.5:
        return np.geomspace(1 / condition, 1, n)
    return np.append(1 / condition, np.linspace(max(0.1, 1 / condition), 1, n - 1))


def definite(rng: Rng, n: int, condition: float) -> np.ndarray:
    q = orthogonal(rng, n)
    return q * spectrum(rng, n, condition) @ q.T


def units(rng: Rng, n: int) -> np.ndarray:
    """All 1, all alike, or each its own."""
    return 10 ** (rng.uniform(-6, 6, rng.choice([1, n])) * (rng.random() < 0.7)) * np.ones(n)


def away_from_zero(rng: Rng, n: int) -> np.ndarray:
    return rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n)
