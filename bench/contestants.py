"""How each library is driven. Imports are local, so that a process loads only its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bench.instances import Instance, Matrix, remembered

Solve = Callable[[], list[Matrix]]
OURS = "jaxmanifold"
_PEER_BUDGET = 20_000
_PROGRAMS: dict[tuple, Callable[..., Any]] = {}


def jaxmanifold(instances: list[Instance]) -> Solve:
    """From NumPy data to NumPy points, so building the problem is timed too.

    The problem is built inside `jit`, which drops the work on its own start: that is given here.
    """
    import jax

    import jaxmanifold as jm

    jax.config.update("jax_enable_x64", True)
    first = instances[0]
    if len(instances) > 1:
        data = np.stack([instance.arguments[0] for instance in instances])
        starts = np.stack([instance.start for instance in instances])
        make = _PROGRAMS.setdefault(
            starts.shape,
            lambda a: jm.Problem(jm.Stiefel(*first.start.shape), lambda x: -(x * (a @ x)).sum()),
        )
        return lambda: list(np.asarray(jm.solve_many(make, data, starts, tol=first.tol).x))

    def solve(x0: Matrix, tol: float, *arguments: Any) -> jax.Array:
        return jm.solve(getattr(jm.problems, first.builder)(*arguments), x0, tol=tol).x

    sizes = [2 + index for index, given in enumerate(first.arguments) if isinstance(given, int)]
    program = _PROGRAMS.setdefault((first.builder,), jax.jit(solve, static_argnums=sizes))
    return lambda: [np.asarray(program(first.start, first.tol, *first.arguments))]


def _one_by_one(prepare: Callable[[Instance], Callable[[], Matrix]]) -> Callable[..., Solve]:
    def prepare_all(instances: list[Instance]) -> Solve:
        solves = [prepare(instance) for instance in instances]
        return lambda: [solve() for solve in solves]

    return prepare_all


def _slpg_options(instance: Instance) -> dict[str, Any]:
    options = {"gtol": instance.tol, "maxit": _PEER_BUDGET, "verbosity": 0}
    if weight := instance.weight:
        options["prox"] = lambda x, step: x - np.clip(x, -weight * step, weight * step)
    return options


def pystop(instance: Instance) -> Callable[[], Matrix]:
    from pystop.manifold import Stiefel
    from pystop.solver import SLPG, SLPG_smooth

    manifold = Stiefel(*instance.start.shape)
    if instance.weight:
        # With its default normal step, pystop diverges on S2 and on compressed modes.
        manifold.A = manifold.Feas_correction
    solver, options = SLPG if instance.weight else SLPG_smooth, _slpg_options(instance)
    return lambda: solver(instance.value_and_gradient, manifold, instance.start.copy(), **options)[
        0
    ]


def smopt(instance: Instance) -> Callable[[], Matrix]:
    from smopt import Stiefel, slpg, slpg_smooth

    manifold = Stiefel(*instance.start.shape)
    solver, options = slpg if instance.weight else slpg_smooth, _slpg_options(instance)
    return lambda: solver(instance.value_and_gradient, manifold, instance.start.copy(), **options)[
        0
    ]


def smopt_pencf(instance: Instance) -> Callable[[], Matrix]:
    from smopt import Stiefel, pencf

    manifold, options = Stiefel(*instance.start.shape), _slpg_options(instance)
    return lambda: pencf(instance.start.copy(), instance.value_and_gradient, manifold, **options)[0]


def pymanopt(instance: Instance) -> Callable[[], Matrix]:
    import pymanopt
    from pymanopt.manifolds import Oblique, Stiefel

    manifold = (Stiefel if instance.orthogonal else Oblique)(*instance.start.shape)
    sample, on_manifold = remembered(instance.value_and_gradient), pymanopt.function.numpy(manifold)

    @remembered
    def multiplier(x: Matrix) -> Matrix:
        if not instance.orthogonal:
            return np.einsum("ij,ij->j", x, sample(x)[1])
        return (x.T @ sample(x)[1] + sample(x)[1].T @ x) / 2

    # Given the Euclidean Hessian instead, pymanopt forms an n×n matrix for each product.
    def riemannian_hessian(x: Matrix, v: Matrix) -> Matrix:
        bend = v @ multiplier(x) if instance.orthogonal else v * multiplier(x)
        return manifold.projection(x, instance.hessian(x, v) - bend)

    problem = pymanopt.Problem(
        manifold,
        on_manifold(lambda x: sample(x)[0]),
        euclidean_gradient=on_manifold(lambda x: sample(x)[1]),
        riemannian_hessian=on_manifold(riemannian_hessian),
    )
    optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=instance.tol, verbosity=0)
    return lambda: optimizer.run(problem, initial_point=instance.start.copy()).point


CONTESTANTS: dict[str, Callable[[list[Instance]], Solve]] = {
    OURS: jaxmanifold,
    **{peer.__name__: _one_by_one(peer) for peer in (pymanopt, pystop, smopt, smopt_pencf)},
}


def able_to_solve(instance: Instance) -> list[str]:
    if instance.weight:
        return [OURS, "pystop", "smopt"]
    return list(CONTESTANTS) if instance.orthogonal else [OURS, "pymanopt"]
