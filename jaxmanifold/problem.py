"""The caller's statement of a problem, and its checks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.placement import check_terms, placed
from jaxmanifold.pytree import Struct, hashable, static

Function = Callable[..., Any]
FUNCTIONS = ("cost", "gradient", "hessian", "hessian_diagonal", "preconditioner")


class Problem(Struct):
    """Minimise `cost(x, *args) + regularizer(x)` over `manifold`, under any constraints.

    Functions must be traceable, as for `jax.jit`. Each call reads what they close over afresh, and
    new data of the same shapes reuses the compiled program.

    Args:
        manifold: Where `x` lives.
        cost: `cost(x, *args)`, a real scalar. None is 0, if there is a term or a constraint.
        args: A tuple of arrays, numbers, or pytrees of them. Floating-point ones are cast to the
            precision of the solve; integers stay integers.
        regularizer: A nonsmooth term such as `L1(0.1)` or `Composed(L1(1), map)`, or several joined
            by `+`. On a `Product` it may be a pytree prefix of the point, with None for leaves
            that have no term.
        equalities: `equalities(x, *args)`, an array or a pytree of arrays that must be 0.
        inequalities: `inequalities(x, *args)`, the same, real, and at most 0.
        gradient: `gradient(x, *args)`, Euclidean, with df = Re⟨gradient, v⟩. Autodiff by default.
        hessian: `hessian(x, v, *args)`, the Euclidean product. Autodiff by default.
        hessian_diagonal: `hessian_diagonal(x, *args)`, real and broadcasting against `x`. Only
            the diagonal weight of `ManPG` and `AManPG` reads it.
        preconditioner: `preconditioner(x, v, *args)`, a positive definite approximation of the
            inverse Hessian applied to the tangent `v`. Its output is projected. Smooth solvers
            and `ProxSSN` use it.
        start: Where `solve` starts when it gets neither `x0` nor `key`.
        dtype: The dtype of the point when `x0` does not give one.

    Examples:
        The least eigenvalue of a matrix:

        >>> def cost(x, a):
        ...     return x @ a @ x
        >>> problem = jm.Problem(jm.Sphere(3), cost, args=(np.diag([5.0, 2.0, 7.0]),))
        >>> print(f"{jm.solve(problem, [1, 1, 1]).value:.3f}")
        2.000
    """

    manifold: Manifold
    cost: Function = static(default=None)
    args: tuple[Any, ...] = ()
    _: dataclasses.KW_ONLY
    regularizer: Any = None
    gradient: Function | None = static(default=None, kw_only=True)
    hessian: Function | None = static(default=None, kw_only=True)
    hessian_diagonal: Function | None = static(default=None, kw_only=True)
    preconditioner: Function | None = static(default=None, kw_only=True)
    start: Any = None
    dtype: DTypeLike | None = static(default=None, kw_only=True)
    equalities: Function | None = static(default=None, kw_only=True)
    inequalities: Function | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.manifold, Manifold):
            raise TypeError(
                f"Problem's first argument must be a manifold such as Stiefel(n, p), "
                f"got {self.manifold!r}."
            )
        if self.regularizer is not None:
            self._set(regularizer=_checked_regularizer(self.manifold, self.regularizer))
        others = self.regularizer, self.equalities, self.inequalities
        if self.cost is None and any(other is not None for other in others):
            self._set(cost=_no_cost)
        for name in (*FUNCTIONS, "equalities", "inequalities"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "cost"):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
            self._set(**{name: hashable(function)})
        self._set(args=_checked_args(self.args))
        if self.start is not None:
            self._set(start=self.manifold._as_point("start", self.start))
        if self.dtype is not None:
            self._set(dtype=checked_dtype("dtype", self.dtype))


def checked_dtype(name: str, dtype: DTypeLike) -> np.dtype[Any]:
    dtype = jnp.dtype(dtype)
    if dtype.name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(f"{name} must be float32, float64, complex64 or complex128; got {dtype}.")
    return dtype


def _checked_args(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(a,); got {type(args).__name__}.")
    try:
        return checks.as_arrays("args", tuple(args))
    except TypeError as error:
        raise TypeError(f"{error} Let the cost close over anything else.") from None


def _checked_regularizer(manifold: Manifold, regularizer: Any) -> Any:
    check_terms(placement := placed(manifold, regularizer))
    return regularizer if placement.composed or any(placement.direct) else None


def _no_cost(x: Any, *args: Any) -> float:
    return 0.0
