"""A quadratic in a point's entries, with its minimum planted on the manifold.

Each manifold is given by a map onto it from free coordinates. On the convex sets there is no other
local minimum, but the Riemannian gradient also vanishes towards the boundary.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

import jaxmanifold as jm
from bench.campaign.case import Case, Rng, bowl, definite, entries, units


def planted(
    manifold: jm.Manifold,
    place: Callable[[np.ndarray], np.ndarray],
    size: int,
    distance: Callable[[Any, Any], float],
    rng: Rng,
    condition: float,
    unit: Callable[[Rng], Any] = lambda _: 1.0,
) -> Case:
    at, scale = rng.uniform(-0.7, 0.7, size), unit(rng)

    def flat(coordinates: np.ndarray) -> np.ndarray:
        return np.asarray(entries(place(coordinates)))

    chords = np.stack([flat(at + h) - flat(at - h) for h in 1e-5 * np.eye(size)], 1)
    tangents = scipy.linalg.orth(chords, rcond=1e-6)
    inner = definite(rng, tangents.shape[1], condition)
    shift, push = rng.standard_normal((2, len(inner)))
    push *= rng.choice([0, 1 / condition])
    a = tangents @ inner @ tangents.T
    return Case(
        manifold,
        bowl,
        (a, flat(at), 0 * flat(at), scale),
        scale * place(at),
        condition,
        view=lambda x: [entries(x / scale)],
        change=(0 * a, tangents @ shift, tangents @ push, 0 * scale),
        motion=[tangents @ (shift - np.linalg.solve(inner, push))],
        distance=lambda x: distance(x, scale * place(at)),
        scatter=lambda rng, length: scale * place(at + length * rng.standard_normal(size)),
    )


def balanced(coordinates: np.ndarray) -> np.ndarray:
    """By Sinkhorn's iteration."""
    x = np.exp(coordinates.reshape(4, 4))
    for _ in range(200):
        x = (x / x.sum(axis=0)).T
    return x


def in_ball(coordinates: np.ndarray) -> np.ndarray:
    return coordinates / (1 + np.hypot(1, np.linalg.norm(coordinates)))


def on_hyperboloid(coordinates: np.ndarray) -> np.ndarray:
    return np.append(np.hypot(1, np.linalg.norm(coordinates)), coordinates)


def pose(coordinates: np.ndarray) -> np.ndarray:
    x = np.eye(4)
    x[:3, :3], x[:3, 3] = scipy.linalg.expm(np.cross(np.eye(3), coordinates[:3])), coordinates[3:]
    return x


def covariance(coordinates: np.ndarray) -> np.ndarray:
    square = coordinates.reshape(3, 3)
    return scipy.linalg.expm((square + square.T) / 2)


# These need hold only for near points.


def chord(x: Any, y: Any) -> float:
    return np.linalg.norm(x - y)


def fisher(x: Any, y: Any) -> float:
    return 2 * chord(np.sqrt(x), np.sqrt(y))


def across_ball(x: Any, y: Any) -> float:
    return 2 * chord(x, y) / np.sqrt((1 - x @ x) * (1 - y @ y))


def across_hyperboloid(x: Any, y: Any) -> float:
    return across_ball(x[1:] / (1 + x[0]), y[1:] / (1 + y[0]))


def logarithm(x: Any) -> np.ndarray:
    values, vectors = np.linalg.eigh(x)
    return vectors * np.log(values) @ vectors.T


def bures(x: Any, y: Any) -> float:
    return np.sqrt(np.vdot(scipy.linalg.solve_continuous_lyapunov(y, x - y), x - y) / 2)


SPD_DISTANCES: dict[str, Callable[[Any, Any], float]] = {
    "affine-invariant": lambda x, y: np.linalg.norm(np.log(scipy.linalg.eigvalsh(x, y))),
    "log-euclidean": lambda x, y: chord(logarithm(x), logarithm(y)),
}

FAMILIES: dict[str, Callable[[Rng, float], Case]] = {
    "Simplex": functools.partial(planted, jm.Simplex(6), scipy.special.softmax, 6, fisher),
    "DoublyStochastic": functools.partial(planted, jm.DoublyStochastic(4), balanced, 16, fisher),
    "Positive": functools.partial(
        planted,
        *(jm.Positive(4), np.exp, 4, lambda x, y: chord(np.log(x), np.log(y))),
        unit=lambda rng: units(rng, 4),
    ),
    "PoincareBall": functools.partial(planted, jm.PoincareBall(4), in_ball, 4, across_ball),
    "Hyperboloid": functools.partial(
        planted, jm.Hyperboloid(4), on_hyperboloid, 4, across_hyperboloid
    ),
    "UnitModulus": functools.partial(
        planted, jm.UnitModulus(6), lambda t: np.exp(1j * t), 6, chord
    ),
    "SpecialEuclidean": functools.partial(planted, jm.SpecialEuclidean(3), pose, 6, chord),
    "SPD, Bures-Wasserstein": functools.partial(
        planted,
        *(jm.SPD(3, metric="bures-wasserstein"), covariance, 9, bures),
        unit=lambda rng: units(rng, 1)[0],
    ),
}
