"""Four jobs of the gallery at a realistic size, beside Pymanopt. Prints Markdown.

Pymanopt runs twice: on our cost, differentiated and compiled by JAX, and on NumPy and SciPy
derivatives that share their work. Both of its best solvers run, each in a process of its own. All
start from one point, in float64, and must bring the gradient's norm to a millionth of that at the
start. One checker judges every end. They take turns, so that a slow spell falls on all of them, and
the best time counts.
"""

import argparse
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
from scipy.spatial.transform import Rotation

from bench.instances import Matrix
from bench.timing import in_a_new_process, print_header, print_row, timed

_REDUCTION, _SECONDS_ALLOWED, _TURNS = 1e-6, 40, 3

# At a point: the value, and functions for the Euclidean gradient and the product with the Hessian.
Local = tuple[float, Callable[[], list[Matrix]], Callable[..., list[Matrix]]]


@dataclasses.dataclass(frozen=True)
class Job:
    start: list[Matrix]
    at: Callable[..., Local]
    factors: Callable[[Any], list[Any]]  # from `pymanopt.manifolds`
    ours: Callable[[Any], tuple[Any, Any]]  # from `jaxmanifold`: the problem and its start
    as_theirs: Callable[[Any], list[Matrix]] = lambda x: [x]
    as_ours: Callable[..., Any] = lambda x: x


def _edges(rng: np.random.Generator, nodes: int, count: int) -> tuple[Matrix, Matrix]:
    i, j = np.triu_indices(nodes, 1)
    chosen = np.sort(rng.choice(len(i), count, replace=False))
    return i[chosen], j[chosen]


def _quadratic(times: Callable[[Matrix], Matrix]) -> Callable[[Matrix], Local]:
    """Re⟨x, times(x)⟩/2."""

    def at(x: Matrix) -> Local:
        image = times(x)
        return np.vdot(x, image).real / 2, lambda: [image], lambda v: [times(v)]

    return at


def max_cut(rng: np.random.Generator, n: int = 2000, edges: int = 20_000, rank: int = 64) -> Job:
    adjacency = scipy.sparse.csr_array((np.ones(edges), _edges(rng, n, edges)), (n, n))
    laplacian = scipy.sparse.csgraph.laplacian(adjacency + adjacency.T).tocsr()
    start, hessian = rng.standard_normal((rank, n)), -laplacian / 2
    start /= np.linalg.norm(start, axis=0)

    def ours(jm: Any) -> tuple[Any, Any]:
        def minus_cut(x: Any, laplacian: Any) -> Any:
            return -(x * (x @ laplacian)).sum() / 4

        return jm.Problem(jm.Oblique(rank, n), minus_cut, (laplacian,)), start

    # In column order SciPy's product needs no copies.
    at = _quadratic(lambda x: (hessian @ x.T).T)
    return Job([np.asfortranarray(start)], at, lambda m: [m.Oblique(rank, n)], ours)


def rotation_averaging(rng: np.random.Generator, n: int = 1000, edges: int = 10_000) -> Job:
    truth, (i, j) = Rotation.from_quat(rng.standard_normal((n, 4))), _edges(rng, n, edges)
    noise = Rotation.from_rotvec(0.1 * rng.standard_normal((edges, 3)))
    measured = (truth[i].inv() * truth[j] * noise).as_matrix()
    start = (truth * Rotation.from_rotvec(0.5 * rng.standard_normal((n, 3)))).as_matrix()
    # The transposed residuals are one sparse matrix times the stacked transposes.
    rows = np.arange(edges + 1)
    incidence = scipy.sparse.bsr_array((measured.mT, i, rows), (3 * edges, 3 * n))
    incidence -= scipy.sparse.bsr_array(
        (np.tile(np.eye(3), (edges, 1, 1)), j, rows), incidence.shape
    )
    hessian = (2 * incidence.T @ incidence).tocsr()

    def ours(jm: Any) -> tuple[Any, Any]:
        def misfit(r: Any) -> Any:
            return ((r[i] @ measured - r[j]) ** 2).sum()

        return jm.Problem(jm.Power(jm.SpecialOrthogonal(3), n), misfit), start

    at = _quadratic(lambda r: (hessian @ r.mT.reshape(-1, 3)).reshape(n, 3, 3).mT)
    return Job([start], at, lambda m: [m.SpecialOrthogonalGroup(3, k=n, retraction="polar")], ours)


