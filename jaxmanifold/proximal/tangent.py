"""The proximal step within a tangent space.

It finds the V that minimises ⟨G, V⟩ + Σ|V|²/(2t) + h(X + V) over tangents at X. For a multiplier Λ
of the tangency constraint, V(Λ) = prox(X − t(G − XΛ)) − X, so the whole problem is one monotone
equation in Λ: the normal part of V(Λ) is zero. Semismooth Newton solves it, matrix-free, in O(np²)
per product.

The Jacobian is singular when columns have disjoint supports. Each equation therefore gets a shift
in proportion to its own residual, and a search on the slope of the dual function cuts the steps
that cross kinks.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.cg import conjugate_gradient
from jaxmanifold.linalg.dense import abs_squared
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.pytree import Struct
from jaxmanifold.regularizers.base import Regularizer

# Guards only: Newton's method goes on from an unfinished solve or search.
_MAX_CG_STEPS, _MAX_TRIALS = 50, 30


class ProxStep(Struct):
    """`point` is always an exact prox output, however inexact the multiplier."""

    point: Array  # X + V
    length: Array  # ‖V‖
    normal_part: Array  # of V, as a multiplier; the residual of the equation
    reduced_gradient: Array  # G − XΛ
    correction: Array  # what was added to the warm start's Λ
    iterations: Array

    def subgradient(self, x: Array, step: ArrayLike) -> Array:
        """The element of ∂h(point) that the prox supplies."""
        return (x - self.point) / step - self.reduced_gradient


def steps_from(
    manifold: Constrained, term: Regularizer, x: Array, step: Array, offset: ArrayLike = 0.0
) -> Callable[[Array, Array, Array], ProxStep]:
    """The step from `x`, as a function of the reduced gradient of a given multiplier."""

    def along(reduced: Array, correction: Array, iterations: Array) -> ProxStep:
        point = term.prox(x - step * reduced, step)
        normal_part = manifold._normal_part(x, point - x) + offset
        return ProxStep(point, tree.norm(point - x), normal_part, reduced, correction, iterations)

    return along


def tangent_prox(
    manifold: Constrained,
    regularizer: Regularizer,
    x: Array,
    reduced_gradient: Array,
    step: Array,
    *,
    tolerance: Callable[[Array], ArrayLike],
    max_steps: int = 50,
    offset: ArrayLike = 0.0,
    active: Array | bool = True,
) -> ProxStep:
    """The step from `x`.

    Args:
        reduced_gradient: G − XΛ for the warm start Λ.
        step: t, a scalar or the entries of an inverse diagonal metric.
        tolerance: The residual allowed, given ‖V‖. Rounding level is always enough.
        offset: Asks for the normal part −offset instead of 0.
    """
    eps, extent, typical_step = tree.epsilon(x), manifold._extent(x), jnp.mean(step)
    at = steps_from(manifold, regularizer, x, step, offset)

    def allowed(current: ProxStep) -> Array:
        return jnp.maximum(tolerance(current.length), eps * (extent + current.length))

    def unfinished(current: ProxStep) -> Array:
        unsolved = tree.norm(current.normal_part) > allowed(current)
        return active & unsolved & (current.iterations < max_steps)

    def newton_direction(current: ProxStep, trust: Array) -> Array:
        residual, error = current.normal_part, tree.norm(current.normal_part)
        # Where the Jacobian vanishes, the shift alone moves the multiplier by `radius`, which
        # starts at about the distance between kinks.
        radius = tree.norm(current.reduced_gradient) / extent
        radius = trust * (radius + (current.length + 10 * error) / typical_step)
        shift = jnp.abs(residual) / radius + eps * typical_step
        # Squares of x would do, but the compiler would form them even if the loop never runs.
        squares, support = abs_squared(current.point), jnp.where(current.point == 0, 0, step)
        diagonal = manifold._normal_part(squares, support) + shift
        jacobian = regularizer.prox_jacobian(x - step * current.reduced_gradient, step)
        krylov = conjugate_gradient(
            lambda d: manifold._normal_part(x, jacobian(step * manifold._normal(x, d))) + shift * d,
            -residual,
            precondition=lambda r: r / diagonal,
            tolerance=jnp.maximum(0.1 * error, allowed(current) / 2),
            max_steps=_MAX_CG_STEPS,
            # From a warm start the diagonal alone is usually enough, and it needs no product.
            active=unfinished(current) & (current.iterations > 0),
        )
        return jnp.where(krylov.solution_square > 0, krylov.solution, -residual / diagonal)

    def newton_step(carry: tuple[ProxStep, Array]) -> tuple[ProxStep, Array]:
        current, trust = carry
        direction = newton_direction(current, trust)
        normal = manifold._normal(x, direction)
        descent = -tree.inner(current.normal_part, direction)

        def attempt(search: tuple[ProxStep, Array, Array, Array]) -> tuple[Any, ...]:
            _, length, slope, trials = search
            # A secant step towards the zero of the slope.
            length = jnp.where(trials == 0, 1, length * jnp.maximum(0.1, 1 / (1 + slope)))
            reduced = current.reduced_gradient - length * normal
            trial = at(reduced, current.correction + length * direction, current.iterations + 1)
            return trial, length, tree.inner(trial.normal_part, direction) / descent, trials + 1

        one = jnp.ones_like(descent)
        reached, length, slope, _ = control.while_loop(
            lambda search: unfinished(current) & (search[2] > 0.5) & (search[3] < _MAX_TRIALS),
            attempt,
            (current, one, one, jnp.int32(0)),
        )
        growth = jnp.select(
            [length < 1, slope > 0.1, slope < -0.25], [jnp.maximum(length, 0.1), 0.5, 4.0], 1.0
        )
        return reached, trust * growth

    start = at(reduced_gradient, jnp.zeros_like(manifold._normal_part(x, x)), jnp.int32(0))
    trust = jnp.asarray(0.3, tree.real_dtype(x))
    return control.while_loop(lambda carry: unfinished(carry[0]), newton_step, (start, trust))[0]
