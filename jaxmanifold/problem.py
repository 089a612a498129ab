"""What a solver reads."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import ArrayManifold, Manifold
from jaxmanifold.pytree import Struct, hashable, static
from jaxmanifold.regularizers.base import Regularizer

Function = Callable[..., Any]
FUNCTIONS = ("cost", "gradient", "hessian", "hessian_diagonal", "preconditioner")


class Problem(Struct):
    """Minimise `cost(x, *args) + regularizer(x)` over `manifold`.

    Functions must be pure, as for `jax.jit`, and are compared by identity: pass data in `args`,
    and new data of the same shapes reuses the compiled program.

    Args:
        manifold: Where `x` lives.
        cost: `cost(x, *args)`, a real scalar.
        args: A tuple of arrays, numbers, or pytrees of them. Floating-point ones are cast to the
            precision of the solve; integers stay integers.
        regularizer: A nonsmooth term such as `L1(0.1)`.
        gradient: `gradient(x, *args)`, Euclidean, with df = Re⟨gradient, v⟩. Autodiff by default.
        hessian: `hessian(x, v, *args)`, the Euclidean product. Autodiff by default.
        hessian_diagonal: `hessian_diagonal(x, *args)`, real and broadcasting against `x`. Only
            the diagonal weight of `ManPG` and `AManPG` reads it.
        preconditioner: `preconditioner(x, v, *args)`, a positive definite approximation of the
            inverse Hessian applied to the tangent `v`. Smooth solvers project its output.
        start: Where `solve` starts when it gets neither `x0` nor `key`.
        dtype: The dtype of the point when `x0` does not give one.
    """

    manifold: Manifold
    cost: Function = static()
    args: tuple[Any, ...] = ()
    _: dataclasses.KW_ONLY
    regularizer: Regularizer | None = None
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
            _check_regularizer(self.manifold, self.regularizer)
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

    def is_array_in_lists(node: Any) -> bool:
        if not (isinstance(node, list) and node):
            return False
        return all(isinstance(item, numbers.Number) or is_array_in_lists(item) for item in node)

    def convert(path: Any, leaf: Any) -> Any:
        name = f"args{jax.tree_util.keystr(path)}"
        try:
            return leaf if isinstance(leaf, int | float | complex) else checks.as_array(name, leaf)
        except TypeError as error:
            raise TypeError(f"{error} Let the cost close over anything else.") from None

    return jax.tree.map_with_path(convert, tuple(args), is_leaf=is_array_in_lists)


def _check_regularizer(manifold: Manifold, regularizer: Any) -> None:
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer must be a term such as L1(0.1), or a subclass of Regularizer; "
            f"got {regularizer!r}."
        )
    if regularizer._kind not in manifold._accepted_terms:
        raise ValueError(
            f"{type(regularizer).__name__} is not supported on {manifold}. Regularizers work on "
            f"Stiefel, Sphere, Oblique and Euclidean; or add a smooth penalty to the cost."
        )
    if isinstance(manifold, ArrayManifold):
        regularizer._check_shape(manifold.shape)


class Sample(Struct):
    """The cost and its Euclidean gradient at a point."""

    x: Tree
    value: Array
    gradient: Tree


# Jitted so that the caller's functions are traced once, however many places evaluate them.
@jax.jit
def evaluate(problem: Problem, x: Tree) -> Sample:
    value, gradient = _value_and_gradient(problem, problem.manifold._lift(x))
    return Sample(x, value, gradient)


def cost_value(problem: Problem, x: Tree) -> Array:
    value = problem.cost(x, *problem.args)
    is_array = isinstance(value, jax.Array | np.ndarray)
    if value.shape if is_array else not isinstance(value, numbers.Number):
        found = f"shape {value.shape}" if is_array else type(value).__name__
        raise TypeError(f"cost must return a real scalar, got {found}. Is a jnp.sum missing?")
    if jnp.iscomplexobj(value):
        raise TypeError("cost must return a real scalar, got a complex one. Take jnp.real of it.")
    return jnp.asarray(value, tree.real_dtype(x))


def _value_and_gradient(problem: Problem, x: Tree) -> tuple[Array, Tree]:
    if problem.gradient is not None:
        return cost_value(problem, x), conform("gradient", problem.gradient(x, *problem.args), x)
    value, gradient = jax.value_and_grad(cost_value, argnums=1)(problem, x)
    # JAX returns the conjugate of the direction of steepest ascent.
    return value, jax.tree.map(jnp.conj, gradient)


def conform(name: str, output: Tree, like: Tree) -> Tree:
    """What the caller's function `name` returned, checked against `like` and in its dtypes."""
    found, expected = jax.tree.map(np.shape, output), jax.tree.map(np.shape, like)
    if found != expected:
        raise ValueError(f"{name} must return shape {expected}, got {found}.")

    def cast(leaf: Array, model: Array) -> Array:
        return jnp.asarray(leaf if jnp.iscomplexobj(model) else jnp.real(leaf), model.dtype)

    return jax.tree.map(cast, output, like)


def precondition(problem: Problem, x: Tree, v: Tree) -> Tree:
    if problem.preconditioner is None:
        return v
    smoothed = conform("preconditioner", problem.preconditioner(x, v, *problem.args), v)
    return problem.manifold.to_tangent(x, smoothed)


def euclidean_hessian(problem: Problem, x: Tree) -> Callable[[Tree], Tree]:
    """The product with the cost's Hessian at `x`. All products share one linearisation."""
    lifted, given = problem.manifold._lift(x), problem.hessian
    if given is not None:
        return lambda v: conform("hessian", given(lifted, v, *problem.args), lifted)
    return jax.linearize(lambda y: _value_and_gradient(problem, y)[1], lifted)[1]


def riemannian_hessian(problem: Problem, sample: Sample) -> Callable[[Tree], Tree]:
    """The product with the Riemannian Hessian, on tangents at `sample.x`."""
    manifold, x, product = problem.manifold, sample.x, euclidean_hessian(problem, sample.x)
    return lambda v: manifold.riemannian_hessian(
        x, sample.gradient, product(manifold._lift_tangent(x, v)), v
    )