def gaussian_mixture(rng: np.random.Generator, n: int = 10_000, d: int = 10, k: int = 5) -> Job:
    labels, centres = rng.integers(k, size=n), rng.standard_normal((k, d))
    shapes = np.eye(d) + 0.4 * rng.standard_normal((k, d, d)) / d**0.5
    points = centres[labels] + (shapes[labels] @ rng.standard_normal((n, d, 1)))[..., 0]
    means = centres + 0.5 * rng.standard_normal((k, d))
    covariances = np.tile(np.cov(points.T), (k, 1, 1))

    # Pymanopt has no simplex, so its weights are the softmax of free numbers.
    def at(logits: Matrix, means: Matrix, covariances: Matrix) -> Local:
        weights, precisions = scipy.special.softmax(logits), np.linalg.inv(covariances)
        offsets = points - means[:, None]
        u = offsets @ precisions
        levels = np.log(weights) - np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
        logs = levels[:, None] - np.einsum("knd,knd->kn", u, offsets) / 2
        shares = np.exp(logs - (peaks := logs.max(axis=0)))
        shares /= n * (totals := shares.sum(axis=0))
        masses = shares.sum(axis=1)
        weighted = functools.cache(lambda: shares[..., None] * u)

        def gradient() -> list[Matrix]:
            spread = masses[:, None, None] * precisions - weighted().mT @ u
            return [weights - masses, -(shares[:, None] @ u)[:, 0], spread / 2]

        def hessian(a: Matrix, m: Matrix, v: Matrix) -> list[Matrix]:
            a, turned = a - weights @ a, precisions @ v
            rises = np.einsum("knd,knd->kn", u, u @ (v / 2) + m[:, None])
            rises += (a - np.trace(turned, axis1=1, axis2=2) / 2)[:, None]
            change = shares * (rises - n * (shares * rises).sum(axis=0))
            gained, (first, second) = change.sum(axis=1), moments()
            pulled = (precisions @ m[..., None])[..., 0]
            cross = turned @ second + pulled[..., None] * first[:, None]
            spread = gained[:, None, None] * precisions - (change[..., None] * u).mT @ u
            spread += cross + cross.mT - masses[:, None, None] * turned @ precisions
            moved = (turned @ first[..., None])[..., 0] + masses[:, None] * pulled
            return [weights * a - gained, moved - (change[:, None] @ u)[:, 0], spread / 2]

        moments = functools.cache(lambda: ((shares[:, None] @ u)[:, 0], weighted().mT @ u))
        return -np.mean(peaks + np.log(totals)), gradient, hessian

    def ours(jm: Any) -> tuple[Any, Any]:
        import jax
        import jax.numpy as jnp

        def cost(x: Any, points: Any) -> Any:
            whiten = jnp.linalg.inv(jnp.linalg.cholesky(x[2]))
            z = whiten @ points.T - whiten @ x[1][..., None]
            levels = jnp.log(x[0] * jnp.diagonal(whiten, 0, 1, 2).prod(1) / (2 * np.pi) ** (d / 2))
            return -jax.nn.logsumexp(levels[:, None] - (z**2).sum(1) / 2, axis=0).mean()

        mixtures = jm.Product([jm.Simplex(k), jm.Euclidean(k, d), jm.Power(jm.SPD(d), k)])
        return jm.Problem(mixtures, cost, (points,)), [np.ones(k) / k, means, covariances]

    def from_logits(logits: Any, *others: Any) -> list[Any]:
        import jax

        return [jax.nn.softmax(logits), *others]

    return Job(
        [np.zeros(k), means, covariances],
        at,
        lambda m: [m.Euclidean(k), m.Euclidean(k, d), m.SymmetricPositiveDefinite(d, k=k)],
        ours,
        lambda x: [np.log(x[0]), *x[1:]],
        from_logits,
    )


def beamforming(rng: np.random.Generator, n: int = 256, directions: int = 100) -> Job:
    sectors = np.linspace([-40, 45], [-30, 55], directions // 2).ravel()
    degrees = np.r_[rng.uniform(10, 30), sectors]
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(n))) / n
    weights, start = np.r_[-1, np.full(directions, 100.0)], np.conj(n * steering[0])
    back = 2 * steering.conj().T * weights

    def ours(jm: Any) -> tuple[Any, Any]:
        def loss(w: Any) -> Any:
            return 100 * (abs(steering[1:] @ w) ** 2).sum() - abs(steering[0] @ w) ** 2

        return jm.Problem(jm.UnitModulus(n), loss), start

    at = _quadratic(lambda w: back @ (steering @ w))
    return Job([start], at, lambda m: [m.ComplexCircle(n)], ours)


JOBS = {job.__name__: job for job in (max_cut, rotation_averaging, gaussian_mixture, beamforming)}


def _by_autodiff(job: Job) -> Job:
    """Pymanopt's own JAX backend would compile nothing."""
    import jax

    import jaxmanifold as jm

    jax.config.update("jax_enable_x64", True)
    problem = job.ours(jm)[0]

    def cost(x: tuple[Any, ...]) -> Any:
        return problem.cost(job.as_ours(*x), *problem.args)

    def ascent(x: tuple[Any, ...]) -> list[Any]:
        return [part.conj() for part in jax.grad(cost)(x)]

    value, gradient = jax.jit(cost), jax.jit(ascent)
    hessian = jax.jit(lambda x, v: jax.jvp(ascent, (x,), (v,))[1])

    def at(*x: Matrix) -> Local:
        return (
            float(value(x)),
            lambda: jax.device_get(gradient(x)),
            lambda *v: jax.device_get(hessian(x, v)),
        )

    return dataclasses.replace(job, at=at)


