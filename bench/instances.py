"""The benchmark problems in NumPy, as the peers and the checker see them."""

import dataclasses
from collections.abc import Callable

import numpy as np

Matrix = np.ndarray


@dataclasses.dataclass(frozen=True)
class Composite:
    """cost(X) + weight·‖X‖₁ over orthonormal X."""

    # The function of `jaxmanifold.problems` that states the same problem, and its arguments.
    builder: str
    arguments: tuple
    value_and_gradient: Callable[[Matrix], tuple[float, Matrix]]
    weight: float
    lipschitz: float
    start: Matrix

    @property
    def tol(self) -> float:
        return 1e-4 * self.start.size**0.5


def standardised(data: Matrix) -> Matrix:
    """Columns centred and scaled to unit norm."""
    centred = data - data.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def random_frame(rng: np.random.Generator, n: int, p: int) -> Matrix:
    return np.linalg.qr(rng.standard_normal((n, p)))[0]


def sparse_pca(seed: int, m: int, n: int, p: int, weight: float) -> Composite:
    a = standardised(np.random.default_rng(seed).standard_normal((m, n)))
    _, singular_values, right = np.linalg.svd(a, full_matrices=False)

    def value_and_gradient(x: Matrix) -> tuple[float, Matrix]:
        scores = a @ x
        return -np.vdot(scores, scores), a.T @ (-2 * scores)

    lipschitz, start = 2 * singular_values[0] ** 2, right[:p].T.copy()
    return Composite("sparse_pca", (a, p, weight), value_and_gradient, weight, lipschitz, start)


def compressed_modes(seed: int, n: int, p: int, weight: float) -> Composite:
    stiffness = (n / 50) ** 2

    def value_and_gradient(x: Matrix) -> tuple[float, Matrix]:
        gradient = 2 * x
        gradient[1:] -= x[:-1]
        gradient[:-1] -= x[1:]
        gradient[0] -= x[-1]
        gradient[-1] -= x[0]
        gradient *= stiffness
        return np.vdot(x, gradient) / 2, gradient

    start = random_frame(np.random.default_rng(seed), n, p)
    return Composite(
        "compressed_modes", (n, p, weight), value_and_gradient, weight, 4 * stiffness, start
    )


INSTANCES = {
    "S1": lambda seed: sparse_pca(seed, 40, 3000, 4, 2.0),
    "S2": lambda seed: sparse_pca(seed, 50, 2000, 20, 1.0),
    "C256": lambda seed: compressed_modes(seed, 256, 4, 0.1),
    "C512": lambda seed: compressed_modes(seed, 512, 4, 0.1),
    "C1024": lambda seed: compressed_modes(seed, 1024, 10, 0.1),
}
