"""The projected semismooth Newton method, on F(x) = x − prox(x − t∇f(x)) = 0.

With J the prox's Jacobian and H the cost's Hessian, the Newton system is
((1 + μ)I − J(I − tH))d = −F, which is not symmetric. But d + F/(1 + μ) lies in the range of J.
Writing it as Jw leaves J((1 + μ)I − J + tHJ)w = J(tH − I)F/(1 + μ), which is symmetric, and
definite on that range near a strict minimum. So conjugate gradients apply, to any term.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.optimality.certificate import tangent_residual
from jaxmanifold.proximal.joint import into_domain, joint_jacobian, joint_prox
from jaxmanifold.pytree import number
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.composite.joint_base import (
    CertifiedPoint,
    JointSolver,
    JointState,
    bounded_step,
    iterate_noise,
    joint_start,
    search_prox_step,
)
from jaxmanifold.solvers.parts.backtracking import Trial, change_in_value

_MAX_CG_STEPS = 500
_LEAST_DAMPING = 1e-2  # keeps a step within 100 times the point's size
# The factors on κ. It falls slowly and rises fast, since a rejection wastes a whole linear solve.
_RELAX, _TIGHTEN = 0.7, 4.0


class ProxSSNState(JointState):
    damping: Array  # κ
    record: Array  # ρ/t: the residual of the last Newton point that passed the paper's tests


class ProxSSN(JointSolver[ProxSSNState], kw_only=True):
    """Semismooth Newton on the residual F(x) = x − prox(x − t∇f(x)), with a superlinear rate.

    Algorithm 1 of Hu, Deng, Wu and Li, "A projected semismooth Newton method for a class of
    nonconvex composite programs with strong prox-regularity" (2024). The Newton step is shifted by
    μ = κ‖F‖ and projected, giving z. With ρ the residual last accepted, z is accepted if
    ‖F(z)‖ ≤ νρ and the objective rises by at most ηρ(‖F(z)‖/ρ)^q, made free of the cost's scale.

    Beyond the paper, entries stop at zero instead of crossing it, and any z that lowers the
    objective is accepted too. The fallback, a proximal gradient step, follows accepted steps as
    well: it keeps every iterate sparse, and its search finds t.

    It takes `L1`, `NonNegative` or no term on `Sphere` and `Oblique`, and any term on `Euclidean`.
    It uses Hessian products, and `Problem.preconditioner` if there is one.

    Args:
        damping: The first κ. A step is at most 1/κ times the size of the point. κ falls after an
            accepted step, and rises after a rejected one.
        contraction: The paper's ν.
        slack: The paper's η.
        slack_power: The paper's q. Its theory needs q < 1; its experiments use 20.
    """

    damping: ArrayLike = number(default=1.0, above=0)
    contraction: ArrayLike = number(default=0.9999, above=0, below=1)
    slack: ArrayLike = number(default=1e-6, at_least=0)
    slack_power: ArrayLike = number(default=0.5, above=0)

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> ProxSSNState:
        fields = joint_start(objective, start, context)
        damping = jnp.asarray(self.damping, fields["step"].dtype)
        return ProxSSNState(**fields, damping=damping, record=fields["residual"])

    def _step(self, objective: Composite, state: ProxSSNState, context: Context) -> ProxSSNState:
        manifold, term = objective.manifold, objective.term
        here, extent = state.point.evaluation, manifold._extent(state.point.evaluation.x)
        step = bounded_step(objective, here, state.step, 1.0)

        z, length, products = _newton_point(objective, here, step, extent / state.damping, context)
        there = objective.evaluate(z)
        image, subgradient = joint_prox(manifold, term, z - step * there.gradient, step)
        newton = CertifiedPoint.of(objective, there, subgradient)
        residual = tree.norm(z - image) / step

        noise = iterate_noise(objective, state.point, context)
        change = _change(objective, state.point, newton, noise)
        share = residual / state.record
        slack = self.slack * extent * state.record * share**self.slack_power
        contracts = (share <= self.contraction) & (change <= slack + noise)
        accepted = contracts | (change < 0)
        tightened = _TIGHTEN * jnp.fmax(state.damping, extent / (2 * length))
        damping = jnp.where(accepted, _RELAX * state.damping, tightened)

        origin = tree.where(accepted, newton, state.point)
        search = search_prox_step(objective, origin, step, context, decrease=0.1, shrink=0.5)
        point = search.trial.point
        return ProxSSNState(
            residual=point.stationarity,
            status=search.status,
            stats=state.counted(1 + search.evaluations, products),
            point=point,
            step=_next_step(origin.evaluation, point.evaluation, search.length),
            damping=jnp.clip(damping, _LEAST_DAMPING, 1 / tree.epsilon(z)),
            record=jnp.where(contracts, residual, state.record),
        )


def _newton_point(
    objective: Composite, at: Evaluation, step: Array, radius: Array, context: Context
) -> tuple[Array, Array, Array]:
    """The projected Newton point, the length of the step to it, and the Hessian products used."""
    manifold, term = objective.manifold, objective.term
    x, v, extent = at.x, at.x - step * at.gradient, manifold._extent(at.x)
    y, _ = joint_prox(manifold, term, v, step)
    jacobian, hessian = joint_jacobian(manifold, term, v, step), objective.euclidean_hessian(x)
    size = tree.norm(x - y)
    diagonal = 1 + size / radius
    outside = (y - x) / diagonal

    def operator(w: Array) -> Array:
        inside = jacobian(w)
        return jacobian(diagonal * w - inside + step * hessian(inside))

    def smooth(r: Array) -> Array:
        plain = objective.preconditioner is None
        return r if plain else jacobian(objective.precondition(y, jacobian(r)))

    forcing = jnp.minimum(0.3, 10 * jnp.sqrt(size / extent))
    enough = jnp.maximum(0.1 * step * context.tol, 0.1 * tree.epsilon(x) * tree.norm(x))
    krylov = conjugate_gradient(
        operator,
        jacobian(outside - step * hessian(outside)),
        precondition=smooth,
        tolerance=jnp.maximum(forcing * size, enough),
        max_steps=_MAX_CG_STEPS,
        active=context.active,
    )
    # Negative curvature is followed to the radius, or the method would crawl away from saddles.
    d, escape = outside + jacobian(krylov.solution), jacobian(krylov.direction)
    room = jnp.maximum(radius - tree.norm(d), 0)
    d = jnp.where(krylov.curvature < 0, d + safe_divide(room, tree.norm(escape)) * escape, d)
    length = tree.norm(d)
    z = term._stop_at_kinks(y, x + jnp.minimum(1, radius / length) * d)
    z = into_domain(manifold, term, manifold.project(z))
    return z, jnp.minimum(length, radius), krylov.steps + 1


def _change(
    objective: Composite, start: CertifiedPoint, end: CertifiedPoint, noise: Array
) -> Array:
    """The change in the objective, also where rounding hides it. NaN if `end` is not finite."""

    def on_chord(point: CertifiedPoint) -> Trial:
        residual = tangent_residual(objective.manifold, point.evaluation, point.subgradient)
        slope = tree.inner(residual, end.evaluation.x - start.evaluation.x)
        return Trial(None, objective.total(point.evaluation), slope)

    return change_in_value(on_chord(start), on_chord(end), 1.0, noise)


def _next_step(before: Evaluation, after: Evaluation, step: Array) -> Array:
    """Towards the inverse of the curvature that a proximal gradient step has met."""
    inverse = tree.norm(after.x - before.x) / tree.norm(after.gradient - before.gradient)
    return jnp.where(jnp.isnan(inverse), step, jnp.clip(inverse, step / 2, 2 * step))
