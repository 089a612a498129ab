"""Preconditioned conjugate gradients, for every symmetric system in the library."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.pytree import Struct


class Krylov(Struct):
    """Where the iteration ended. A `blocked` one did not move along its last `direction`."""

    solution: Tree
    residual: Tree  # rhs − operator(solution)
    residual_norm: Array
    direction: Tree
    curvature: Array  # ⟨direction, operator(direction)⟩
    descent: Array  # ⟨residual, direction⟩
    # Inner products in the metric of the inverse preconditioner, which measures the radius.
    solution_square: Array
    cross: Array
    direction_square: Array
    least_curvature: Array  # the lowest Rayleigh quotient of any direction
    early_curvature: Array  # the same, until the residual first fell to `watch_until`
    watching: Array
    blocked: Array  # by curvature that is not positive, or by the radius
    steps: Array


@standard_promotion
def conjugate_gradient(
    operator: Operator,
    rhs: Tree,
    *,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    precondition: Operator = lambda v: v,
    project: Operator = lambda v: v,
    inner: Callable[[Tree, Tree], Array] = tree.inner,
    radius: ArrayLike = jnp.inf,
    min_curvature: ArrayLike = 0.0,
    residual_size: Callable[[Tree], Array] | None = None,
    watch_until: ArrayLike = 0.0,
    suffices: Callable[[Krylov], Array] | None = None,
    active: Array | bool = True,
) -> Krylov:
    """Iterate from zero until ‖rhs − operator(x)‖ ≤ `tolerance`, or the way is blocked.

    It ends sooner if what it has reached `suffices`.

    For a system on a subspace, `project` drops what rounding leaves outside it. Beside a small
    residual, that part would pass for curvature.
    """

    size = residual_size or (lambda residual: jnp.sqrt(inner(residual, residual)))

    def step(last: Krylov) -> Krylov:
        smoothed = precondition(last.residual)
        descent = inner(last.residual, smoothed)
        beta = descent / last.descent
        direction = tree.add_scaled(smoothed, beta, last.direction)
        cross = beta * last.cross
        direction_square = descent + beta**2 * last.direction_square

        image = operator(direction)
        curvature = inner(direction, image)
        alpha = descent / curvature
        reach = last.solution_square + alpha * (2 * cross + alpha * direction_square)
        positive = (curvature > min_curvature * direction_square) & (descent > 0)
        blocked = ~(positive & (reach < jnp.square(radius)))

        def move(vector: Tree, length: Array, along: Tree) -> Tree:
            return tree.where(blocked, vector, tree.add_scaled(vector, length, along))

        residual = project(move(last.residual, -alpha, image))
        watching = last.watching & (last.residual_norm > watch_until)
        least = jnp.minimum(last.least_curvature, curvature / inner(direction, direction))
        return Krylov(
            solution=move(last.solution, alpha, direction),
            residual=residual,
            residual_norm=size(residual),
            direction=direction,
            curvature=curvature,
            descent=descent,
            solution_square=jnp.where(blocked, last.solution_square, reach),
            cross=move(cross, alpha, direction_square),
            direction_square=direction_square,
            least_curvature=least,
            early_curvature=jnp.where(watching, least, last.early_curvature),
            watching=watching,
            blocked=blocked,
            steps=last.steps + 1,
        )

    def unfinished(last: Krylov) -> Array:
        able = active & ~last.blocked & (last.residual_norm > tolerance) & (last.steps < max_steps)
        return able if suffices is None else able & ~suffices(last)

    zero, origin = jnp.zeros((), tree.real_dtype(rhs)), tree.zeros_like(rhs)
    rhs = project(rhs)
    start = Krylov(
        solution=origin,
        residual=rhs,
        residual_norm=size(rhs),
        direction=origin,
        curvature=zero,
        descent=zero + jnp.inf,  # so that the first direction has no memory
        solution_square=zero,
        cross=zero,
        direction_square=zero,
        least_curvature=zero + jnp.inf,
        early_curvature=zero + jnp.inf,
        watching=jnp.bool_(True),
        blocked=jnp.bool_(False),
        steps=jnp.int32(0),
    )
    return control.while_loop(unfinished, step, start)
