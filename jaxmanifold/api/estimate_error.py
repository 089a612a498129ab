"""The distance to a minimiser, for a point from anywhere."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmanifold.api.call import entered, entry_settings
from jaxmanifold.api.solve import completed
from jaxmanifold.backend import control
from jaxmanifold.backend.programs import compiled
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import replace
from jaxmanifold.result import Status

# Newton steps from a point that is at all near need a few of these, and prox steps the rest.
_MAX_STEPS = 500
# Kinks slow the steps under a stiff penalty. Equalities have none, and can take what float64 bears.
_STIFF_PENALTY, _STIFFEST_PENALTY = 100, 1e5


@entry_settings()
def estimate_error(problem: Problem, x: Any) -> Array:
    """The distance from `x` to the nearby minimiser, leaving out symmetries.

    It takes Newton steps from `x` until `tol=None` is met, and adds the error that is left to the
    distance covered. So it judges a point from any library, with or without exact zeros. It is
    infinite at a saddle, and wherever no minimiser is in sight. Its derivatives are zero.

    Args:
        problem: The problem to judge `x` by.
        x: A point. One that is off the manifold is projected first.

    Examples:
        The gradient at this point is tiny, but so is the curvature:

        >>> problem = jm.Problem(jm.Euclidean(2), lambda x: x[0] ** 2 + 1e-8 * (x[1] - 5) ** 2)
        >>> print(f"{jm.estimate_error(problem, [0, 2]):.2f}")
        3.00
    """
    if x is None:
        raise TypeError("x must be a point of the manifold, got None.")
    call = entered(problem, x, None, None, _MAX_STEPS, None, None, None, 0, False)
    if call.problem.split is not None:
        # Under a weak penalty the first subproblem would carry the point away.
        real = call.tolerance.absolute.dtype
        smooth = problem.regularizer is None and not problem.inequalities and real == np.float64
        penalty = np.asarray(_STIFFEST_PENALTY if smooth else _STIFF_PENALTY, real)
        stiff = replace(call.start.solver, penalty=penalty)
        call = replace(call, start=replace(call.start, solver=stiff))
    result = completed(replace(call, tolerance=replace(call.tolerance, thorough=np.True_)))
    manifold = call.problem.manifold
    distance = compiled(_distance, manifold, call.start.x, result, keep=manifold._compiles)
    # The program reads `x` in place, and the caller may refill it next.
    return distance if control.is_transformed() else distance.block_until_ready()


def _distance(manifold: Manifold, x: Tree, result: Any) -> Array:
    def square(factor: Manifold, x: Tree, y: Tree) -> Array:
        try:
            return factor.distance(x, y) ** 2
        except NotImplementedError:
            gap = tree.subtract(factor.to_tangent(x, y), factor.to_tangent(x, x))
            return factor.inner(x, gap, gap)

    manifold, x, result = jax.lax.stop_gradient((manifold, x, result))
    squares = manifold._per_factor(square, manifold.project(x), result.x)
    distance = jnp.sqrt(tree.total(jax.tree.map(jnp.sum, squares))) + result.error
    found = result.converged | (result.status == int(Status.IMPRECISE))
    return jnp.where(found & ~result.state.remainder.review.left_a_saddle, distance, jnp.inf)
