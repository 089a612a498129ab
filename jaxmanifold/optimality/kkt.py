"""How far a point and its duals are from the KKT conditions of a split problem."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Splitting
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.certificate import careful_norm
from jaxmanifold.optimality.gauge import Gauge, forces, lagrangian, typical
from jaxmanifold.optimality.scales import over, times
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.split import Blocks

# What `tol=None` asks of the gradient and of the gap, as shares of the point's size in the gauge.
_ACCURACY = {"float32": (1e-5, 3e-6), "float64": (5e-10, 3e-12)}
# The penalty magnifies the rounding of the duals. Beyond this, they cannot show whether a direction
# is a symmetry or only flat.
MOST_BLUR = 3e-5
# A symmetry may move only some of the point, and so turn the duals faster than on average.
_TURNING_MARGIN = 2.0


class Duals(Struct):
    z: Blocks
    y: Blocks
    gauge: Gauge
    penalty: Array  # 0 until a solver has measured the gauge

    @staticmethod
    def blank(objective: Splitting, x: Tree) -> "Duals":
        zeros = tree.zeros_like(objective.split.blocks(lift(objective.manifold, x)))
        return Duals(zeros, zeros, Gauge.blank(objective, x), jnp.zeros((), tree.real_dtype(x)))

    def argument(self, steps: Blocks) -> Blocks:
        """The v with z = prox(v). A zero whose dual is on the edge stays inside the kink."""
        inside = 1 - 64 * tree.epsilon(self.penalty)
        parts = zip(self.z, self.y, steps, strict=True)
        return tuple(z + step * jnp.where(z == 0, inside * y, y) for z, y, step in parts)

    def turning(self, size: Array) -> Array:
        """How fast a symmetry may turn y, in the gauge, as X ↦ XQ turns the duals of BX = 0."""
        force = tree.careful_norm(times(self.gauge.rows, self.y))
        return _TURNING_MARGIN * safe_divide(force, size)

    def sag(self, size: Array) -> Array:
        """The negative curvature that this gives the augmented Lagrangian, at any penalty.

        At a fixed y, it falls along the symmetry by ‖Δy‖²/(2·penalty).
        """
        return self.turning(size) ** 2 / jnp.maximum(self.penalty, 1)


class Errors(Struct):
    dual: Array  # the norm of the Riemannian gradient of the Lagrangian
    primal: Array  # of A(x) − z
    # The rest are in the gauge's units.
    slope: Array
    gap: Array
    size: Array
    force: Array  # the size of what the gradient is a sum of
    least_slope: Array  # that rounding allows
    least_gap: Array
    unit: Array  # a typical factor's unit, in the caller's

    @staticmethod
    def of(objective: Splitting, at: Evaluation, blocks: Blocks, duals: Duals) -> "Errors":
        """`at` holds the gradient of the Lagrangian."""
        manifold, x, gauge, eps = objective.manifold, at.x, duals.gauge, tree.epsilon(at.x)
        gradient = manifold.riemannian_gradient(x, at.gradient)
        mismatch, size = tuple(map(_beyond_rounding, blocks, duals.z)), gauge.size(manifold, x)
        normal = scales.projection_errors(manifold, x, at.gradient, gradient)
        force = scales.total(manifold, x, times(gauge.factors, normal)) / eps
        force += tree.careful_norm(times(gauge.rows, duals.y))
        felt = functools.partial(_felt, size=size)
        magnitude = size + tree.careful_norm(
            objective.split.each(felt, blocks, duals.z, gauge.rows)
        )
        return Errors(
            dual=careful_norm(manifold, x, gradient),
            primal=tree.careful_norm(mismatch),
            slope=careful_norm(manifold, x, times(gauge.factors, gradient)),
            gap=tree.careful_norm(over(mismatch, gauge.rows)),
            size=size,
            force=force,
            # The penalty multiplies the rounding error of A(x) into the duals.
            least_slope=eps * (4 * force + duals.penalty * magnitude),
            least_gap=4 * eps * (magnitude + force / jnp.maximum(duals.penalty, 1)),
            unit=typical(gauge.factors),
        )

    @property
    def relative_slope(self) -> Array:
        """The gradient test of `tol=None`, rounding apart."""
        return _ACCURACY[self.size.dtype.name][0] * self.size

    @property
    def relative_gap(self) -> Array:
        return _ACCURACY[self.size.dtype.name][1] * self.size

    def dual_excess(self, tol: Array, is_relative: Array, floor: Array) -> Array:
        """At most 1 if `tol` is met. A relative one multiplies the gradient test."""
        relative = _ratio(self.slope, tol * self.relative_slope + floor)
        return jnp.where(is_relative, relative, _ratio(self.dual, tol))

    def primal_excess(self, tol: Array, is_relative: Array) -> Array:
        # A row in tiny units passes any `tol`, so the gap must also be a small step in x.
        implied = jnp.minimum(tol * self.unit / 2, tree.epsilon(tol) ** 0.25 * self.size)
        allowed = jnp.where(is_relative, tol * self.relative_gap, implied)
        excess = _ratio(self.gap, allowed + self.least_gap)
        return jnp.maximum(excess, jnp.where(is_relative, 0, _ratio(self.primal, tol)))


def _beyond_rounding(a: Array, z: Array) -> Array:
    return jnp.where(jnp.abs(a - z) <= 2 * tree.epsilon(a) * jnp.abs(z), 0, a - z)


def _felt(term: Regularizer, a: Array, z: Array, row: Array, size: Array) -> Array:
    """The size of each entry of a block, in the gauge, in so far as its rounding reaches the duals.

    That of a gross outlier or a loose bound does not: far from a kink the subgradient is exact.
    """
    whole = safe_divide(jnp.abs(a), row)
    if term._nearest_subgradient(z, z) is None:
        return whole
    return jnp.where(term._at_kinks(z), whole, jnp.minimum(whole, size))


def in_units_of(tol: Array, excess: Array) -> Array:
    """The residual that exceeds `tol` by this factor, also for a `tol` of 0."""
    return jnp.maximum(tol, tree.tiny(tol) ** 0.5) * excess


def _ratio(figure: Array, allowed: Array) -> Array:
    return figure / jnp.maximum(allowed, tree.tiny(figure) ** 0.5)


def stiffening(objective: Splitting, argument: Blocks, steps: Blocks) -> Operator:
    """The Hessian of the terms' Moreau envelopes."""
    jacobian = objective.split.prox_jacobian(argument, steps)
    penalties = over(scales.filled(1, steps), steps)
    return lambda v: times(tree.subtract(v, jacobian(v)), penalties)


