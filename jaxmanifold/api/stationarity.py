"""The papers' measure of stationarity, for a point from anywhere."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.api import inputs
from jaxmanifold.api.call import at_point, entry_settings
from jaxmanifold.api.phases import solvers_form
from jaxmanifold.api.solve import solve
from jaxmanifold.backend.programs import compiled
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.euclidean import Euclidean
from jaxmanifold.manifolds.factored import lift, lift_tangent
from jaxmanifold.manifolds.product import Product
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.optimality.certificate import careful_norm, tangent_residual
from jaxmanifold.optimality.curvature import first_step, lipschitz_estimate, typical_curvature
from jaxmanifold.optimality.gauge import Gauge, measured_gauge, typical
from jaxmanifold.problem import Problem
from jaxmanifold.proximal.joint import admissible
from jaxmanifold.proximal.tangent import tangent_prox
from jaxmanifold.regularizers.composed import Composed
from jaxmanifold.result import Status
from jaxmanifold.solvers.composite.base import start_fields


@entry_settings()
def stationarity(problem: Problem, x: Any, *, step: ArrayLike | None = None) -> Array:
    """‖V‖/t, where V is the tangent proximal step of length t from `x`.

    It needs no exact zeros, so it can judge a point from any library. Without a regularizer it is
    the norm of the Riemannian gradient. For a convex regularizer it is at most
    `Result.stationarity`, up to rounding. Maps and constraints are linearised at `x`, and it is
    infinite if no step meets those constraints.

    Args:
        problem: The problem to judge `x` by.
        x: A point. One that is far from the manifold is projected first.
        step: t. By default about 1/L, with L estimated at `x`. `MCP` and `SCAD` cap it, so that
            their prox has one value.

    Examples:
        For f(x) = ‖x‖² it is the length of the gradient, 2x:

        >>> problem = jm.Problem(jm.Euclidean(2), lambda x: x @ x)
        >>> print(f"{jm.stationarity(problem, [3, 4]):.3f}")
        10.000
    """
    if step is not None:
        step = checks.Range(above=0).check("step", step)
    traced, x = at_point(problem, x)
    step = inputs.cast_parameters(step, tree.real_dtype(x))
    return compiled(_stationarity, traced, x, step, keep=traced.reusable)


def _stationarity(problem: Problem, x: Tree, step: Array | None) -> Array:
    objective, pack, _ = solvers_form(Objective.of(problem), x, proximal=False)
    manifold, regularizer = objective.manifold, objective.regularizer
    x = admissible(objective, pack(x), tree.epsilon(x) ** 0.25)
    at = objective.evaluate(x)
    if objective.split is not None:
        return _linearised_step(objective, at, step)
    if regularizer is None:
        return careful_norm(manifold, x, tangent_residual(manifold, at, None))
    fields = start_fields(objective, at)
    if step is None:
        typical = typical_curvature(objective, at, fields["subgradient"], True)
        curvature = jnp.maximum(lipschitz_estimate(objective, at, True), typical)
        step = first_step(curvature, fields["residual"], manifold._extent(x))
    step = regularizer._capped(step)
    reduced_gradient = at.gradient - manifold._normal(x, fields["multiplier"])
    prox = tangent_prox(
        manifold, regularizer, x, reduced_gradient, step, tolerance=lambda _: 0.0, max_steps=500
    )
    return prox.length / step


def _linearised_step(objective: Objective[Any], at: Evaluation, step: Array | None) -> Array:
    """‖V‖/t for a split problem. V solves a convex one, in the coordinates of a tangent."""
    manifold, split, x = objective.manifold, objective.split, at.x
    blocks, derivative = split.blocks(lift(manifold, x)), split.derivative(lift(manifold, x))
    gradient = manifold._to_coordinates(x, manifold.riemannian_gradient(x, at.gradient))
    if step is None:
        blank = Gauge.blank(objective, x)
        gauge = measured_gauge(objective, x, tree.zeros_like(blocks), blank, jnp.bool_(True))
        step = typical(gauge.factors) ** 2
    step = functools.reduce(lambda step, term: term._capped(step), split.terms, step)

    def block(index: int, v: Tree) -> Array:
        change = derivative(lift_tangent(manifold, x, manifold._from_coordinates(x, v)))
        return blocks[index] + change[index]

    terms = (Composed(term, functools.partial(block, i)) for i, term in enumerate(split.terms))
    linearised = Problem(
        Product(jax.tree.map(lambda leaf: Euclidean(*leaf.shape), gradient)),
        lambda v: tree.inner(gradient, v) + tree.inner(v, v) / (2 * step),
        regularizer=functools.reduce(operator.add, terms),
    )
    result = solve(linearised, tree.zeros_like(gradient))
    return jnp.where(result.status == int(Status.INFEASIBLE), jnp.inf, tree.norm(result.x) / step)
