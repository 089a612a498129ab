"""The Hessian on the directions in which the objective is smooth.

Without a term those are all tangents. With one, write x = prox(z) and ξ = (z − x)/t, which makes ξ
a subgradient at x for every z. With J the Jacobian of the prox, ẋ = Jż. Differentiating
∇f + ξ − XΛ = 0 and multiplying by J gives a symmetric operator on ż. It lives on the support, and
on the ż that keep x on the manifold.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.dense import abs_squared, matmul, safe_divide, sym
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds import factored
from jaxmanifold.manifolds.stiefel import Frames
from jaxmanifold.objective import Composite, Evaluation, Objective
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.curvature import first_step
from jaxmanifold.pytree import Struct

# Up to this many constraints, factorising them once costs less than iterating at each product.
_MOST_FACTORISED = 24**2


class ReducedHessian:
    """`product` is self-adjoint in `inner`, on the range of the projector `project`."""

    def __init__(
        self, objective: Objective, at: Evaluation, euclidean: Operator | None = None
    ) -> None:
        self.product: Operator = objective.riemannian_hessian(at, euclidean)
        self.unprojected = self.product  # the same, but for what `project` removes
        self.motion: Operator = lambda v: v  # the change in x that a vector stands for
        self.project: Operator = functools.partial(objective.manifold.to_tangent, at.x)
        self.inner: Callable[[Tree, Tree], Array] = functools.partial(
            objective.manifold.inner, at.x
        )
        # From a Euclidean covector to the vector that stands for it in `inner`.
        self.sharp: Operator = functools.partial(factored.sharp, objective.manifold, at.x)

    def reduce(self, tangent: Tree) -> Tree:
        """The part of a gradient that `product` can answer."""
        return self.project(self.motion(tangent))


class ProxPoint(Struct):
    """x, and the z and t with x = prox(z, t)."""

    x: Array
    argument: Array
    step: Array
    remainder: Array  # of the subgradient, beyond what z − x has the digits to show

    @property
    def subgradient(self) -> Array:
        return (self.argument - self.x) / self.step + self.remainder

    def moved_to(self, argument: Array) -> "ProxPoint":
        """With the same subgradient."""
        remainder = self.remainder - (argument - self.argument) / self.step
        return ProxPoint(self.x, argument, self.step, remainder)

    @staticmethod
    def of(
        objective: Composite, x: Array, subgradient: Array, curvature: Array, push: ArrayLike = 0.0
    ) -> "ProxPoint":
        """A zero joins the support if the residual `push` takes its subgradient over the edge."""
        eps, held = tree.epsilon(x), objective.term._at_kinks(x)
        forces = jnp.abs(subgradient) + jnp.where(held, jnp.abs(push), 0)
        step = _usual_step(objective, x, subgradient, curvature, forces)
        # In raw units a curvature or a force may all but overflow, or vanish.
        least = tree.tiny(x) / eps**2
        # A short step makes J nearly a projector, so that the shortest ż gives the shortest ẋ.
        step = eps ** (1 / 3) * objective.term._capped(jnp.clip(step, least, 1 / least))
        # A zero whose subgradient is on the boundary counts as off the support, and an entry
        # too small to show in the sum as on it.
        inward, outward = (1 - 64 * eps) * subgradient - push, (1 + 4 * eps) * subgradient
        argument = x + step * jnp.where(held, inward, outward)
        return ProxPoint(x, argument, step, subgradient - (argument - x) / step)


def _usual_step(
    objective: Composite, x: Array, subgradient: Array, curvature: Array, forces: Array
) -> Array:
    """Free entries each get the one that moves them by their size, if the term allows that.

    A common step would be lost in one entry's digits, and carry another to its opposite bound.
    """
    manifold, term, eps, tiny = objective.manifold, objective.term, tree.epsilon(x), tree.tiny(x)
    step = first_step(curvature, tree.norm(subgradient), manifold._extent(x))
    if not (scales.kinds(manifold, x)[1] and jnp.ndim(forces := term._pooled(forces))):
        return step
    # From a bound it moves less, since the opposite one may be near.
    sizes = term._pooled(jnp.abs(x) * jnp.where(term._at_kinks(x), eps ** (1 / 6), 1))
    # Any step shows in a zero. But beside the zero of a modulus, a tiny one would be very stiff.
    if not jnp.iscomplexobj(x) and term._entrywise:
        sizes += tiny ** (1 / 3)
    own = (term._pooled(scales.free_entries(manifold, x, x)) > 0) & (sizes > 0) & (forces > 0)
    return jnp.where(own, safe_divide(sizes, forces), step)


class SupportHessian(ReducedHessian):
    def __init__(
        self,
        objective: Composite,
        at: Evaluation,
        point: ProxPoint,
        active: Array,
        euclidean: Operator | None = None,
        multiplier: Array | None = None,
    ) -> None:
        manifold, x, z, t = objective.manifold, point.x, point.argument, point.step
        self.motion = jacobian = objective.term.prox_jacobian(z, t)
        self._violation = lambda v: manifold._normal_part(x, jacobian(v))
        self._x = x
        # Columns that barely overlap give equations of very different sizes.
        overlap = manifold._normal_part(abs_squared(x), (x != 0).astype(x.real.dtype))
        overlap = lax.stop_gradient(overlap)
        self._balance = jnp.where(overlap > tree.epsilon(x) ** 2, overlap, 1) ** -0.5
        # Unit columns have one equation each, which one step of CG solves.
        coupled = manifold._unit_axes is None and overlap.size <= _MOST_FACTORISED
        if coupled and not jnp.iscomplexobj(x):
            basis = jnp.eye(overlap.size, dtype=x.dtype).reshape(-1, *overlap.shape)
            if manifold._offers(Frames) and objective.term._entrywise:
                gram = _gram_by_columns(x, jacobian(jnp.ones_like(x)), self._balance)
                rows = jax.vmap(gram)(basis)
            else:
                rows = control.scan(lambda _, unit: (None, self._gram(unit)), None, basis)[1]
            self._solve = _by_pseudoinverse(rows.reshape(overlap.size, -1))
        else:
            self._solve = _by_iteration(self._gram, active)
        if multiplier is None:
            multiplier = self._multiplier(self._violation(at.gradient + point.subgradient))
        cost_hessian = euclidean or objective.euclidean_hessian(x)

        def response(dz: Array, dx: Array) -> Array:
            """The change in ∇f + ξ − XΛ at a fixed Λ."""
            return cost_hessian(dx) - manifold._normal(dx, multiplier) + (dz - dx) / t

        def unprojected(dz: Array) -> Array:
            """Under a short step, (dz − dx)/t would magnify rounding past a symmetry's shift."""
            bent = objective.term._curvature(x, point.subgradient, dx := jacobian(dz))
            if bent is None:
                return jacobian(response(dz, dx))
            bent = jnp.where(objective.term._at_kinks(x), (dz - dx) / t, bent)
            return jacobian(response(dx, dx) + bent)

        self.response, self.inner = response, tree.inner
        self.project = self.sharp = lambda v: v - self.restoring(self._violation(v))
        self.unprojected = unprojected
        self.product = lambda v: self.project(jacobian(response(v, jacobian(v))))

    def restoring(self, violation: Array) -> Array:
        """The shortest ż that changes the constraints by `violation`."""
        return self._normal(self._multiplier(violation))

    def _normal(self, multiplier: Array) -> Array:
        """The adjoint of `_violation`."""
        return jnp.conj(jax.linear_transpose(self._violation, self._x)(jnp.conj(multiplier))[0])

    def _gram(self, multiplier: Array) -> Array:
        return self._balance * self._violation(self._normal(self._balance * multiplier))

    def _multiplier(self, violation: Array) -> Array:
        """A Λ whose `_normal` has this violation."""
        return self._balance * lax.custom_linear_solve(
            self._gram,
            self._balance * violation,
            lambda _, rhs: self._solve(rhs),
            lambda _, rhs: jnp.conj(self._solve(jnp.conj(rhs))),
        )


