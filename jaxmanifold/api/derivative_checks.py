"""Checking a problem's derivatives, and saying what is wrong with them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmanifold import checks
from jaxmanifold.api.call import at_point, entry_settings
from jaxmanifold.api.taylor import Differences
from jaxmanifold.backend.programs import compiled
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift, lift_tangent
from jaxmanifold.objective import Evaluation, Objective, cost_value
from jaxmanifold.optimality.certificate import careful_norm
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import Struct

_DIRECTIONS = 4  # several, so that a constant factor can be told from other errors
_FAULTS = {
    "conjugate": (
        "is the conjugate of the right one{factor}. The convention is df = Re⟨gradient, v⟩, so "
        "the result of jax.grad needs jnp.conj"
    ),
    "transpose": "is the transpose of the right one{factor}",
    "riemannian": "is already the Riemannian one{factor}. Pass the Euclidean one",
}


@dataclasses.dataclass(frozen=True)
class DerivativeCheck:
    """The outcome of `check_gradient` or `check_hessian`. It is true if `ok` is.

    Attributes:
        ok: Whether the derivative agrees with the cost, as far as rounding lets one tell.
        slope: Of the Taylor remainder against the step, on logarithmic axes. A right gradient gives
            2 or more and a right Hessian 3 or more; a wrong one gives 1 less. It is infinite if the
            remainder is only rounding error, and NaN if nothing could be measured.
        message: The finding in words.
    """

    ok: bool
    slope: float
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"{'OK' if self.ok else 'FAILED'} (slope {self.slope:.2f}): {self.message}"


def check_gradient(problem: Problem, x: Any, key: Array) -> DerivativeCheck:
    """Compare the gradient with the cost's changes along a few curves through `x`.

    It names a flipped sign, a constant factor, a conjugate, a transpose and a kink. Only the
    tangent part of the gradient counts, and a regularizer is left out. It cannot run under `jit`.

    Args:
        problem: The problem, with a `gradient` of its own or one from autodiff.
        x: Where to check, after projection onto the manifold. A random point shows most.
        key: A JAX random key, for the directions.

    Examples:
        >>> problem = jm.Problem(jm.Euclidean(2), lambda x: x @ x, gradient=lambda x: -2 * x)
        >>> jm.check_gradient(problem, [3, 4], jax.random.key(0)).ok
        False
    """
    return _verdict("gradient", 2, _evidence(_probe_gradient, problem, x, key))


def check_hessian(problem: Problem, x: Any, key: Array) -> DerivativeCheck:
    """Check the gradient, and then compare the Hessian with the gradient's changes.

    It names what `check_gradient` does, a Hessian that is not symmetric, and a Riemannian one given
    for the Euclidean. The remainder is the gradient's times the step, which is of the order of the
    cost's but needs no second-order retraction. The arguments are those of `check_gradient`.
    """
    if not (gradient := check_gradient(problem, x, key)):
        return DerivativeCheck(False, gradient.slope, f"Mend this first. {gradient.message}")
    return _verdict("Hessian", 3, _evidence(_probe_hessian, problem, x, key))


@entry_settings()
def _evidence(probe: Callable[..., "_Evidence"], problem: Problem, x: Any, key: Array) -> Any:
    traced, x = at_point(problem, x)
    checks.random_key(key)
    x = traced.manifold.project(x)
    if not tree.all_finite(x):
        raise ValueError(
            f"x cannot be projected onto {problem.manifold}: it is zero, rank-deficient or not "
            f"finite."
        )
    return jax.device_get(compiled(probe, traced, x, key, keep=traced.reusable))


class _Evidence(Struct):
    """How the cost, or the gradient, changes along a few curves, and the claimed derivatives."""

    lengths: Array
    changes: Array  # forward and back, by length, by number
    rounding: Array
    claimed: Array
    mended: dict[str, Array]  # what the claim would be without each fault
    asymmetry: Array


def _verdict(name: str, order: int, evidence: _Evidence) -> DerivativeCheck:
    evidence = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), evidence)
    claimed, lengths = np.asarray(evidence.claimed), np.asarray(evidence.lengths)
    forward, backward = np.asarray(evidence.changes)
    differences = Differences(lengths, forward, backward, float(evidence.rounding))
    with np.errstate(invalid="ignore", over="ignore"):
        if not np.isfinite(np.sum(claimed) + differences.uncertainty):
            return DerivativeCheck(
                False, np.nan, f"The cost or its {name} is not finite at or beside x."
            )
        slope, length = differences.remainder_slope(claimed)
        if not differences.agrees(claimed):
            ok, finding = False, _fault(differences, evidence)
        elif slope < 1.25 and length < differences.lengths[differences.best]:
            ok, finding = (
                False,
                "jumps at x, where the cost has a kink. Put that in a Composed term",
            )
        elif np.linalg.norm(claimed) <= differences.uncertainty:
            ok, finding = True, "is at rounding level, so this shows little. Try another x"
        else:
            ok, finding = True, "agrees with the cost"
    return DerivativeCheck(ok, slope + order - 2, f"The {name} {finding}.")


def _fault(differences: Differences, evidence: _Evidence) -> str:
    claimed, derivative = np.asarray(evidence.claimed), differences.derivative
    if (factor := differences.factor(claimed)) is not None:
        if differences.agrees(-claimed):
            return "has its sign flipped"
        return f"is off by a constant factor: it is {factor:.4g} times the right one"
    for fault, mended in evidence.mended.items():
        if (factor := differences.factor(np.asarray(mended))) is not None:
            times = "" if f"{factor:.4g}" == "1" else f" times {factor:.4g}"
            return _FAULTS[fault].format(factor=times)
    miss = np.linalg.norm(claimed - derivative)
    share = miss / max(np.linalg.norm(claimed), np.linalg.norm(derivative))
    if evidence.asymmetry > max(0.01 * miss, differences.uncertainty):
        return f"is not symmetric, and has a relative error of {share:.2g}. Check its transposes"
    return f"has a relative error of {share:.2g}. Look for a term that is missing or wrong"


def _directions(problem: Problem, at: Evaluation, key: Array) -> Tree:
    """A stack of random tangents, whose length is about the point's size."""
    manifold, x = problem.manifold, at.x
    leaves, structure = jax.tree.flatten(at.gradient)

    def unit(v: Tree) -> Tree:
        norm = careful_norm(manifold, x, v)
        # On a manifold of dimension 0 that was rounding error, which the projection removes.
        return manifold.to_tangent(x, tree.scale(safe_divide(jnp.ones_like(norm), norm), v))

    def draw(key: Array, lean: Array) -> Tree:
        keys = jax.random.split(key, len(leaves))
        noise = [jax.random.normal(k, g.shape, g.dtype) for k, g in zip(keys, leaves, strict=True)]
        v = unit(manifold.riemannian_gradient(x, jax.tree.unflatten(structure, noise)))
        # In many dimensions a random direction sees little of the gradient, so one leans to it.
        v = tree.add_scaled(v, lean, unit(manifold.riemannian_gradient(x, at.gradient)))
        return tree.scale(manifold._extent(x), v)

    leans = (jnp.arange(_DIRECTIONS) == 0).astype(at.value.dtype) / 2
    return jax.vmap(draw)(jax.random.split(key, _DIRECTIONS), leans)