def augmented_hessian(objective: Splitting, lifted: Tree, y: Blocks, stiffen: Operator) -> Operator:
    """The Euclidean product with ∇²(f + ⟨y, A⟩) + A′*·stiffen·A′."""
    split, product = objective.split, lagrangian(objective, y).lifted_hessian(lifted)
    derivative, adjoint = split.derivative(lifted), split.with_adjoint(lifted)[1]
    return lambda v: tree.add(product(v), adjoint(stiffen(derivative(v))))


def augmented(
    objective: Splitting, lifted: Tree, y: Blocks, steps: Blocks, amend: Operator = lambda a: a
) -> tuple[tuple[Array, Tree], Blocks, Blocks, Blocks]:
    """The augmented Lagrangian's value and gradient, with `amend(A(x))`, z and the next y."""
    split, (value, gradient) = objective.split, objective.value_and_gradient(lifted)
    blocks, adjoint = split.with_adjoint(lifted)
    blocks = amend(blocks)
    z, following = split.updated(blocks, y, steps)
    value += split.value(z) + tree.inner(tree.add(y, following), tree.subtract(blocks, z)) / 2
    return (value, tree.add(gradient, adjoint(following))), blocks, z, following


def envelope(objective: Splitting, x: Tree, duals: Duals) -> Splitting:
    """The augmented Lagrangian, shifted so that at `x` it has the gradient of the Lagrangian."""
    steps = duals.gauge.steps(objective, duals.penalty)
    offset = tree.subtract(objective.split.blocks(lift(objective.manifold, x)), duals.z)

    def value_and_gradient(lifted: Tree) -> tuple[Array, Tree]:
        return augmented(objective, lifted, duals.y, steps, lambda a: tree.subtract(a, offset))[0]

    return replace(objective, value_and_gradient=value_and_gradient)


def model(objective: Splitting, x: Tree, duals: Duals, stiffen: Operator) -> Splitting:
    """`envelope` to second order at `x`, without the rounding error that the penalty magnifies."""
    origin = lift(objective.manifold, x)
    split, plain = objective.split, lagrangian(objective, duals.y)
    derivative, adjoint = split.derivative(origin), split.with_adjoint(origin)[1]

    def value_and_gradient(lifted: Tree) -> tuple[Array, Tree]:
        change = derivative(tree.subtract(lifted, origin))
        penalty = tree.inner(change, stiffen(change)) / 2, adjoint(stiffen(change))
        return tree.add(plain.value_and_gradient(lifted), penalty)

    return replace(
        objective,
        value_and_gradient=value_and_gradient,
        curvature=lambda lifted: augmented_hessian(objective, lifted, duals.y, stiffen),
        preconditioner=None,
    )


def floors(objective: Splitting, x: Tree, duals: Duals) -> tuple[Tree, Tree]:
    """For each factor: the gradient's rounding error, and the least size that it is judged by."""
    manifold, units = objective.manifold, duals.gauge.factors
    noise = tree.scale(tree.epsilon(x), forces(objective, objective.evaluate(x), duals.y))
    share = duals.gauge.size(manifold, x) / tree.size(x) ** 0.5
    return noise, tree.scale(share, times(scales.free_entries(manifold, x, units), units))
