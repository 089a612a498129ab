"""Measuring a point of a split problem afresh, with duals from anywhere."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.objective import Evaluation, Splitting
from jaxmanifold.optimality.kkt import Duals, Errors
from jaxmanifold.optimality.measure import Report
from jaxmanifold.pytree import replace


def measure_split(objective: Splitting, x: Tree, given: Duals) -> Report:
    manifold, split, cost = objective.manifold, objective.split, objective.evaluate(x)
    blocks, adjoint = split.with_adjoint(lift(manifold, x))
    known = given.penalty > 0
    steps = given.gauge.steps(objective, jnp.where(known, given.penalty, 1))

    def settled(term: Any, leaf: int | None, a: Array, z: Array, y: Array, step: Array) -> Any:
        """A z, a subgradient there whatever the error in `y`, and whether x holds that z."""
        if term._nearest_subgradient(z, y) is None:
            point = term.prox(z + step * y, step)
            y = y + (z - point) / step
        else:
            z = point = term.prox(z, 0.0)
            y = term._nearest_subgradient(z, y)
        return point, y, leaf is None or jnp.all(a == z)

    z = tree.where(known, given.z, blocks)
    z, y, exact = zip(*split.each(settled, split.leaves, blocks, z, given.y, steps), strict=True)
    duals = replace(given, z=z, y=y)
    at = Evaluation(x, cost.value, tree.add(cost.gradient, adjoint(y)))
    errors = Errors.of(objective, at, blocks, duals)
    violation = tree.norm(tree.subtract(blocks, split.in_domain(blocks, steps)))
    return Report(
        evaluation=at,
        subgradient=None,
        value=cost.value + split.value(split.in_domain(blocks, steps)),
        stationarity=jnp.maximum(errors.dual, errors.primal),
        feasibility=jnp.hypot(manifold.feasibility(x), violation),
        curvature=errors.unit**-2,
        relative_tol=jnp.ones_like(cost.value),
        rounding=errors.least_slope / errors.unit,
        duals=duals,
        errors=errors,
        exact=known & jnp.all(jnp.array(exact)),
    )
