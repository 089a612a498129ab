"""Terms of a map, beside Pymanopt on a smoothed cost with shrinking smoothing. Prints Markdown.

Pymanopt gets NumPy derivatives, and √(a² + μ²) for |a|. μ falls tenfold in each stage, from the
size of a typical entry, until its objective is close to that of our solve with no options. Both of
its best solvers run, each in a process of its own. For a race to equal accuracy, our `tol` falls
tenfold in the same way, until our objective is at least as low as Pymanopt's.
"""

import argparse
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from bench.instances import Matrix, random_frame
from bench.timing import in_a_new_process, print_header, print_row, timed

_STAGES, _ITERATIONS = 8, 1000
# The share by which the peer may end above our objective. Its last digits would cost it most.
_CLOSE = 1e-6
_TOLERANCES = np.logspace(0, -12, 13)


@dataclasses.dataclass(frozen=True)
class Model:
    """⟨X, QX⟩ + weight·‖A(X)‖₁ over orthonormal frames, in NumPy, and the same as our problem."""

    start: list[Matrix]
    weight: float
    quadratic: Callable[..., list[Matrix]]
    image: Callable[..., Matrix]  # A(X)
    push: Callable[..., Matrix]  # A′(X)V
    pull: Callable[..., list[Matrix]]  # A′(X)*Y
    bends: bool  # whether A is quadratic, not linear
    manifold: str
    ours: Callable[[], tuple[Any, Any]]  # the problem and its start
    as_frames: Callable[[Any], list[Matrix]]

    def value(self, x: list[Matrix]) -> float:
        return _inner(x, self.quadratic(x)) + self.weight * np.abs(self.image(x)).sum()


def _inner(u: list[Matrix], v: list[Matrix]) -> float:
    return sum(map(np.vdot, u, v))


