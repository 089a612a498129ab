"""The caller's statement of a problem, and its checks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.manifolds.base import ArrayManifold, Manifold
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.product import Product, is_manifold
from jaxmanifold.pytree import Struct, hashable, static
from jaxmanifold.regularizers.base import Regularizer

Function = Callable[..., Any]
FUNCTIONS = ("cost", "gradient", "hessian", "hessian_diagonal", "preconditioner")


class Problem(Struct):
    """Minimise `cost(x, *args) + regularizer(x)` over `manifold`.

    Functions must be traceable, as for `jax.jit`. Each call reads what they close over afresh, and
    new data of the same shapes reuses the compiled program.

    Args:
        manifold: Where `x` lives.
        cost: `cost(x, *args)`, a real scalar.
        args: A tuple of arrays, numbers, or pytrees of them. Floating-point ones are cast to the
            precision of the solve; integers stay integers.
        regularizer: A nonsmooth term such as `L1(0.1)`. On a `Product` it is a pytree prefix of
            the point, with None for leaves that have no term.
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
    cost: Function = static()
    args: tuple[Any, ...] = ()
    _: dataclasses.KW_ONLY
    regularizer: Any = None
    gradient: Function | None = static(default=None, kw_only=True)
    hessian: Function | None = static(default=None, kw_only=True)
    hessian_diagonal: Function | None = static(default=None, kw_only=True)
    preconditioner: Function | None = static(default=None, kw_only=True)
    start: Any = None
    dtype: DTypeLike | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.manifold, Manifold):
            raise TypeError(
                f"Problem's first argument must be a manifold such as Stiefel(n, p), "
                f"got {self.manifold!r}."
            )
        for name in FUNCTIONS:
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "cost"):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
            self._set(**{name: hashable(function)})
        self._set(args=_checked_args(self.args))
        if self.regularizer is not None:
            self._set(regularizer=_checked_regularizer(self.manifold, self.regularizer))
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
    if not isinstance(manifold, Product):
        _check_term(manifold, regularizer)
        return regularizer
    if not jax.tree.leaves(regularizer, _is_term):
        return None
    for factor, term in factors_and_terms(manifold, regularizer):
        if term is not None:
            _check_term(factor, term)
    return regularizer


def _is_term(node: Any) -> bool:
    return isinstance(node, Regularizer)


def factors_and_terms(manifold: Manifold, regularizer: Any) -> list[tuple[Any, Any]]:
    """The innermost factors, in the order of a point's leaves, each with its term or None."""
    if manifold._offers(Constrained):
        return [(manifold, regularizer)]
    if not isinstance(manifold, Product):
        raise ValueError(
            f"{manifold} offers no proximal steps, which a Product with a regularizer or a "
            f"composite solver needs on every factor. Use factors such as Stiefel, Sphere, Oblique "
            f"and Euclidean; or add a smooth penalty to the cost, and use a smooth solver."
        )
    factors = jax.tree.leaves(manifold.manifolds, is_manifold)
    terms = _spread(regularizer, manifold.manifolds)
    return [pair for own in zip(factors, terms, strict=True) for pair in factors_and_terms(*own)]


def _spread(prefix: Any, manifolds: Any) -> list[Any]:
    """The part of `prefix` that belongs to each of the `manifolds`."""
    if is_manifold(manifolds) or prefix is None or _is_term(prefix):
        return [prefix] * len(jax.tree.leaves(manifolds, is_manifold))
    structure: Any
    branches, structure = jax.tree.flatten(manifolds, lambda node: node is not manifolds)
    try:
        own = structure.flatten_up_to(prefix)
    except ValueError:
        raise ValueError(
            f"On a Product, regularizer must be one term for all factors, or hold terms and None "
            f"in the same containers as {manifolds!r}; got {prefix!r}."
        ) from None
    return [term for pair in zip(own, branches, strict=True) for term in _spread(*pair)]


def _check_term(manifold: Manifold, term: Any) -> None:
    if not isinstance(term, Regularizer):
        raise TypeError(
            f"regularizer must be a term such as L1(0.1), or a subclass of Regularizer; "
            f"got {term!r}."
        )
    if term._kind not in manifold._accepted_terms:
        remedy = "Regularizers work on Stiefel, Sphere, Oblique, Euclidean and products of them"
        if term._kind == "constraint":
            remedy = "It needs Sphere, Oblique or Euclidean"
        elif "row_norms" in manifold._accepted_terms:
            remedy = "Its value depends on the basis: use L21, or work on Stiefel"
        raise ValueError(
            f"{type(term).__name__} is not supported on {manifold}. {remedy}; or add a smooth "
            f"penalty to the cost."
        )
    if isinstance(manifold, ArrayManifold):
        term._check_shape(manifold.shape)
