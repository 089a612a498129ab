"""The second-order model of a split problem within its active constraints, with no penalty.

Even at a minimiser an augmented Lagrangian can sag: its curvature is negative along a symmetry that
turns the duals, and along a flat direction that its penalty is too weak for. This model does not.
Its products take linear solves, so a look uses it only once the penalty's model has failed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.factored import lift, lift_tangent
from jaxmanifold.objective import Splitting
from jaxmanifold.optimality import kkt, scales
from jaxmanifold.optimality.certificate import tangent_residual
from jaxmanifold.optimality.idle_bounds import let_in, way_in
from jaxmanifold.optimality.measure import Report
from jaxmanifold.optimality.scales import over, times
from jaxmanifold.pytree import replace
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.split import Blocks

_MAX_STEPS = 300
_MARGIN = 4  # on the rounding error of a projection


class _Face:
    """Where one term is smooth: the part of a change that a kink `holds`, and how it is `bent`."""

    def __init__(self, term: Regularizer, z: Array, y: Array, argument: Array, step: Array) -> None:
        """Under this short `step`, the prox's Jacobian is nearly a projector."""
        self._term, self._z, self._y, self._step = term, z, y, step
        self._jacobian = term.prox_jacobian(argument, step)
        self.exact = term._nearest_subgradient(z, y) is not None
        self._held = self._jacobian(tree.scatter_like(z)) == 0

    def holds(self, v: Array) -> Array:
        return jnp.where(self._held, v, 0) if self.exact else v - self._jacobian(v)

    def bent(self, v: Array) -> Array:
        if (curved := self._term._curvature(self._z, self._y, v)) is not None:
            return jnp.where(self._held, 0, curved)
        return self._jacobian(self.holds(self._jacobian(v))) / self._step


class ActiveSet:
    """Unless it is `used`, it holds every direction, and its model is that of the penalty."""

    def __init__(self, objective: Splitting, report: Report, used: Array, frees: Array) -> None:
        split, at, duals = objective.split, report.evaluation, report.duals
        assert duals is not None
        lifted = lift(objective.manifold, at.x)
        steps = duals.gauge.steps(objective, duals.penalty)
        short = duals.gauge.steps(objective, tree.epsilon(at.x) ** -0.5)
        self.used, self._objective, self._x, self._duals = used, objective, at.x, duals
        self._errors: Any = report.errors
        self._derivative, self._adjoint = split.derivative(lifted), split.with_adjoint(lifted)[1]
        ways = split.each(functools.partial(way_in, wanted=frees), duals.z, duals.y)
        self.inward = self._pull(over(ways, duals.gauge.rows), duals.gauge.factors)

        def argument(steps: Blocks) -> Blocks:
            return tuple(map(let_in, self._duals.argument(steps), self._duals.z, ways))

        self._penalised = kkt.stiffening(objective, argument(steps), steps)
        self._faces = split.each(_Face, duals.z, duals.y, argument(short), short)

        # A penalty has magnified the rounding of the duals, which would blur the curvature.
        units, gradient = duals.gauge.factors, tangent_residual(objective.manifold, at, None)
        excess = control.cond(
            used,
            lambda: self._forces(times(units, gradient), units, used),
            lambda: tree.zeros_like(self._duals.y),
        )
        at = replace(at, gradient=tree.subtract(at.gradient, self._adjoint(excess)))
        duals = replace(duals, y=tree.subtract(duals.y, excess))
        self.report = replace(report, evaluation=at, duals=duals)
        self.model = kkt.model(objective, at.x, duals, self._stiffen)

    def drift(self) -> tuple[Tree, Tree]:
        """For each factor, the slope and curvature that a symmetry has beside the constraints."""
        errors, units = self._errors, self._duals.gauge.factors
        turning = self.used * self._duals.turning(errors.size)
        accuracy = tree.epsilon(turning) ** (1 if all(face.exact for face in self._faces) else 0.5)
        figures = errors.gap + errors.least_gap / 4, _MARGIN * accuracy
        slope, curvature = (over(scales.filled(turning * f, units), units) for f in figures)
        return slope, over(curvature, units)

    def projector(self, d: Tree, active: Array) -> Operator:
        """For the tangents u that stand for d·u."""

        def projected(u: Tree) -> Tree:
            return tree.subtract(u, self._pull(self._forces(u, d, self.used & active), d))

        return jax.jit(lambda u: control.cond(self.used, lambda: projected(u), lambda: u))

    def _stiffen(self, changes: Blocks) -> Blocks:
        """The Hessian of the terms. A penalty understates it where they are smooth."""
        parts = zip(self._faces, changes, self._penalised(changes), strict=True)
        return tuple(jnp.where(self.used, face.bent(v), usual) for face, v, usual in parts)

    def _pull(self, y: Blocks, d: Tree) -> Tree:
        return times(d, self._objective.manifold.riemannian_gradient(self._x, self._adjoint(y)))

    def _forces(self, u: Tree, d: Tree, active: Array) -> Blocks:
        """The duals of the held entries whose `_pull` is nearest to u."""
        manifold, eps, rows = self._objective.manifold, tree.epsilon(u), self._duals.gauge.rows

        def held(blocks: Blocks) -> Blocks:
            return tuple(face.holds(v) for face, v in zip(self._faces, blocks, strict=True))

        def push(u: Tree) -> Blocks:
            changes = self._derivative(lift_tangent(manifold, self._x, times(d, u)))
            return held(over(changes, rows))

        unit = tree.largest_entry(u)
        violation = push(u := tree.scale(1 / unit, u))
        krylov = conjugate_gradient(
            lambda y: push(self._pull(over(held(y), rows), d)),
            violation,
            tolerance=eps * (tree.norm(violation) + manifold.norm(self._x, u)),
            min_curvature=100 * eps,
            max_steps=_MAX_STEPS,
            active=active,
        )
        return tree.scale(unit, over(held(krylov.solution), rows))
