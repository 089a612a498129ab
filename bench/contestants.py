"""How each library is driven. Imports are local, so that a process loads only its own."""

from collections.abc import Callable

import numpy as np

from bench.instances import Composite, Matrix

Solve = Callable[[], Matrix]
OURS = "jaxmanifold"
_PEER_BUDGET = 20_000


def jaxmanifold(instance: Composite) -> Solve:
    """From NumPy data to a NumPy point, so building the problem is timed too."""
    import jax

    import jaxmanifold as jm

    jax.config.update("jax_enable_x64", True)
    build = getattr(jm.problems, instance.builder)
    return lambda: np.asarray(
        jm.solve(build(*instance.arguments), instance.start, tol=instance.tol).x
    )


def _l1_prox(weight: float) -> Callable[[Matrix, float], Matrix]:
    return lambda x, step: x - np.clip(x, -weight * step, weight * step)


def pystop(instance: Composite) -> Solve:
    from pystop.manifold import Stiefel
    from pystop.solver import SLPG

    manifold = Stiefel(*instance.start.shape)
    # With its default normal step, pystop diverges on S2 and on compressed modes.
    manifold.A = manifold.Feas_correction
    options = {"gtol": instance.tol, "maxit": _PEER_BUDGET, "verbosity": 0}
    prox = _l1_prox(instance.weight)
    return lambda: SLPG(
        instance.value_and_gradient, manifold, Xinit=instance.start.copy(), prox=prox, **options
    )[0]


def smopt(instance: Composite) -> Solve:
    from smopt import Stiefel, slpg

    manifold = Stiefel(*instance.start.shape)
    options = {"gtol": instance.tol, "maxit": _PEER_BUDGET, "verbosity": 0}
    prox = _l1_prox(instance.weight)
    return lambda: slpg(
        instance.value_and_gradient, manifold, xinit=instance.start.copy(), prox=prox, **options
    )[0]


CONTESTANTS = {OURS: jaxmanifold, "pystop": pystop, "smopt": smopt}