def _sweep(function: Callable[[Tree], Array], directions: Tree) -> tuple[Array, Array]:
    """Lengths down to rounding, and `function`'s changes at ± those multiples of each tangent."""
    count = int(np.log(tree.epsilon(directions)) / np.log(0.4))
    lengths = jnp.asarray(0.4 ** np.arange(1, count + 1), tree.real_dtype(directions))
    steps = jnp.concatenate([lengths, -lengths, jnp.zeros_like(lengths[:1])])
    values = lax.map(lambda t: lax.map(lambda v: function(tree.scale(t, v)), directions), steps)
    return lengths, (values[:-1] - values[-1:]).reshape(2, count, -1)


def _slips(euclidean: Tree) -> dict[str, Tree]:
    def transpose(leaf: Array) -> Array:
        return leaf.mT if leaf.ndim > 1 and leaf.shape[-1] == leaf.shape[-2] else leaf

    return {
        "conjugate": jax.tree.map(jnp.conj, euclidean),
        "transpose": jax.tree.map(transpose, euclidean),
    }


def _probe_gradient(problem: Problem, x: Tree, key: Array) -> _Evidence:
    manifold, at = problem.manifold, Objective.of(problem).evaluate(x)
    directions = _directions(problem, at, key)

    def slopes(gradient: Tree) -> Array:
        tangent = manifold.riemannian_gradient(x, gradient)
        return jax.vmap(functools.partial(manifold.inner, x, tangent))(directions)

    def cost(v: Tree) -> Array:
        return cost_value(problem, lift(manifold, manifold.retract(x, v)))

    size = jnp.abs(at.value) + manifold._ambient_norm(x, at.gradient) * manifold._extent(x)
    mended = {fault: slopes(gradient) for fault, gradient in _slips(at.gradient).items()}
    lengths, changes = _sweep(cost, directions)
    rounding = tree.epsilon(x) * size
    return _Evidence(lengths, changes, rounding, slopes(at.gradient), mended, 0 * size)


def _probe_hessian(problem: Problem, x: Tree, key: Array) -> _Evidence:
    objective = Objective.of(problem)
    manifold, at = problem.manifold, objective.evaluate(x)
    directions, product = _directions(problem, at, key), objective.euclidean_hessian(x)
    zero, still = tree.zeros_like(at.gradient), jax.tree.map(lambda v: 0 * v[0], directions)

    def components(image: Tree, gradient: Tree = zero, v: Tree = still) -> Array:
        """What a Euclidean product adds to the Riemannian one, along each direction."""
        tangent = manifold.riemannian_hessian(x, gradient, image, v)
        return jax.vmap(functools.partial(manifold.inner, x, tangent))(directions)

    def gradient_at(v: Tree) -> Array:
        y = tree.add(lift(manifold, x), lift_tangent(manifold, x, v))
        return components(tree.subtract(objective.value_and_gradient(y)[1], at.gradient))

    def claims(v: Tree) -> tuple[Array, Array, dict[str, Array]]:
        image = product(lift_tangent(manifold, x, v))
        flat, bend = components(image), components(zero, at.gradient, v)
        mended = {fault: components(slip) for fault, slip in _slips(image).items()}
        return flat, flat + bend, mended | {"riemannian": flat - bend}

    claimed, hessian, mended = lax.map(claims, directions)
    lengths, changes = _sweep(gradient_at, directions)
    size = manifold._ambient_norm(x, at.gradient) * manifold._extent(x)
    rounding = tree.epsilon(x) * (size + jnp.max(jnp.abs(claimed)))
    mended, asymmetry = jax.tree.map(jnp.ravel, mended), jnp.max(jnp.abs(hessian - hessian.T))
    return _Evidence(lengths, changes, rounding, claimed.ravel(), mended, asymmetry)