def robust_subspace(rng: np.random.Generator, m: int = 20_000, n: int = 200) -> Model:
    normal, a = random_frame(rng, n, 1), rng.standard_normal((m, n))
    a[3 * m // 10 :] -= a[3 * m // 10 :] @ normal @ normal.T
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    start = random_frame(rng, n, 1)[:, 0]

    def ours() -> tuple[Any, Any]:
        import jaxmanifold as jm

        term = jm.Composed(jm.L1(1), lambda x, a: a @ x)
        return jm.Problem(jm.Sphere(n), None, (a,), regularizer=term), start

    maps = lambda x: a @ x[0], lambda _, v: a @ v[0], lambda _, y: [y @ a]
    return Model([start], 1, lambda x: [0 * x[0]], *maps, False, "Sphere", ours, lambda x: [x])


def sparse_cca(rng: np.random.Generator, m: int = 2000, n: int = 500, p: int = 3) -> Model:
    views = rng.standard_normal((2, m, n))
    views[:, :, : 8 * p] += np.repeat(rng.standard_normal((m, p)) * np.linspace(2, 1, p), 8, axis=1)
    views /= views.std(axis=1, keepdims=True)
    own, cross = [view.T @ view / m for view in views], views[0].T @ views[1] / m
    # Pymanopt has no generalised Stiefel manifold, so it works on RX, with B = RᵀR.
    roots = [np.linalg.cholesky(b).T for b in own]
    inverses = [np.linalg.inv(root) for root in roots]
    coupling, weight = -inverses[0].T @ cross @ inverses[1] / 2, 0.08
    start = [random_frame(rng, n, p) for _ in range(2)]

    def image(x: list[Matrix]) -> Matrix:
        return np.stack(list(map(np.matmul, inverses, x)))

    def ours() -> tuple[Any, Any]:
        import jaxmanifold as jm

        frames = jm.Product([jm.GeneralizedStiefel(n, p, b) for b in own])
        cost = lambda x, cross: -(x[0] * (cross @ x[1])).sum()  # noqa: E731
        return jm.Problem(frames, cost, (cross,), regularizer=jm.L1(weight)), list(image(start))

    return Model(
        start,
        weight,
        lambda x: [coupling @ x[1], coupling.T @ x[0]],
        image,
        lambda _, v: image(v),
        lambda _, y: [inverse.T @ part for inverse, part in zip(inverses, y, strict=True)],
        False,
        "Stiefel",
        ours,
        lambda x: list(map(np.matmul, roots, x)),
    )


def spectral_clustering(rng: np.random.Generator, n: int = 500, p: int = 5) -> Model:
    labels = np.arange(n) % p
    edges = np.triu(rng.random((n, n)) < np.where(labels[:, None] == labels, 0.4, 0.05), 1)
    adjacency = (edges | edges.T).astype(float)
    laplacian = np.eye(n) - adjacency / np.sqrt(np.outer(adjacency.sum(0), adjacency.sum(0)))
    start, weight = random_frame(rng, n, p), 1e-3

    def ours() -> tuple[Any, Any]:
        import jaxmanifold as jm

        term = jm.Composed(jm.L1(weight), lambda x, _: x @ x.T)
        cost = lambda x, laplacian: (x * (laplacian @ x)).sum()  # noqa: E731
        return jm.Problem(jm.Grassmann(n, p), cost, (laplacian,), regularizer=term), start

    return Model(
        [start],
        weight,
        lambda x: [laplacian @ x[0]],
        lambda x: x[0] @ x[0].T,
        lambda x, v: np.hstack([x[0], v[0]]) @ np.hstack([v[0], x[0]]).T,
        lambda x, y: [2 * y @ x[0]],
        True,
        "Grassmann",
        ours,
        lambda x: [x],
    )


MODELS = {model.__name__: model for model in (robust_subspace, sparse_cca, spectral_clustering)}


def _ours(name: str, seed: int, goal: float | None = None) -> tuple[float, float, float]:
    """The seconds, the objective and the compiling, with the largest `tol` that reaches `goal`."""
    import jax

    import jaxmanifold as jm

    jax.config.update("jax_enable_x64", True)
    model = MODELS[name](np.random.default_rng(seed))
    solve = functools.partial(jm.solve, *model.ours())

    def value(result: Any) -> float:
        if not result.converged:
            raise RuntimeError(f"{name} did not converge: {result}")
        # Exact zeros leave the point off the manifold by as much as `tol` allows.
        frames = model.as_frames(jax.tree.map(np.asarray, result.x))
        return model.value([_orthonormal(frame) for frame in frames])

    tol = None if goal is None else next(t for t in _TOLERANCES if value(solve(tol=t)) <= goal)
    result, seconds, compiling = timed(functools.partial(solve, tol=tol), 3)
    return seconds, value(result), compiling


def _orthonormal(frame: Matrix) -> Matrix:
    return scipy.linalg.polar(frame.reshape(len(frame), -1))[0].reshape(frame.shape)


def _smoothed(model: Model, manifold: Any, mu: float) -> Any:
    import pymanopt

    count, shape = len(model.start), model.start[0].shape

    # Value, gradient and Hessian share their work at a point, which its bytes stand for.
    @functools.lru_cache(2)
    def at(point: bytes) -> tuple[Any, ...]:
        image = model.image(x := list(np.frombuffer(point).reshape(count, *shape)))
        size = np.sqrt(image * image + mu * mu)
        return model.quadratic(x), size, model.weight * image / size

    @functools.lru_cache(1)
    def bending(point: bytes) -> Matrix:
        size = at(point)[1]
        return model.weight * mu * mu / (size * size * size)

    def cost(*x: Matrix) -> float:
        product, size, _ = at(np.stack(x).tobytes())
        return _inner(list(x), product) + model.weight * size.sum()

    def gradient(*x: Matrix) -> list[Matrix]:
        product, _, slope = at(np.stack(x).tobytes())
        return [2 * a + b for a, b in zip(product, model.pull(x, slope), strict=True)]

    def hessian(*given: Matrix) -> list[Matrix]:
        x, v, point = given[:count], given[count:], np.stack(given[:count]).tobytes()
        parts = [
            [2 * a for a in model.quadratic(v)],
            model.pull(x, bending(point) * model.push(x, v)),
        ]
        parts += [model.pull(v, at(point)[2])] if model.bends else []
        return list(map(sum, zip(*parts, strict=True)))

    wrap = pymanopt.function.numpy(manifold)
    derivatives = {"euclidean_gradient": wrap(gradient), "euclidean_hessian": wrap(hessian)}
    return pymanopt.Problem(manifold, wrap(cost), **derivatives)


def _pymanopt(name: str, seed: int, solver: str, ours: float) -> tuple[float, float]:
    """The time until it is close to `ours` or out of stages, and the share by which it is above."""
    import pymanopt

    model = MODELS[name](np.random.default_rng(seed))
    kind, x = getattr(pymanopt.manifolds, model.manifold), model.start
    manifold = pymanopt.manifolds.Product([kind(*part.shape) for part in x])
    mu, began = np.abs(model.image(x)).mean(), time.perf_counter()
    for _ in range(_STAGES):
        # A stage need not be solved much beyond its own bias.
        tol = 0.1 * mu * model.weight * np.linalg.norm(model.pull(x, np.sign(model.image(x))))
        options = {"max_iterations": _ITERATIONS, "min_gradient_norm": tol, "verbosity": 0}
        optimiser = getattr(pymanopt.optimizers, solver)(**options)
        x = optimiser.run(_smoothed(model, manifold, mu), initial_point=x).point
        if (above := (model.value(x) - ours) / abs(ours)) <= _CLOSE:
            break
        mu /= 10
    return time.perf_counter() - began, above


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    solvers = "ConjugateGradient", "TrustRegions"
    columns = [f"`{solver}`, s" for solver in solvers]
    ours = "Ours to its objective, s", "Lead", "With no options, s", "Lead", "Compile, s"
    print_header("Model", *columns, *ours)
    for name in options.models:
        seconds, value, compiling = in_a_new_process(_ours, name, options.seed)
        ends = [in_a_new_process(_pymanopt, name, options.seed, s, value) for s in solvers]
        cells = [f"{taken:.1f} ({above:+.0e})" for taken, above in ends]
        # A solver that never comes close is timed only if none does.
        theirs, above = min([end for end in ends if end[1] <= _CLOSE] or ends)
        matched = in_a_new_process(_ours, name, options.seed, value + max(above, 0) * abs(value))[0]
        for taken in (matched, seconds):
            cells += f"{taken:.2f}", f"{theirs / taken:.1f}"
        print_row(name, *cells, f"{compiling:.0f}")


if __name__ == "__main__":
    main()
