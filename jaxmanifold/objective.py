"""What a solver reads: the function to minimise, with its gradient and curvature."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmanifold.backend.tracing import linearised
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.factored import lift, lift_tangent
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.regularizers.base import Regularizer, Zero, real_like
from jaxmanifold.split import Split
from jaxmanifold.squares import SumOfSquares

M = TypeVar("M", bound=Manifold, covariant=True)


class Evaluation(Struct):
    """The smooth part and its Euclidean gradient at a point: what one call of the cost gives."""

    x: Tree
    value: Array
    gradient: Tree


class Objective(Struct, Generic[M]):
    """f + h on a manifold. f is a caller's cost, or a model that a solver has made of one.

    Its functions close over their data, so it lives within one trace.
    """

    manifold: M
    regularizer: Any
    value_and_gradient: Callable[[Tree], tuple[Array, Tree]]  # of f, at a lifted point
    curvature: Callable[[Tree], Operator | None] | None = None  # ∇²f there, if it is given
    hessian_diagonal: Callable[[Tree], Tree] | None = None
    preconditioner: Callable[[Tree, Tree], Tree] | None = None
    split: Any = None  # h as a `Split`, in place of `regularizer`, if it has no tangent prox
    squares: Any = None  # f as a `SumOfSquares` of a lifted point, if it is one and there is no h

    @staticmethod
    def of(problem: Problem) -> "Objective[Any]":
        def given(name: str, check: Callable[..., Tree]) -> Any:
            function = getattr(problem, name)
            return function and (lambda *xs: check(name, function(*xs, *problem.args), xs[-1]))

        def value_and_gradient(x: Tree) -> tuple[Array, Tree]:
            if gradient := given("gradient", _conform):
                return cost_value(problem, x), gradient(x)
            value, conjugate = jax.value_and_grad(cost_value, argnums=1)(problem, x)
            # JAX returns the conjugate of the direction of steepest ascent.
            return value, jax.tree.map(jnp.conj, conjugate)

        hessian = given("hessian", _conform)
        traced: Split | None = getattr(problem, "split", None)
        split = traced and replace(traced, outputs=lambda x: traced.outputs(x, *problem.args))
        return Objective(
            problem.manifold,
            problem.regularizer,
            # With `jit` it is traced once, however many places evaluate it.
            jax.jit(value_and_gradient),
            hessian and (lambda x: functools.partial(hessian, x)),
            given("hessian_diagonal", lambda _, diagonal, x: jax.tree.map(real_like, diagonal, x)),
            given("preconditioner", _conform),
            split,
            _squares(problem) if split is None and problem.regularizer is None else None,
        )

    @property
    def term(self) -> Regularizer:
        """h, which is 0 if there is no regularizer."""
        return self.regularizer or Zero()

    def evaluate(self, x: Tree) -> Evaluation:
        return Evaluation(x, *self.value_and_gradient(lift(self.manifold, x)))

    def total(self, at: Evaluation) -> Array:
        return at.value if self.regularizer is None else at.value + self.regularizer.value(at.x)

    def precondition(self, x: Tree, v: Tree) -> Tree:
        given = self.preconditioner
        return v if given is None else self.manifold.to_tangent(x, given(x, v))

    def euclidean_hessian(self, x: Tree) -> Operator:
        """The product with ∇²f at `x`. All products share one linearisation."""
        return self.lifted_hessian(lift(self.manifold, x))

    def lifted_hessian(self, lifted: Tree) -> Operator:
        exact = self.exact_hessian(lifted)
        return exact or self.differenced_hessian(lifted, self.value_and_gradient(lifted)[1])

    def exact_hessian(self, lifted: Tree) -> Operator | None:
        if self.curvature is not None:
            return self.curvature(lifted)
        return linearised(lambda y: self.value_and_gradient(y)[1], lifted)

    def differenced_hessian(self, lifted: Tree, gradient: Tree) -> Operator:
        """For a gradient with no derivative. It has half the digits of the exact product."""

        def product(v: Tree) -> Tree:
            peak = tree.largest_entry(v)
            unit = tree.scale(1 / peak, v)
            # The size of the entries that v moves, after Brown and Saad.
            size = tree.inner(*jax.tree.map(jnp.abs, (lifted, unit))) / tree.inner(unit, unit)
            length = tree.epsilon(v) ** 0.5 * jnp.where(size > 0, size, 1)
            beside = self.value_and_gradient(tree.add_scaled(lifted, length, unit))[1]
            return tree.scale(peak / length, tree.subtract(beside, gradient))

        return product

    def riemannian_hessian(self, at: Evaluation, euclidean: Operator | None = None) -> Operator:
        """The product with Hess f, on tangents at `at.x`."""
        manifold, x, product = self.manifold, at.x, euclidean or self.euclidean_hessian(at.x)
        return lambda v: manifold.riemannian_hessian(
            x, at.gradient, product(lift_tangent(manifold, x, v)), v
        )

    def restated(self, pack: Operator, unpack: Operator, **parts: Any) -> "Objective[Any]":
        """The same f over `pack(x)`, a linear isometry, with the `parts` that suit that form."""

        def packed(function: Any) -> Any:
            return function and (lambda *points: pack(function(*map(unpack, points))))

        def value_and_gradient(y: Tree) -> tuple[Array, Tree]:
            value, gradient = self.value_and_gradient(unpack(y))
            return value, pack(gradient)

        squares = self.squares
        return replace(
            self,
            value_and_gradient=value_and_gradient,
            curvature=lambda y: packed(self.exact_hessian(unpack(y))),
            hessian_diagonal=packed(self.hessian_diagonal),
            preconditioner=packed(self.preconditioner),
            squares=squares and replace(squares, residual=lambda y: squares.residual(unpack(y))),
            **parts,
        )


# What proximal steps need.
Composite: TypeAlias = Objective[Constrained]
# What the method of multipliers needs: one with a `split`, on any manifold.
Splitting: TypeAlias = Objective[Manifold]


def cost_value(problem: Problem, x: Tree) -> Array:
    value = problem.cost(x, *problem.args)
    is_array = isinstance(value, jax.Array | np.ndarray)
    if value.shape if is_array else not isinstance(value, numbers.Number):
        found = f"shape {value.shape}" if is_array else type(value).__name__
        raise TypeError(f"cost must return a real scalar, got {found}. Is a jnp.sum missing?")
    if jnp.iscomplexobj(value):
        raise TypeError("cost must return a real scalar, got a complex one. Take jnp.real of it.")
    return jnp.asarray(value, tree.real_dtype(x))


def _squares(problem: Problem) -> SumOfSquares | None:
    if not isinstance(cost := problem.cost, SumOfSquares):
        return None
    return replace(cost, residual=lambda x: cost.residual(x, *problem.args))


def _conform(name: str, output: Tree, like: Tree) -> Tree:
    """What the caller's function `name` returned, checked against `like` and in its dtypes."""
    found, expected = jax.tree.map(np.shape, output), jax.tree.map(np.shape, like)
    if found != expected:
        raise ValueError(f"{name} must return shape {expected}, got {found}.")

    def cast(leaf: Array, model: Array) -> Array:
        return jnp.asarray(leaf if jnp.iscomplexobj(model) else jnp.real(leaf), model.dtype)

    return jax.tree.map(cast, output, like)
