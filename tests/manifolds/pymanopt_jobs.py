"""One problem for each of Pymanopt's manifolds, written as docs/pymanopt.md says.

Each finds the point nearest to a random target, which has one local minimum. As a program, this
prints the values that Pymanopt reaches.
"""

import dataclasses
import json
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxmanifold as jm
from tests.manifold_table import definite

SPAN = np.random.default_rng(0).normal(size=(5, 2))


def same(x):
    return x


def gram(y):
    return y @ y.conj().T


def with_sum(x):
    return jnp.append(x, x.sum())


def noise(*shape, dtype=float):
    real, imaginary = np.random.default_rng(shape).normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


@dataclasses.dataclass(frozen=True)
class Job:
    arguments: tuple  # of Pymanopt's manifold
    manifold: jm.Manifold
    target: np.ndarray
    # From a point of each library to what is compared with the target.
    ours: Callable = same
    theirs: Callable = same


def on_grams(arguments, manifold, target):
    return Job(arguments, manifold, target, gram, gram)


JOBS = {
    "Euclidean": Job((3,), jm.Euclidean(3), noise(4), with_sum, with_sum),
    "ComplexEuclidean": Job((3,), jm.Euclidean(3), noise(4, dtype=complex), with_sum, with_sum),
    "Symmetric": Job((3,), jm.Euclidean(3, 3), noise(3, 3), lambda x: (x + x.T) / 2),
    "SkewSymmetric": Job((3,), jm.Euclidean(3, 3), noise(3, 3), lambda x: (x - x.T) / 2),
    "Sphere": Job((5,), jm.Sphere(5), noise(5)),
    "SphereSubspaceIntersection": Job(
        (SPAN,), jm.Sphere(2), noise(5), lambda x: scipy.linalg.orth(SPAN) @ x
    ),
    "SphereSubspaceComplementIntersection": Job(
        (SPAN,), jm.Sphere(3), noise(5), lambda x: scipy.linalg.null_space(SPAN.T) @ x
    ),
    "Oblique": Job((3, 2), jm.Oblique(3, 2), noise(3, 2)),
    "ComplexCircle": Job((3,), jm.UnitModulus(3), noise(3, dtype=complex)),
    "Elliptope": Job((3, 2), jm.Oblique(2, 3), definite(3), lambda x: x.T @ x, gram),
    "Stiefel": Job((3, 2), jm.Stiefel(3, 2), noise(3, 2)),
    "UnitaryGroup": Job((2,), jm.Stiefel(2, 2), noise(2, 2, dtype=complex)),
    "Grassmann": on_grams((3, 2), jm.Grassmann(3, 2), definite(3)),
    "ComplexGrassmann": on_grams((3, 2), jm.Grassmann(3, 2), definite(3, complex)),
    "SpecialOrthogonalGroup": Job((3,), jm.SpecialOrthogonal(3), noise(3, 3)),
    "SymmetricPositiveDefinite": Job((2,), jm.SPD(2), definite(2) + noise(2, 2) / 9),
    "HermitianPositiveDefinite": Job((2,), jm.SPD(2), definite(2, complex) + noise(2, 2) / 9),
    "SpecialHermitianPositiveDefinite": Job(
        (2,), jm.SPD(2), definite(2, complex), lambda x: x / jnp.linalg.det(x) ** (1 / len(x))
    ),
    "FixedRankEmbedded": Job(
        (4, 3, 2), jm.FixedRank(4, 3, 2), noise(4, 3), jm.LowRank.dense, lambda u, s, vh: u * s @ vh
    ),
    "PSDFixedRank": on_grams((3, 2), jm.Euclidean(3, 2), definite(3)),
    "PSDFixedRankComplex": on_grams((3, 2), jm.Euclidean(3, 2), definite(3, complex)),
    "Positive": Job((2, 2), jm.Positive(2, 2), np.array([1, 2, 3, 4, 9.0]), with_sum, with_sum),
    "PoincareBall": Job((2,), jm.PoincareBall(2), np.array([0.2, 0.3, 0.9]), with_sum, with_sum),
    "Product": Job(
        (),
        jm.Product((jm.Sphere(3), jm.Sphere(2))),
        noise(5),
        jnp.concatenate,
        lambda *parts: jnp.concatenate(parts),
    ),
}


def misfit(found, target):
    gap = found - target
    return jnp.sum(jnp.real(gap * jnp.conj(gap)))


def pymanopt_value(name, job):
    import pymanopt

    if name == "Product":
        manifold = pymanopt.manifolds.Product([pymanopt.manifolds.Sphere(n) for n in (3, 2)])
    else:
        manifold = getattr(pymanopt.manifolds, name)(*job.arguments)
    if name == "UnitaryGroup":
        # Pymanopt 2.2.1 projects without conjugating, so its solvers stall far from the minimum.
        manifold.projection = lambda x, v: manifold.to_tangent_space(x, x.conj().T @ v)

    @pymanopt.function.jax(manifold)
    def cost(*point):
        return misfit(job.theirs(*point), job.target)

    np.random.seed(0)  # noqa: NPY002
    # Its ball has no transport, which conjugate gradients need.
    method = "SteepestDescent" if name == "PoincareBall" else "ConjugateGradient"
    optimizer = getattr(pymanopt.optimizers, method)(min_gradient_norm=1e-7, verbosity=0)
    return float(optimizer.run(pymanopt.Problem(manifold, cost)).cost)


if __name__ == "__main__":
    print(json.dumps({name: pymanopt_value(name, job) for name, job in JOBS.items()}))
