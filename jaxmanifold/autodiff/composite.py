"""How a solution moves when the objective has a nonsmooth term.

Write x = prox(z) and ξ = (z − x)/t, which makes ξ a subgradient at x for every z. With J the
Jacobian of the prox, ẋ = Jż, plus a part from the term's own weights. Differentiating
∇f + ξ − XΛ = 0 and multiplying by J gives a symmetric system for ż. It lives on the support, and on
the ż that keep x on the manifold.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.autodiff.change import Change
from jaxmanifold.autodiff.closures import OwnTerm
from jaxmanifold.autodiff.system import NewtonSystem, Quality
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.dense import abs_squared
from jaxmanifold.linalg.tree import Operator
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.problem import Problem, euclidean_hessian, evaluate
from jaxmanifold.pytree import Struct
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.solvers.composite.base import parts


class ProxPoint(Struct):
    """x, and the z and t with x = prox(z, t)."""

    x: Array
    argument: Array
    step: Array

    @staticmethod
    def of(problem: Problem, x: Array, subgradient: Array, curvature: Array) -> "ProxPoint":
        eps, regularizer = tree.epsilon(x), parts(problem)[1]
        # A short step makes J nearly a projector, so that the shortest ż gives the shortest ẋ.
        step = first_step(curvature, tree.norm(subgradient), problem.manifold._extent(x))
        step = eps ** (1 / 3) * regularizer._capped(step)
        # A zero whose subgradient is on the boundary counts as off the support.
        inward = jnp.where(x == 0, (1 - 64 * eps) * subgradient, subgradient)
        return ProxPoint(x, x + step * inward, step)


def velocity(problem: Problem, point: ProxPoint, quality: Quality, change: Change) -> ProxPoint:
    (manifold, regularizer), x, z, t = parts(problem), point.x, point.argument, point.step
    jacobian = regularizer.prox_jacobian(z, t)
    support = _Support(manifold, x, jacobian, quality.converged)
    multiplier = support.multiplier(support.violation(evaluate(problem, x).gradient + (z - x) / t))
    cost_hessian = euclidean_hessian(problem, x)

    def response(dz: Array, dx: Array) -> Array:
        """The change in ∇f + ξ − XΛ at a fixed Λ."""
        return cost_hessian(dx) - manifold._normal(dx, multiplier) + (dz - dx) / t

    gradient, shift = change.of(
        lambda varied: (evaluate(varied, x).gradient, parts(varied)[1].prox(z, t))
    )
    restoring = -support.normal(support.multiplier(manifold._pair(x, shift)))
    force = jacobian(gradient + response(restoring, jacobian(restoring) + shift))
    system = NewtonSystem(
        hessian=lambda v: support.project(jacobian(response(v, jacobian(v)))),
        project=support.project,
        inner=tree.inner,
        sharp=support.project,
        quality=quality,
    )
    dz = restoring - system.solve(support.project(force), force, tree.norm)
    return ProxPoint(jacobian(dz) + shift, dz, jnp.zeros_like(t))


def term_value(term: Regularizer, varied: Regularizer, point: ProxPoint) -> Array:
    """A function of `varied` that changes, at `term`, as the term's share of the optimal value."""
    value = varied.value(point.x)
    if not isinstance(term, OwnTerm):
        return value
    # Its kinks or the edge of its domain may move, and push x against what holds it there.
    slope = jnp.nan_to_num(jnp.conj(jax.grad(term.value)(point.x)))
    subgradient = (point.argument - point.x) / point.step
    return value + tree.inner(slope - subgradient, varied.prox(point.argument, point.step))


class _Support:
    """The linearised constraints on ż, which only the support enters."""

    def __init__(self, manifold: Constrained, x: Array, jacobian: Operator, active: Array) -> None:
        self.violation = lambda v: manifold._pair(x, jacobian(v))
        self._x, self._active = x, active
        # Columns that barely overlap give equations of very different sizes.
        diagonal = lax.stop_gradient(manifold._pair(abs_squared(x), (x != 0).astype(x.real.dtype)))
        self._balance = jnp.where(diagonal > tree.epsilon(x) ** 2, diagonal, 1) ** -0.5

    def normal(self, multiplier: Array) -> Array:
        """The adjoint of `violation`."""
        (transposed,) = jax.linear_transpose(self.violation, self._x)(jnp.conj(multiplier))
        return jnp.conj(transposed)

    def multiplier(self, violation: Array) -> Array:
        """A Λ whose `normal` has this violation."""
        balance, eps = self._balance, tree.epsilon(violation)

        def gram(multiplier: Array) -> Array:
            return balance * self.violation(self.normal(balance * multiplier))

        def solve(_: Operator, rhs: Array) -> Array:
            unit = tree.largest_entry(rhs)
            krylov = conjugate_gradient(
                gram,
                rhs / unit,
                tolerance=8 * eps * tree.norm(rhs / unit),
                min_curvature=100 * eps,
                max_steps=20 + 2 * rhs.size,
                active=self._active,
            )
            return jnp.where(tree.all_finite(rhs), unit * krylov.solution, jnp.nan)

        return balance * lax.custom_linear_solve(
            gram, balance * violation, solve, lambda _, rhs: jnp.conj(solve(gram, jnp.conj(rhs)))
        )

    def project(self, v: Array) -> Array:
        return v - self.normal(self.multiplier(self.violation(v)))
