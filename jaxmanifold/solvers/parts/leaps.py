"""Steps that a line search accepts, though they lead to no minimiser: leaps, and crawls."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.objective import Evaluation

# The share of the point's size beyond which the slopes at its ends say too little of a step.
_LONG = 0.03


def leaps(
    origin: Evaluation, end: Evaluation, share: Array, noise: Array, by_model: Array | bool
) -> Array:
    """Whether a step of this `share` of the point's size should be shortened.

    `noise` is the rounding of the value, but for a constant that was added to it. A search allows
    that constant many ulps and then goes by slopes, which would let it cross a ridge or a pole.
    Unless the step ends at a minimum `by_model`, it must also not make a slope underflow.
    """
    rises = end.value - origin.value > noise + tree.epsilon(noise) * jnp.abs(origin.value) / 2
    vanished = jax.tree.map(lambda a, b: (a != 0) & (b == 0), origin.gradient, end.gradient)
    return (share > _LONG) & (rises | (tree.any_true(vanished) & jnp.logical_not(by_model)))


def crawled(before: Array, share: Array, slope: Array, outward: Array) -> Array:
    """How far a run has gone outward with next to no slope, as down a valley that has no end.

    Its latest step was of this `share` of the point's size. A step of that whole size would have
    had this `slope`, in units in which the curvature is about 1, over the square of that size.
    """
    flat = -slope < 3 * tree.epsilon(slope) ** 0.5
    return jnp.where(flat, before + outward * share, jnp.where(share > 0.1, 0, before))
