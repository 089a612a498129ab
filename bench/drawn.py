"""The benchmark's kinds of problem, at sizes and on data that each seed draws afresh.

Nothing was tuned on a new seed, so its lead is the one that a user can expect.
"""

from collections.abc import Callable

import numpy as np

from bench import instances
from bench.instances import Instance, Matrix
from bench.reproduce import khan


def _size(rng: np.random.Generator, low: int, high: int) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def _components(rng: np.random.Generator, data: Matrix) -> list[Instance]:
    """The weight grows with the variance, so that the loadings are neither dense nor trivial."""
    a, p = instances.standardised(data), _size(rng, 3, 16)
    variance = np.mean(np.linalg.svd(a, compute_uv=False)[:p] ** 2)
    weight = rng.uniform(0.5, 1.5) * variance / a.shape[1] ** 0.5
    return [instances.sparse_components(a, p, weight)]


def gaussian(seed: int) -> list[Instance]:
    rng = np.random.default_rng([seed, 0])
    return _components(rng, rng.standard_normal((_size(rng, 25, 100), _size(rng, 800, 5000))))


def genes(seed: int) -> list[Instance]:
    rng = np.random.default_rng([seed, 1])
    chosen = rng.permutation(khan.expression().T)[: _size(rng, 800, 2308)]
    return _components(rng, np.ascontiguousarray(chosen.T))


def modes(seed: int) -> list[Instance]:
    rng = np.random.default_rng([seed, 2])
    n, p, weight = _size(rng, 150, 700), _size(rng, 3, 10), rng.uniform(0.05, 0.3)
    return [instances.compressed_modes(seed, n, p, weight)]


def correlation(seed: int) -> list[Instance]:
    """Of genes for an odd seed, and decaying for an even one."""
    rng = np.random.default_rng([seed, 3])
    n, rank = _size(rng, 200, 900), _size(rng, 5, 40)
    decay = rng.uniform(0.2, 0.7), rng.uniform(0.02, 0.1)
    c = khan.correlations(n) if seed % 2 else instances.decaying_correlations(n, *decay)
    return [instances.nearest_correlation(seed, c, rank)]


def batch(seed: int) -> list[Instance]:
    rng = np.random.default_rng([seed, 4])
    return instances.eigenspaces(seed, _size(rng, 100, 500), _size(rng, 20, 80), _size(rng, 2, 6))


DRAWN: dict[str, Callable[[int], list[Instance]]] = {
    draw.__name__: draw for draw in (gaussian, genes, modes, correlation, batch)
}