def _gram_by_columns(x: Array, mask: Array, balance: Array) -> Operator:
    """`_gram` for a frame and a diagonal J, at p³ operations a product and not n·p²."""

    def block(_: None, column: Array) -> tuple[None, Array]:
        rows = column[None] * x.T
        return None, matmul(rows, rows.T)

    blocks = control.scan(block, None, mask.T)[1]
    return lambda multiplier: balance * sym(jnp.sum(blocks * sym(balance * multiplier)[:, None], 2))


def _by_iteration(gram: Operator, active: Array) -> Operator:
    def solve(rhs: Array) -> Array:
        unit, eps = tree.largest_entry(rhs), tree.epsilon(rhs)
        krylov = conjugate_gradient(
            gram,
            rhs / unit,
            tolerance=8 * eps * tree.norm(rhs / unit),
            min_curvature=100 * eps,
            max_steps=20 + 2 * rhs.size,
            active=active,
        )
        return jnp.where(tree.all_finite(rhs), unit * krylov.solution, jnp.nan)

    return solve


def _by_pseudoinverse(gram: Array) -> Operator:
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(gram))
    inverse = jnp.where(values > 100 * tree.epsilon(gram), 1 / values, 0)
    return lambda rhs: matmul(vectors, inverse * matmul(rhs.ravel(), vectors)).reshape(rhs.shape)