def _their_problem(job: Job) -> Any:
    import pymanopt

    factors, count = job.factors(pymanopt.manifolds), len(job.start)
    manifold = pymanopt.manifolds.Product(factors) if count > 1 else factors[0]
    # Pymanopt never changes a point in place, and returns to the last but one after a rejection.
    known: list[tuple[Any, Local]] = []

    def at(x: Any) -> Local:
        found = next((local for point, local in known if point[0] is x[0]), None) or job.at(*x)
        known[:] = [(x, found), *(pair for pair in known if pair[1] is not found)][:2]
        return found

    def shaped(parts: list[Matrix]) -> Any:
        return parts if count > 1 else parts[0]

    def hessian(*given: Matrix) -> Any:
        x, v = given[:count], given[count:]
        return shaped(at(x)[2](*v))

    wrap = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        wrap(lambda *x: at(x)[0]),
        euclidean_gradient=wrap(lambda *x: shaped(at(x)[1]())),
        euclidean_hessian=wrap(hessian),
    )


def _job(name: str, seed: int) -> Job:
    return JOBS[name](np.random.default_rng(seed))


def _checked(name: str, seed: int, *points: list[Matrix]) -> list[tuple[float, float]]:
    """The value and the gradient's norm at the start, and then at each point."""
    problem = _their_problem(job := _job(name, seed))
    return [
        (problem.cost(x), problem.manifold.norm(x, problem.riemannian_gradient(x)))
        for x in (parts if len(parts) > 1 else parts[0] for parts in (job.start, *points))
    ]


def _ours(name: str, seed: int, tol: float) -> tuple[float, list[Matrix], float]:
    import jax

    import jaxmanifold as jm

    jax.config.update("jax_enable_x64", True)
    job = _job(name, seed)
    result, seconds, compiling = timed(functools.partial(jm.solve, *job.ours(jm), tol=tol), 7)
    return seconds, job.as_theirs(jax.tree.map(np.asarray, result.x)), compiling


def _pymanopt(
    name: str, seed: int, solver: str, autodiff: bool, tol: float
) -> tuple[float, list[Matrix]]:
    """The best of as many runs as fit in a second, and of at least two unless one is long."""
    import pymanopt

    job, seconds = _job(name, seed), []
    job = _by_autodiff(job) if autodiff else job
    limits = {"max_iterations": 10**6, "max_time": _SECONDS_ALLOWED, "min_step_size": 1e-16}
    while sum(seconds) < (10 if len(seconds) < 2 else 1):
        optimiser = getattr(pymanopt.optimizers, solver)(
            min_gradient_norm=tol, verbosity=0, **limits
        )
        problem, several = _their_problem(job), len(job.start) > 1
        began = time.perf_counter()
        x = optimiser.run(problem, initial_point=job.start if several else job.start[0]).point
        seconds.append(time.perf_counter() - began)
    return min(seconds), list(x) if several else [x]


def _fastest_peer(
    instance: tuple[str, int], autodiff: bool, tol: float, value: float
) -> tuple[float, str] | None:
    """The seconds of the faster solver, among those that reach `tol` and our `value`."""
    finished = []
    for solver in ("ConjugateGradient", "TrustRegions"):
        seconds, point = in_a_new_process(_pymanopt, *instance, solver, autodiff, tol)
        reached, norm = in_a_new_process(_checked, *instance, point)[1]
        if norm <= 1.001 * tol and np.isclose(reached, value, rtol=1e-8, atol=0):
            finished.append((seconds, solver))
    return min(finished, default=None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    theirs = "Pymanopt on the same cost, s", "Lead", "On NumPy derivatives, s", "Lead"
    print_header("Job", "Ours, s", "Compile, s", *theirs)
    for name in options.jobs:
        instance = name, options.seed
        tol = _REDUCTION * in_a_new_process(_checked, *instance)[0][1]
        seconds, point, compiling = in_a_new_process(_ours, *instance, tol)
        value, norm = in_a_new_process(_checked, *instance, point)[1]
        if norm > 1.001 * tol:
            raise RuntimeError(f"{name} ended at a gradient of {norm:.3g}, above {tol:.3g}.")
        peers = {mode: _fastest_peer(instance, mode, tol, value) for mode in (True, False)}
        for _ in range(_TURNS - 1):
            seconds = min(seconds, in_a_new_process(_ours, *instance, tol)[0])
            for mode, peer in peers.items():
                if peer:
                    again = in_a_new_process(_pymanopt, *instance, peer[1], mode, tol)[0]
                    peers[mode] = min(peer[0], again), peer[1]
        cells = []
        for peer in peers.values():
            if peer:
                cells += f"{peer[0]:.3g}, `{peer[1]}`", f"{peer[0] / seconds:.1f}"
            else:
                cells += f"unsolved in {_SECONDS_ALLOWED}", ""
        print_row(name, f"{seconds:.3g}", f"{compiling:.0f}", *cells)


if __name__ == "__main__":
    main()
