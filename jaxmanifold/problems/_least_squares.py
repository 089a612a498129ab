"""Nonlinear least squares on any manifold."""

from typing import Any

from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.backend.tracing import as_written
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.problem import Function, Problem
from jaxmanifold.pytree import hashable
from jaxmanifold.squares import LOSSES, SumOfSquares


class LeastSquares(Problem):
    """A `Problem` whose cost is a pytree, so that the scale of its loss is a leaf."""

    cost: SumOfSquares

    def __post_init__(self) -> None:
        cost = self.cost
        super().__post_init__()
        if isinstance(cost, SumOfSquares):
            self._set(cost=cost)


def least_squares(
    manifold: Manifold,
    residual: Function,
    args: tuple[Any, ...] = (),
    *,
    loss: str | None = None,
    scale: ArrayLike | None = None,
    start: Any = None,
) -> Problem:
    """Minimise ½‖residual(x, *args)‖² over `manifold`. The default solver is `LevenbergMarquardt`.

    Args:
        manifold: Where `x` lives.
        residual: `residual(x, *args)`, an array or a pytree of arrays, real or complex.
        args: As for `Problem`.
        loss: What replaces ½r² for each entry of modulus r, to limit the pull of outliers.
            "huber" is ½r² up to the scale s, and s·(r − s/2) beyond. "cauchy" is
            ½s²·log(1 + r²/s²), which is not convex.
        scale: That s, in the units of the residual. It is 1 unless given.
        start: Where `solve` starts when it gets neither `x0` nor `key`.

    Examples:
        >>> def misfit(b, t, y):
        ...     return b[0] * jnp.exp(-b[1] * t) - y
        >>> t = np.linspace(0, 1e-3, 20)
        >>> problem = jm.problems.least_squares(jm.Euclidean(2), misfit, (t, 5 * np.exp(-2e3 * t)))
        >>> print(np.round(jm.solve(problem, [1, 1e3]).x).tolist())
        [5.0, 2000.0]
    """
    if not callable(residual):
        raise TypeError(f"residual must be a function, got {type(residual).__name__}.")
    checks.choice("loss", loss, LOSSES)
    if loss is None and scale is not None:
        raise ValueError('scale belongs to a robust loss: pass loss="huber" or loss="cauchy" too.')
    scale = checks.Range(above=0).check("scale", 1.0 if scale is None else scale)
    cost = SumOfSquares(as_written(residual, hashable(residual)), loss, scale)
    return LeastSquares(manifold, cost, args, start=start)
