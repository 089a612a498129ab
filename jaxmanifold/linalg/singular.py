"""Semidefinite systems that are known only approximately, and may have no solution."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.tree import Operator, Tree

_STAGES = 4


@standard_promotion
def least_norm_solution(
    operator: Operator,
    rhs: Tree,
    *,
    inner: Callable[[Tree, Tree], Array],
    project: Operator,
    accuracy: Array,
    zero_eigenvalue: Array,
    noise: Array,
    max_steps: int,
    active: Array,
) -> tuple[Tree, Array]:
    """The shortest y with operator(y) = rhs in the range of `project`, or NaN if there is none.

    With it comes whether the system showed no sign of being singular.

    `noise` is the share of `rhs` that may be rounding. Errors of relative size `accuracy` leave a
    trace of `rhs` in the null space, and CG diverges once it reaches that trace. So it runs in
    stages, from a residual of √accuracy down to `accuracy`, and a stage counts only if it needs no
    eigenvalue below `zero_eigenvalue`. The system is consistent if the first stage counts. Two last
    stages go on below the trace, for a system that has none but is ill-conditioned. A stage that
    runs out of steps has shown no trace, and leaves the answer unknown.
    """
    unit = tree.largest_entry(rhs)
    rhs = tree.scale(1 / unit, rhs)
    size = jnp.sqrt(inner(rhs, rhs))

    def unfinished(carry: tuple[Tree, Tree, Array, Array]) -> Array:
        return active & ~carry[3] & (carry[2] < _STAGES + 2)

    def refine(carry: tuple[Tree, Tree, Array, Array]) -> tuple[Tree, Tree, Array, Array]:
        solution, residual, stage, _ = carry
        power = 0.5 + 0.5 * stage.astype(size.dtype) / (_STAGES - 1)
        share = jnp.minimum(accuracy ** jnp.minimum(power, 1), 0.01) + noise
        beyond = jnp.select([stage < _STAGES, stage == _STAGES], [1, 0.2], 1e-3).astype(size.dtype)
        tolerance = beyond * share * size
        krylov = conjugate_gradient(
            operator,
            residual,
            project=project,
            inner=inner,
            tolerance=tolerance,
            radius=jnp.sqrt(inner(residual, residual)) / zero_eigenvalue,
            min_curvature=zero_eigenvalue,
            max_steps=max_steps,
            active=unfinished(carry),
        )
        counts = krylov.residual_norm <= tolerance
        solution = tree.where(counts, tree.add(solution, krylov.solution), solution)
        stage = jnp.where(counts | krylov.blocked | (stage >= _STAGES), stage + counts, 0)
        return solution, krylov.residual, stage, ~counts

    start = (tree.zeros_like(rhs), rhs, jnp.int32(0), jnp.bool_(False))
    solution, _, stages, _ = control.while_loop(unfinished, refine, start)
    return tree.scale(jnp.where(stages > 0, unit, jnp.nan), solution), stages == _STAGES + 2
