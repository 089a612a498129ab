"""How the solution of a split problem moves, and its duals with it.

With v = A(x) + t·y and J the Jacobian of the prox there, the KKT conditions change by

    Hess·ẋ + A′*ẏ = −ġ    and    (I − J)·A′ẋ − t·J·ẏ = ṗ − (I − J)·Ȧ,

where ġ, Ȧ and ṗ are the direct changes in the gradient, the maps and the prox. With t·ẏ in place of
t·J·ẏ, eliminating ẏ leaves the Hessian of the augmented Lagrangian. Repeating that solve on the
residual is the method of multipliers again, so redundant constraints do no harm.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.autodiff.closures import Hoisted
from jaxmanifold.autodiff.perturbation import Perturbation
from jaxmanifold.autodiff.system import Quality, tied
from jaxmanifold.autodiff.velocity import carried
from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds import factored
from jaxmanifold.optimality import kkt
from jaxmanifold.optimality.gauge import lagrangian
from jaxmanifold.optimality.measure import Report
from jaxmanifold.optimality.scales import over, times
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.split import Blocks

# A larger penalty takes fewer rounds, and loses more digits.
_PENALTY = {"float32": 300.0, "float64": 1e5}
# On the rounding that a residual may keep. More could be all that a flat direction contributes.
_MOST_GAIN = 1e6
_MAX_ROUNDS = 60

Pair = tuple[Tree, Blocks]


class KktPoint(Struct):
    x: Tree
    duals: kkt.Duals
    steps: Blocks
    blur: Array  # the rounding error of the duals, which the solver's penalty has magnified

    @staticmethod
    def of(objective: Hoisted, x: Tree, report: Report) -> tuple["KktPoint", Array]:
        """With how well it is known: the share of its size that the residuals amount to."""
        duals: Any = report.duals
        errors: Any = report.errors
        # The solver's own may be barely enough for convexity, and the rounds would then diverge.
        penalty = jnp.maximum(4 * duals.penalty, _PENALTY[duals.penalty.dtype.name])
        error = (errors.slope + errors.gap) / (errors.size + errors.force)
        steps = duals.gauge.steps(objective, penalty)
        point = KktPoint(x, replace(duals, penalty=penalty), steps, tree.epsilon(x) * duals.penalty)
        return point, jnp.fmax(error, 4 * tree.epsilon(x))


def split_velocity(
    objective: Hoisted, point: KktPoint, quality: Quality, change: Perturbation
) -> KktPoint:
    manifold, x, duals, steps = objective.manifold, point.x, point.duals, point.steps
    argument = duals.argument(steps)

    def parts(varied: Hoisted) -> tuple[Any, ...]:
        at = lagrangian(varied, duals.y).evaluate(carried(varied, x, change))
        gradient = varied.manifold.riemannian_gradient(at.x, at.gradient)
        blocks = varied.split.blocks(factored.lift(varied.manifold, at.x))
        return at.x, at.gradient, gradient, blocks, varied.split.prox(argument, steps)

    drift, euclidean, gradient, blocks, shift = change.of(parts)
    system = _System(objective, point, quality)
    rhs = tree.scale(-1, gradient), tree.subtract(shift, system.held(blocks))
    step, dy = system.solve(rhs, euclidean)
    moved = factored.velocity(manifold, x, step)
    dx = jax.tree.map(lambda a, b: a + b.astype(a.dtype), drift, moved)
    dv = tree.add(tree.add(blocks, system.push(step)), times(steps, dy))
    dz = tree.add(system.jacobian(dv), shift)
    still = tree.zeros_like(point)
    # An entry that a kink holds has a derivative of exactly 0.
    dx = objective.split.with_zeros(dx, dz)
    return replace(still, x=change.or_nan(dx), duals=replace(still.duals, z=dz, y=dy))


class _System:
    def __init__(self, objective: Hoisted, point: KktPoint, quality: Quality) -> None:
        manifold, x, duals = objective.manifold, point.x, point.duals
        self._objective, self._point, self._quality = objective, point, quality
        lifted, whole = factored.lift(manifold, x), lagrangian(objective, duals.y)
        derivative = objective.split.derivative(lifted)
        adjoint = objective.split.with_adjoint(lifted)[1]
        self.hessian = whole.riemannian_hessian(whole.evaluate(x))
        self.push: Operator = lambda v: derivative(factored.lift_tangent(manifold, x, v))
        self.pull: Operator = lambda y: manifold.riemannian_gradient(x, adjoint(y))
        self.jacobian = objective.split.prox_jacobian(duals.argument(point.steps), point.steps)
        self.held: Operator = lambda v: tree.subtract(v, self.jacobian(v))
        self.project = functools.partial(manifold.to_tangent, x)
        self.inner = functools.partial(manifold.inner, x)

    def solve(self, rhs: Pair, source: Tree) -> Pair:
        """`rhs` was projected out of `source`, whose size tells which part of it is rounding."""
        manifold, x = self._objective.manifold, self._point.x
        unit = 1 / tree.largest_entry(jax.tree.map(jnp.reciprocal, self._point.duals.gauge.factors))

        def forward(_: Any, given: tuple[Pair, Tree]) -> tuple[Pair, Tree]:
            (first, second), source = given
            size = unit * manifold._ambient_norm(x, source)
            return self._refined((self.project(first), second), size, _same, self.held), source

        def backward(_: Any, given: tuple[Pair, Tree]) -> tuple[Pair, Tree]:
            first, second = jax.tree.map(jnp.conj, given[0])
            vector = factored.sharp(manifold, x, first)
            probe = self.project(tree.scatter_like(vector))
            stretch = jnp.nan_to_num(tree.norm(probe) / jnp.sqrt(self.inner(probe, probe)))
            p, q = self._refined(
                (vector, second), unit * stretch * tree.norm(first), self.held, _same
            )
            lowered = jax.grad(lambda v: self.inner(p, self.project(v)))(tree.zeros_like(first))
            return (lowered, jax.tree.map(jnp.conj, q)), given[1]

        # Only a second derivative would call the operator, and we have none to give.
        leaves = [a for a in jax.tree.leaves((self._objective, x)) if a.dtype.kind in "fc"]
        link = control.summed_to(sum(jnp.sum(jnp.real(leaf)) for leaf in leaves), x)

        def unknown(v: Tree) -> Tree:
            return tied(jax.tree.map(lambda a: (a * link * jnp.nan).astype(a.dtype), v), x)

        return lax.custom_linear_solve(unknown, tied((rhs, source), x), forward, backward)[0]

    def _refined(self, rhs: Pair, source: Array, before: Operator, after: Operator) -> Pair:
        """The (u, w) with Hess·u + A′*·before(w) and after(A′u) − t·J·w equal to `rhs`, or NaN.

        Errors in the solution leave a trace of `rhs` along any symmetry. So the residual need only
        fall to that trace, and each later stage counts only if it finds none.
        """
        steps, gauge, quality = self._point.steps, self._point.duals.gauge, self._quality
        units, eps = gauge.factors, tree.epsilon(steps)
        peak = tree.largest_entry((times(units, rhs[0]), over(rhs[1], gauge.rows)))
        rhs, source = tree.scale(1 / peak, rhs), source / peak

        def norm(v: Tree) -> Array:
            return jnp.sqrt(self.inner(v, v))

        def size(residual: Pair) -> Array:
            loose = times(gauge.rows, over(self.jacobian(residual[1]), steps))
            rows = over(residual[1], gauge.rows), loose
            return norm(times(units, residual[0])) + tree.norm(rows)

        def stiff(u: Tree) -> Tree:
            v = times(units, u)
            return times(
                units, tree.add(self.hessian(v), self.pull(over(self.held(self.push(v)), steps)))
            )

        def corrected(last: _Round, goal: Array, gain: Array, active: Array) -> _Round:
            first, second = last.residual
            force = self.project(
                times(units, tree.add(first, self.pull(before(over(second, steps)))))
            )
            krylov = conjugate_gradient(
                stiff,
                force,
                project=self.project,
                inner=self.inner,
                tolerance=jnp.maximum(0.3 * goal, 1e-3 * last.size + 10 * eps * norm(force)),
                radius=norm(force) / (5 * quality.error),
                min_curvature=5 * quality.error,
                max_steps=min(200 + 50 * tree.size(force), 20_000),
                active=active,
            )
            du = times(units, krylov.solution)
            dw = over(tree.subtract(after(self.push(du)), second), steps)
            u, w = solution = tree.add(last.solution, (du, dw))
            image = (
                tree.add(self.hessian(u), self.pull(before(w))),
                tree.subtract(after(self.push(u)), times(steps, self.jacobian(w))),
            )
            residual = tree.subtract(rhs, image)
            rounding = gain * eps * norm(over(u, units))
            now = size(residual)
            stuck = ~(now < 0.97 * last.size) & (last.count > 0)
            flat = last.flat | krylov.blocked
            met = now <= goal + rounding
            return _Round(solution, residual, now, met, stuck, flat, last.count + 1)

        scale = size(rhs)

        trace = jnp.minimum(10 * quality.error, 0.01) * scale + 30 * eps * (scale + source)

        def stage(start: _Round, depth: Array) -> tuple[_Round, None]:
            goal = trace * (eps * scale / trace) ** depth
            wanted = quality.converged & ((depth == 0) | start.met)
            # The penalty can magnify rounding, which only the first stage allows for.
            gain = jnp.where(depth == 0, jnp.minimum(10 * self._point.duals.penalty, _MOST_GAIN), 1)

            def unfinished(last: _Round) -> Array:
                return wanted & ~last.met & ~last.stuck & (last.count < _MAX_ROUNDS)

            first = replace(start, met=start.size <= goal, count=jnp.int32(0))
            end = control.while_loop(
                unfinished, lambda last: corrected(last, goal, gain, unfinished(last)), first
            )
            return replace(tree.where(wanted & end.met, end, start), flat=end.flat), None

        no = jnp.bool_(False)
        start = _Round(tree.zeros_like(rhs), rhs, scale, no, no, no, jnp.int32(0))
        end = control.scan(stage, start, jnp.array([0, 0.01, 0.4, 0.7, 1], scale.dtype))[0]
        # Each of these is common by itself. Two show that a flat direction may have been left out.
        unmet = end.size > jnp.maximum(10 * trace, 1e-6 * scale)
        signs = jnp.stack([end.flat, unmet, self._point.blur > kkt.MOST_BLUR])
        known = end.met & (jnp.count_nonzero(signs) < 2)
        return tree.scale(jnp.where(known, peak, jnp.nan), end.solution)


class _Round(Struct):
    solution: Pair
    residual: Pair
    size: Array
    met: Array
    stuck: Array
    flat: Array  # CG met a direction with no curvature
    count: Array


def _same(v: Tree) -> Tree:
    return v
