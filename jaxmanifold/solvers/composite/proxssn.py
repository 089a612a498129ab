"""The projected semismooth Newton method, on F(x) = x − prox(x − t∇f(x)) = 0.

With J the prox's Jacobian and H the cost's Hessian, the Newton system is
((1 + μ)I − J(I − tH))d = −F, which is not symmetric. But d + F/(1 + μ) lies in the range of J.
Writing it as Jw leaves J((1 + μ)I − J + tHJ)w = J(tH − I)F/(1 + μ), which is symmetric, and
definite on that range near a strict minimum. So conjugate gradients apply, to any term.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.optimality.certificate import tangent_residual
from jaxmanifold.proximal.joint import into_domain, joint_jacobian, joint_prox
from jaxmanifold.pytree import Struct, number, replace, static
from jaxmanifold.result import Status
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.composite.descent import inverse_lipschitz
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
_PROX_REGULAR = 0.5  # the paper's γ, as a share of the point's size


class Image(Struct):
    """The point x − F(x), the subgradient that the prox supplies there, and ‖F(x)‖/t."""

    x: Array
    subgradient: Array
    residual: Array

    @staticmethod
    def of(objective: Composite, at: Evaluation, step: Array) -> "Image":
        v = at.x - step * at.gradient
        y, subgradient = joint_prox(objective.manifold, objective.term, v, step)
        return Image(y, subgradient, tree.norm(at.x - y) / step)


class ProxSSNState(JointState):
    damping: Array  # κ
    record: Array  # ρ/t: the residual of the last Newton point that passed the paper's tests
    image: Image | None  # of `point`, if the method runs as printed

    def candidate(self) -> tuple[Array, Array]:
        return super().candidate() if self.image is None else (self.image.x, self.image.subgradient)


class ProxSSN(JointSolver[ProxSSNState], kw_only=True):
    """Semismooth Newton on the residual F(x) = x − prox(x − t∇f(x)), with a superlinear rate.

    Algorithm 1 of Hu, Deng, Wu and Li, "A projected semismooth Newton method for a class of
    nonconvex composite programs with strong prox-regularity" (2024). The Newton step is shifted by
    μ = κ‖F‖ and projected, giving z. With ρ the residual last accepted, z is accepted if
    ‖F(z)‖ ≤ νρ and the objective rises by at most ηρ(‖F(z)‖/ρ)^q, made free of the cost's scale.

    Beyond the paper, entries stop at zero instead of crossing it, and any z that lowers the
    objective is accepted too. The fallback, a proximal gradient step, follows accepted steps as
    well: it keeps every iterate sparse, and its search finds t.

    It takes `L1`, `NonNegative` or no term on `Sphere` and `Oblique`, no term on `Stiefel` and
    `Grassmann`, and any term on `Euclidean`. It uses Hessian products, and
    `Problem.preconditioner` if there is one.

    Args:
        damping: The first κ. A step is at most 1/κ times the size of the point. κ falls after an
            accepted step, and rises after a rejected one.
        contraction: The paper's ν.
        slack: The paper's η.
        slack_power: The paper's q. Its theory needs q < 1; its experiments use 20.
        step: The first t. By default the inverse of the curvature at the start, or with
            `as_printed` 1/L, for an estimate of L there.
        as_printed: Algorithm 1 alone. κ and t stay fixed, the linear system is solved even where
            it is indefinite, only the two tests accept z, and only a rejection is followed by the
            step x − F(x), with no search. The point reported is x − F(x), which has the zeros.
    """

    damping: ArrayLike = number(default=1.0, above=0)
    contraction: ArrayLike = number(default=0.9999, above=0, below=1)
    slack: ArrayLike = number(default=1e-6, at_least=0)
    slack_power: ArrayLike = number(default=0.5, above=0)
    step: ArrayLike | None = number(default=None, above=0)
    as_printed: bool = static(default=False, choices=(False, True))

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> ProxSSNState:
        fields = joint_start(objective, start, context)
        residual, image = fields["residual"], None
        if self.step is not None:
            fields["step"] = jnp.asarray(self.step, residual.dtype)
        elif self.as_printed:
            # The paper's t = min(γ, 1)/L also keeps x − t∇f where the prox has one value.
            step = inverse_lipschitz(objective, start, residual, context)
            fields["step"] = bounded_step(objective, start, step, _PROX_REGULAR)
        if self.as_printed:
            fields["step"] = objective.term._capped(fields["step"])
            image = Image.of(objective, start, fields["step"])
            residual = image.residual
        damping = jnp.asarray(self.damping, residual.dtype)
        return ProxSSNState(**fields, damping=damping, record=residual, image=image)

    def _step(self, objective: Composite, state: ProxSSNState, context: Context) -> ProxSSNState:
        if state.image is not None:
            return self._printed_step(objective, state, state.image, context)
        here = state.point.evaluation
        extent = objective.manifold._extent(here.x)
        step = bounded_step(objective, here, state.step, 1.0)

        z, length, products = _newton_point(objective, here, step, extent / state.damping, context)
        newton, image = _visit(objective, z, step)
        contracts, change = self._tests(objective, state, newton, image, context)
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
            record=jnp.where(contracts, image.residual, state.record),
            image=None,
        )

    def _printed_step(
        self, objective: Composite, state: ProxSSNState, fallback: Image, context: Context
    ) -> ProxSSNState:
        manifold, here, step = objective.manifold, state.point.evaluation, state.step
        radius = manifold._extent(here.x) / state.damping
        _, d, _, products = _newton_direction(objective, here, step, radius, context, exact=True)
        z = into_domain(manifold, objective.term, manifold.project(here.x + d))
        newton = _visit(objective, z, step)
        accepted, _ = self._tests(objective, state, *newton, context)
        point, image = control.cond(
            accepted, lambda: newton, lambda: _visit(objective, fallback.x, step)
        )
        finite = jnp.isfinite(point.evaluation.value + image.residual)
        # The fallback is also the point to report, and may be where the cost has failed.
        kept = state.point, Image(here.x, state.point.subgradient, state.residual)
        point, image = tree.where(finite, (point, image), kept)
        return replace(
            state,
            residual=image.residual,
            status=jnp.where(finite, state.status, int(Status.NONFINITE)),
            stats=state.counted(jnp.where(accepted, 1, 2), products),
            point=point,
            record=jnp.where(accepted, image.residual, state.record),
            image=image,
        )

    def _tests(
        self,
        objective: Composite,
        state: ProxSSNState,
        newton: CertifiedPoint,
        image: Image,
        context: Context,
    ) -> tuple[Array, Array]:
        """Whether the Newton point passes (18) and (19), and the change in the objective."""
        noise = iterate_noise(objective, state.point, context)
        change = _change(objective, state.point, newton, noise)
        share = image.residual / state.record
        extent = objective.manifold._extent(state.point.evaluation.x)
        slack = self.slack * extent * state.record * share**self.slack_power
        return (share <= self.contraction) & (change <= slack + noise), change


def _visit(objective: Composite, x: Array, step: Array) -> tuple[CertifiedPoint, Image]:
    at = objective.evaluate(x)
    image = Image.of(objective, at, step)
    return CertifiedPoint.of(objective, at, image.subgradient), image


def _newton_direction(
    objective: Composite, at: Evaluation, step: Array, radius: Array, context: Context, exact: bool
) -> tuple[Array, Array, Array, Array]:
    """x − F(x), the Newton step, a direction of negative curvature or 0, and the products used.

    An `exact` solve goes on through negative curvature, and to half the digits.
    """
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

    forcing = tree.epsilon(x) ** 0.5 if exact else jnp.minimum(0.3, 10 * jnp.sqrt(size / extent))
    enough = jnp.maximum(0.1 * step * context.tol, 0.1 * tree.epsilon(x) * tree.norm(x))
    krylov = conjugate_gradient(
        operator,
        jacobian(outside - step * hessian(outside)),
        precondition=smooth,
        tolerance=jnp.maximum(forcing * size, enough),
        max_steps=_MAX_CG_STEPS,
        min_curvature=-jnp.inf if exact else 0.0,
        active=context.active,
    )
    escape = jnp.where(krylov.curvature < 0, jacobian(krylov.direction), 0)
    return y, outside + jacobian(krylov.solution), escape, krylov.steps + 1


def _newton_point(
    objective: Composite, at: Evaluation, step: Array, radius: Array, context: Context
) -> tuple[Array, Array, Array]:
    """The projected Newton point, the length of the step to it, and the Hessian products used."""
    manifold, term, x = objective.manifold, objective.term, at.x
    y, d, escape, products = _newton_direction(objective, at, step, radius, context, exact=False)
    # Negative curvature is followed to the radius, or the method would crawl away from saddles.
    d += safe_divide(jnp.maximum(radius - tree.norm(d), 0), tree.norm(escape)) * escape
    length = tree.norm(d)
    z = term._stop_at_kinks(y, x + jnp.minimum(1, radius / length) * d)
    z = into_domain(manifold, term, manifold.project(z))
    return z, jnp.minimum(length, radius), products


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
