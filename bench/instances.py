"""The benchmark problems in NumPy, as the peers and the checker see them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solveh_banded

Matrix = np.ndarray
SMOOTH_TOL = 1e-6


@dataclasses.dataclass(frozen=True)
class Instance:
    """cost(X) + weight·‖X‖₁, over X with orthonormal columns or just unit ones."""

    # The function of `jaxmanifold.problems` that states the same problem, and its arguments.
    builder: str
    arguments: tuple
    value_and_gradient: Callable[[Matrix], tuple[float, Matrix]]
    start: Matrix
    weight: float = 0.0
    lipschitz: float | None = None
    hessian: Callable[[Matrix, Matrix], Matrix] | None = None
    orthogonal: bool = True

    @property
    def tol(self) -> float:
        return 1e-4 * self.start.size**0.5 if self.weight else SMOOTH_TOL


def standardised(data: Matrix) -> Matrix:
    """Columns centred and scaled to unit norm."""
    centred = data - data.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def random_frame(rng: np.random.Generator, n: int, p: int) -> Matrix:
    return np.linalg.qr(rng.standard_normal((n, p)))[0]


def remembered(function: Callable[[Matrix], Any]) -> Callable[[Matrix], Any]:
    """Keeps the results at the last two points, so that value, gradient and Hessian share work."""
    recent: list[tuple[Matrix, Any]] = []

    @functools.wraps(function)
    def lookup(x: Matrix) -> Any:
        for point, result in recent:
            if point is x:
                return result
        recent[:] = [(x, function(x)), *recent[:1]]
        return recent[0][1]

    return lookup


def sparse_pca(seed: int, m: int, n: int, p: int, weight: float) -> Instance:
    a = standardised(np.random.default_rng(seed).standard_normal((m, n)))
    return sparse_components(a, p, weight)


def sparse_components(a: Matrix, p: int, weight: float) -> Instance:
    _, singular_values, right = np.linalg.svd(a, full_matrices=False)

    def value_and_gradient(x: Matrix) -> tuple[float, Matrix]:
        scores = a @ x
        return -np.vdot(scores, scores), a.T @ (-2 * scores)

    lipschitz, start = 2 * singular_values[0] ** 2, right[:p].T.copy()
    return Instance("sparse_pca", (a, p, weight), value_and_gradient, start, weight, lipschitz)


def _second_difference(x: Matrix) -> Matrix:
    result = 2 * x
    result[1:] -= x[:-1]
    result[:-1] -= x[1:]
    return result


def compressed_modes(seed: int, n: int, p: int, weight: float) -> Instance:
    stiffness = (n / 50) ** 2

    def value_and_gradient(x: Matrix) -> tuple[float, Matrix]:
        gradient = _second_difference(x)
        gradient[0] -= x[-1]
        gradient[-1] -= x[0]
        gradient *= stiffness
        return np.vdot(x, gradient) / 2, gradient

    start = random_frame(np.random.default_rng(seed), n, p)
    arguments = (n, p, weight)
    return Instance("compressed_modes", arguments, value_and_gradient, start, weight, 4 * stiffness)


def decaying_correlations(n: int, floor: float = 0.5, rate: float = 0.05) -> Matrix:
    index = np.arange(n)
    return floor + (1 - floor) * np.exp(-rate * np.abs(index[:, None] - index))


def nearest_correlation(seed: int, c: Matrix, rank: int) -> Instance:
    constant = np.vdot(c, c) / 2

    def value_and_gradient(v: Matrix) -> tuple[float, Matrix]:
        gram, image = v @ v.T, v @ c
        return constant + np.vdot(gram, gram) / 2 - np.vdot(v, image), 2 * (gram @ v - image)

    gram_at = remembered(lambda v: v @ v.T)

    def hessian(v: Matrix, u: Matrix) -> Matrix:
        cross = u @ v.T
        return 2 * (gram_at(v) @ u + (cross + cross.T) @ v - u @ c)

    start = np.random.default_rng(seed).standard_normal((rank, len(c)))
    start /= np.linalg.norm(start, axis=0)
    options = {"hessian": hessian, "orthogonal": False}
    return Instance("nearest_correlation", (c, rank), value_and_gradient, start, **options)


def nonlinear_eigenproblem(seed: int, n: int, p: int, alpha: float) -> Instance:
    bands = np.array([np.full(n, -1.0), np.full(n, 2.0)])

    def potential(density: Matrix) -> Matrix:
        return alpha * solveh_banded(bands, density, check_finite=False)

    def value_and_gradient(x: Matrix) -> tuple[float, Matrix]:
        density, kinetic = np.einsum("ij,ij->i", x, x), _second_difference(x)
        field = potential(density)
        return np.vdot(x, kinetic) / 2 + density @ field / 4, kinetic + field[:, None] * x

    field_at = remembered(lambda x: potential(np.einsum("ij,ij->i", x, x))[:, None])

    def hessian(x: Matrix, u: Matrix) -> Matrix:
        response = potential(2 * np.einsum("ij,ij->i", x, u))
        return _second_difference(u) + field_at(x) * u + response[:, None] * x

    start = random_frame(np.random.default_rng(seed), n, p)
    return Instance(
        "nonlinear_eigenproblem", (n, p, alpha), value_and_gradient, start, hessian=hessian
    )


def eigenspaces(seed: int, count: int, n: int, p: int) -> list[Instance]:
    """Minimise −tr(XᵀAX), which no ready-made problem states."""
    rng = np.random.default_rng(seed)

    def member(noise: Matrix) -> Instance:
        a = (noise + noise.T) / 2

        def value_and_gradient(x: Matrix) -> tuple[float, Matrix]:
            gradient = -2 * (a @ x)
            return np.vdot(x, gradient) / 2, gradient

        start = random_frame(rng, n, p)
        return Instance("", (a,), value_and_gradient, start, hessian=lambda _, u: -2 * (a @ u))

    return [member(noise) for noise in rng.standard_normal((count, n, n))]


# Each gives the instances that one timed call solves.
INSTANCES: dict[str, Callable[[int], list[Instance]]] = {
    "S1": lambda seed: [sparse_pca(seed, 40, 3000, 4, 2.0)],
    "S2": lambda seed: [sparse_pca(seed, 50, 2000, 20, 1.0)],
    "C256": lambda seed: [compressed_modes(seed, 256, 4, 0.1)],
    "C512": lambda seed: [compressed_modes(seed, 512, 4, 0.1)],
    "C1024": lambda seed: [compressed_modes(seed, 1024, 10, 0.1)],
    "N1": lambda seed: [nearest_correlation(seed, decaying_correlations(500), 20)],
    "E1": lambda seed: [nonlinear_eigenproblem(seed, 2000, 30, 10.0)],
    "B1": lambda seed: eigenspaces(seed, 256, 50, 3),
}
