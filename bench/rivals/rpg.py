"""Huang and Wei's Riemannian proximal gradient method, plain and accelerated, on spheres."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.proximal.joint import joint_prox
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import Context, State, first_fields
from jaxmanifold.solvers.composite.base import least_subgradient, start_fields
from jaxmanifold.solvers.composite.descent import inverse_lipschitz
from jaxmanifold.solvers.composite.joint_base import JointSolver

# Linearising ends when it moves the point by this share of the whole step.
_SETTLED, _MOST_LINEARISATIONS = 1e-3, 20
_PERIOD = 5  # of the safeguard, as in AManPG


class Prox(Struct):
    point: Array
    subgradient: Array
    change: Array  # in the last linearisation
    count: Array


def riemannian_prox(objective: Composite, at: Evaluation, step: Array, active: Array) -> Prox:
    """The y = exp(η) at which ⟨grad f, η⟩ + ‖η‖²/(2·step) + h(y) is least.

    With θ the angle from x to y, the smooth part is θ²/(2·step) + ⟨grad f, y⟩·θ/sin θ. Once that is
    linearised in y, the joint prox gives the minimum.
    """
    manifold, x = objective.manifold, at.x
    descent = -step * manifold.to_tangent(x, at.gradient)

    def linearised(last: Prox) -> Prox:
        angle = manifold._angles(x, last.point)
        stretch = 1 / jnp.sinc(angle / jnp.pi)
        # Minus the derivative of `stretch` in cos θ. The quotient cancels at small angles.
        bend = (1 - stretch * jnp.cos(angle)) / jnp.sin(angle) ** 2
        bend = jnp.where(angle > tree.epsilon(x) ** 0.25, bend, 1 / 3)
        v = stretch * (x + descent) - bend * manifold._normal_part(descent, last.point) * x
        point, subgradient = joint_prox(manifold, objective.term, v, step)
        return Prox(point, subgradient, tree.norm(point - last.point), last.count + 1)

    def unsettled(last: Prox) -> Array:
        moving = last.change > _SETTLED * tree.norm(last.point - x)
        return active & moving & (last.count < _MOST_LINEARISATIONS)

    point, subgradient = joint_prox(manifold, objective.term, x + descent, step)
    first = Prox(point, subgradient, tree.norm(point - x), jnp.int32(1))
    return control.while_loop(unsettled, linearised, first)


class RPGState(State):
    x: Array
    subgradient: Array
    origin: Evaluation  # of the next prox step: x, or in ARPG the extrapolated point
    step: Array  # 1/L̃

    def candidate(self) -> tuple[Array, Array]:
        return self.x, self.subgradient


class RPG(JointSolver[RPGState]):
    """x⁺ = exp(η), for the η of `riemannian_prox`.

    No L̃ is given. As in the library's `AManPG`, it is estimated at the start and raised when a
    move meets more curvature.
    """

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> RPGState:
        residual = start_fields(objective, start)["residual"]
        return RPGState(
            **first_fields(residual),
            x=start.x,
            subgradient=least_subgradient(objective, start.x),
            origin=start,
            step=inverse_lipschitz(objective, start, residual, context),
        )

    def _step(self, objective: Composite, state: RPGState, context: Context) -> RPGState:
        prox = riemannian_prox(objective, state.origin, state.step, context.active)
        return _moved(objective, state, prox, prox.point)


def _moved(objective: Composite, state: RPGState, prox: Prox, origin: Array) -> RPGState:
    before, after = state.origin, objective.evaluate(origin)
    slopes = [objective.manifold.to_tangent(at.x, at.gradient) for at in (before, after)]
    move = after.x - before.x
    length = tree.norm(move) + 100 * tree.epsilon(move) * tree.norm(origin)
    stiffness = state.step * tree.inner(slopes[1] - slopes[0], move) / length**2
    return replace(
        state,
        residual=tree.norm(prox.point - before.x) / state.step,
        stats=state.counted(1, prox.count),
        x=prox.point,
        subgradient=prox.subgradient,
        origin=after,
        step=state.step / jnp.where(stiffness > 1.25, jnp.minimum(stiffness, 2), 1),
    )


class ARPGState(RPGState):
    anchor: Evaluation  # the iterate at the last safeguard
    momentum: Array
    since_safeguard: Array


class ARPG(RPG):
    """RPG with FISTA's momentum. It restarts if one plain step beats a whole period of its own."""

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> ARPGState:
        return ARPGState(
            **vars(super()._init(objective, start, context)),
            anchor=start,
            momentum=jnp.ones_like(start.value),
            since_safeguard=jnp.int32(0),
        )

    def _step(self, objective: Composite, state: ARPGState, context: Context) -> ARPGState:
        due = state.since_safeguard >= _PERIOD
        guard = replace(context, active=context.active & due)
        state = control.cond(due, lambda: _safeguarded(objective, state, guard), lambda: state)

        manifold, y, old = objective.manifold, state.origin.x, state.momentum
        prox = riemannian_prox(objective, state.origin, state.step, context.active)
        new = (1 + jnp.sqrt(1 + 4 * old**2)) / 2
        ahead = (new + old - 1) * manifold.log(y, prox.point) - (old - 1) * manifold.log(y, state.x)
        moved = _moved(objective, state, prox, manifold.exp(y, ahead / new))
        return replace(moved, momentum=new, since_safeguard=state.since_safeguard + 1)


def _safeguarded(objective: Composite, state: ARPGState, context: Context) -> ARPGState:
    prox = riemannian_prox(objective, state.anchor, state.step, context.active)
    current, safe = objective.evaluate(state.x), objective.evaluate(prox.point)
    lead, extent = objective.total(safe) - objective.total(current), tree.norm(safe.x)
    noise = context.noise(objective.total(safe), tree.norm(safe.gradient) * extent, extent)
    # Where rounding hides which value is lower, the residuals decide.
    residual = tree.norm(safe.x - state.anchor.x) / state.step
    keep = jnp.where(jnp.abs(lead) <= noise, state.residual < 2 * residual, lead >= 0)
    state = replace(state, stats=state.counted(2, prox.count), since_safeguard=jnp.int32(0))
    restarted = replace(state, x=safe.x, origin=safe, anchor=safe, momentum=jnp.ones_like(lead))
    return tree.where(keep, replace(state, anchor=current), restarted)
