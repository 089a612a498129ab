"""The gradient transformation: into coordinates, through the optimiser, and back."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax  # type: ignore[import-untyped]
from jax import Array

from jaxmanifold import checks
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.optax import states
from jaxmanifold.optax.matching import match
from jaxmanifold.optax.slot import Slot, is_zero


class RiemannianState(NamedTuple):
    steps: Array
    inner_state: optax.OptState


def riemannian(
    optimizer: optax.GradientTransformation | optax.MultiSteps,
    manifolds: Any,
    *,
    regularizer: Any = None,
    prox_step: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Make `optimizer` keep parameters on their manifolds.

    `optimizer` gets Riemannian gradients, in coordinates that are orthonormal in the metric. Its
    update is projected onto the tangent space and retracted, and its momentum is transported.
    `optax.apply_updates` then lands on the manifold, so nothing may follow this in an
    `optax.chain`: put schedules, clipping and weight decay inside `optimizer`. A parameter that
    starts off its manifold is projected by the first update.

    SGD, with or without momentum, and the methods that rescale each entry (Adam, AdamW, AMSGrad,
    AdaBelief, RMSProp, AdaGrad) are sound. Those that evaluate the loss or remember parameters
    (L-BFGS, line searches, lookahead, schedule-free, SAM, Mechanic) are refused. A parameter that
    `optimizer` freezes, or whose step it skips, stays where it is. As everywhere in optax, pass
    the conjugate of `jax.grad` for complex parameters.

    Args:
        optimizer: Such as `optax.adam(1e-3)`.
        manifolds: A pytree prefix of the parameters, with None for free ones. A dictionary may
            stand for a module. A weight may be the transpose of a point, and a kernel may give
            either when all its axes but the first, or all but the last, are merged.
        regularizer: Nonsmooth terms such as `L1(0.1)`: a pytree prefix with None for parameters
            that have none. Each update then ends with a proximal step, which leaves exact zeros.
            A term sees its parameter in the manifold's shape.
        prox_step: The length of that step, a number or a schedule. With SGD's learning rate,
            divided by 1 − momentum, the method minimises loss + regularizer. With an adaptive
            optimiser the term is decoupled from the loss, like AdamW's weight decay.

    Examples:
        >>> import optax
        >>> params = {"w": jnp.eye(60, 2), "b": jnp.zeros(())}
        >>> optimizer = jm.optax.riemannian(optax.adam(1e-2), {"w": jm.Stiefel(60, 2), "b": None})
        >>> state = optimizer.init(params)
        >>> gradient = jax.grad(lambda p: jnp.sum(p["w"] + p["b"]))(params)
        >>> updates, state = optimizer.update(gradient, state, params)
        >>> w = optax.apply_updates(params, updates)["w"]
        >>> print(jnp.allclose(w.T @ w, jnp.eye(2), atol=1e-5))
        True
    """
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"The first argument must be an optimiser such as optax.adam(1e-3), got {optimizer!r}."
        )
    if (regularizer is None) != (prox_step is None):
        raise ValueError(
            "regularizer and prox_step go together. For SGD, prox_step is the learning rate."
        )
    if prox_step is not None and not callable(prox_step):
        # `optax.inject_hyperparams` passes a schedule's values as arrays, and a warm-up has a 0.
        bound = checks.Range(at_least=0) if isinstance(prox_step, Array) else checks.Range(above=0)
        bound.check("prox_step", prox_step)
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Tree) -> RiemannianState:
        slots = match("params", manifolds, regularizer, params)
        positions = jax.tree.map(Slot.initial, slots, params)
        inner_state = inner.init(positions)
        states.check_sound(inner_state, slots, positions)
        return RiemannianState(jnp.zeros((), jnp.int32), inner_state)

    def update(
        updates: Tree, state: RiemannianState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, RiemannianState]:
        if params is None:
            raise ValueError("riemannian needs the parameters: call update(grads, state, params).")
        slots = match("params", manifolds, regularizer, params)
        entered = jax.tree.map(Slot.enter, slots, params, updates)
        points, positions, gradients = _unzip(slots, entered, 3)

        def respond(gradients: Tree) -> tuple[Tree, optax.OptState]:
            return inner.update(gradients, state.inner_state, positions, **extra_args)

        directions, inner_state = respond(gradients)
        responses, steps = directions, optax.safe_increment(state.steps)
        if regularizer is not None:
            # A term must act where the loss is flat, but not on a frozen parameter or a skipped
            # step. All give a zero direction; only the first answers to another gradient.
            responses, _ = respond(jax.tree.map(Slot.nudge, slots, gradients))
            # The schedule keeps time with the optimiser's own, which waits during skipped steps.
            skipped = is_zero((directions, responses, states.ticks(state.inner_state, inner_state)))
            steps = jnp.where(skipped, state.steps, steps)
        step = prox_step(state.steps) if callable(prox_step) else prox_step
        leave = functools.partial(Slot.leave, step=step)
        left = jax.tree.map(leave, slots, params, points, directions, responses)
        ends, changes = _unzip(slots, left, 2)
        inner_state = states.transport(inner_state, slots, positions, points, ends)
        return changes, RiemannianState(steps, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _unzip(slots: Tree, tuples: Tree, count: int) -> list[Tree]:
    structure: Any = jax.tree.structure(slots)
    rows = structure.flatten_up_to(tuples)
    return [structure.unflatten(row[i] for row in rows) for i in range(count)]
