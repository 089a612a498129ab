"""Telling an entry that the cost ignores from one whose effect has underflowed.

From a start in the wrong units, exp(−b·t) is 0 and tanh(b·t) is 1, with no slope and no curvature.
So where the second-order model says that rescaling some entries changes nothing, that is tried.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold, Scalable
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality.scales import times
from jaxmanifold.pytree import Struct

# The entries shrink and grow in turn, by factors up to about 2 to this power.
_TRIALS, _OCTAVES = 32, 40
_ROUNDING = 100  # of a value, in units of its last place


class Survey(Struct):
    x: Tree  # the lowest point, which is the given one unless it is `lower`
    value: Array
    lower: Array
    # Somewhere the cost is as low, and has a slope that is too slight to show. The flat floor of a
    # cost like max(x, 0)² has none.
    fades: Array
    trials: Array


def idle_entries(model: Objective[Any], at: Evaluation) -> Tree:
    """True where, by the `model`, no trial would change the value."""
    manifold, lifted, reach = model.manifold, lift(model.manifold, at.x), 2.0**_OCTAVES
    shares = jax.tree.map(lambda u: jnp.sign(u) + u, tree.scatter_like(lifted))
    responses = model.lifted_hessian(lifted)(times(lifted, shares))

    def of(factor: Manifold, x: Tree, gradient: Tree, response: Tree) -> Tree:
        if not factor._offers(Scalable):
            return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, bool), x)
        change = (jnp.abs(gradient) + reach * jnp.abs(response)) * reach * jnp.abs(x)
        return (x != 0) & (change <= _noise(at.value))

    return manifold._per_factor(of, at.x, at.gradient, responses)


def survey(objective: Objective[Any], at: Evaluation, idle: Tree, active: Array) -> Survey:
    level = objective.total(at)

    def awoken(factor: Manifold, idle: Tree, here: Tree, there: Tree) -> Array:
        if not factor._offers(Scalable):
            return jnp.bool_(False)
        return jnp.any(idle & (jnp.abs(there) > jnp.abs(here)))

    def attempt(last: Survey) -> Survey:
        depth = ((last.trials // 2 + 1) / (_TRIALS / 2)).astype(level.dtype)
        octaves = jnp.where(last.trials % 2 == 0, -_OCTAVES, _OCTAVES) * depth * (0.3 + 0.7 * depth)

        def rescaled(leaf: Array, on: Array, u: Array) -> Array:
            # Entries that shrank alike might cancel.
            factor = jnp.exp2(octaves * (0.8 + 0.2 * jnp.real(u)))
            return jnp.where(on, leaf * factor.astype(leaf.dtype), leaf)

        y = jax.tree.map(rescaled, at.x, idle, tree.scatter_like(at.x, last.trials))
        value = objective.total(there := objective.evaluate(y))
        lower = (value < last.value - _noise(level)) & tree.all_finite((value, there.gradient))
        slopes = objective.manifold._per_factor(awoken, idle, at.gradient, there.gradient)
        fades = tree.any_true(slopes) & (value <= level + _noise(level))
        y, value = tree.where(lower, (y, value), (last.x, last.value))
        return Survey(y, value, last.lower | lower, last.fades | fades, last.trials + 1)

    active, no = active & tree.any_true(idle), jnp.bool_(False)
    start = Survey(at.x, level, no, no, jnp.int32(0))
    return control.while_loop(lambda last: active & (last.trials < _TRIALS), attempt, start)


def _noise(value: Array) -> Array:
    return _ROUNDING * tree.epsilon(value) * jnp.abs(value)
