"""The cases, at full size or small enough for a test. Their data is made on the device."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmanifold as jm
from bench import instances
from bench.molecules import SYSTEMS


@dataclasses.dataclass(frozen=True)
class Case:
    """One problem, or one for each slice of `members`, with a start for each."""

    make: Callable[[Any], jm.Problem]
    start: Array
    tol: float
    members: Array | None = None
    # The function of `torch_peers.py` that does the same job, and its first arguments.
    peer: tuple[Any, ...] = ()


def _normal(seed: int, *shape: int) -> Array:
    return jax.random.normal(jax.random.key(seed), shape)


def _trace(x: Array, a: Array) -> Array:
    return -jnp.sum(x * (a @ x))


def _ready_made(instance: instances.Instance) -> Case:
    problem = getattr(jm.problems, instance.builder)(*instance.arguments)
    start, peer = jnp.asarray(instance.start), ()
    if instance.builder == "sparse_pca":
        peer = "slpg_on_pca", jnp.asarray(instance.arguments[0]), start, instance.weight
    elif instance.builder == "compressed_modes":
        peer = "slpg_on_modes", start, instance.weight
    return Case(lambda _: problem, start, instance.tol, peer=peer)


def _eigenspaces(count: int, n: int, p: int) -> Case:
    noise = _normal(0, count, n, n)
    a = (noise + noise.mT) / 2
    start = jnp.linalg.qr(_normal(1, count, n, p)).Q
    return Case(
        lambda a: jm.Problem(jm.Stiefel(n, p), _trace, (a,)), start, 1e-6, a, ("eigh", a, p)
    )


def _samples(m: int, n: int) -> Array:
    a = _normal(0, m, n)
    a -= a.mean(axis=0)
    return a / jnp.linalg.norm(a, axis=0)


def _half_sparse_weight(m: int, n: int) -> float:
    return 1.17 * (1 + (n / m) ** 0.5) ** 2 / n**0.5


def _large_pca(m: int, n: int, p: int) -> Case:
    a, weight = _samples(m, n), _half_sparse_weight(m, n)
    problem = jm.problems.sparse_pca(a, p, weight)
    peer = "slpg_on_pca", a, problem.start, weight
    return Case(lambda _: problem, problem.start, 1e-4 * (n * p) ** 0.5, peer=peer)


def _weights(count: int, m: int, n: int, p: int) -> Case:
    base = jm.problems.sparse_pca(_samples(m, n), p, 0.0)
    weights = _half_sparse_weight(m, n) * jnp.linspace(0.5, 1.5, count)
    start = jnp.broadcast_to(base.start, (count, n, p))
    return Case(
        lambda weight: dataclasses.replace(base, regularizer=jm.L1(weight)),
        start,
        1e-4 * (n * p) ** 0.5,
        weights,
    )


def _subspace(n: int, p: int) -> Case:
    """A covariance whose eigenvalues fall off as 1/k."""
    factor = _normal(0, n, n) / jnp.sqrt(n * jnp.arange(1, n + 1))
    a, start = factor @ factor.T, jnp.linalg.qr(_normal(1, n, p)).Q
    problem = jm.Problem(jm.Grassmann(n, p), _trace, (a,))
    return Case(lambda _: problem, start, 1e-6, peer=("lobpcg", a, start))


def _silicon(name: str, repeats: int) -> Case:
    system = SYSTEMS[name]
    shifts = np.array(list(itertools.product(range(repeats), repeat=3))) @ system.cell
    positions = (shifts[:, None] + system.positions).reshape(-1, 3)
    problem = jm.problems.kohn_sham(
        len(positions) * ["Si"], positions, repeats * system.cell, system.ecut, repeats * 24
    )
    return Case(lambda _: problem, problem.start, 1e-5)


def _benchmark(name: str) -> Case:
    return _ready_made(instances.INSTANCES[name](0)[0])


FULL: dict[str, Callable[[], Case]] = {
    **{name: functools.partial(_benchmark, name) for name in ("S1", "S2", "C1024", "N1", "E1")},
    "B1": lambda: _eigenspaces(256, 50, 3),
    "many": lambda: _eigenspaces(16_384, 20, 3),
    "sweep": lambda: _weights(256, 40, 3000, 4),
    "large": lambda: _large_pca(1280, 96_000, 16),
    "huge": lambda: _large_pca(4096, 262_144, 16),
    "subspace": lambda: _subspace(8192, 64),
    "silicon": lambda: _silicon("Si8", 2),
}
# One of each kind.
SMALL: dict[str, Callable[[], Case]] = {
    "C1024": lambda: _ready_made(instances.compressed_modes(0, 64, 3, 0.1)),
    "N1": lambda: _ready_made(
        instances.nearest_correlation(0, instances.decaying_correlations(30), 3)
    ),
    "many": lambda: _eigenspaces(8, 10, 2),
    "sweep": lambda: _weights(4, 10, 60, 2),
    "large": lambda: _large_pca(10, 60, 2),
    "subspace": lambda: _subspace(60, 4),
    "silicon": lambda: _silicon("Si2", 1),
}
