"""Derivative rules for a solution's `x` and `value`.

Each rule evaluates at `_point`, which has a rule itself, so higher derivatives follow.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.autodiff.closures import Hoisted
from jaxmanifold.autodiff.perturbation import Perturbation
from jaxmanifold.autodiff.split_velocity import KktPoint, split_velocity
from jaxmanifold.autodiff.system import Quality
from jaxmanifold.autodiff.velocity import carried, prox_velocity, smooth_velocity
from jaxmanifold.backend import control
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.optimality.measure import Report
from jaxmanifold.optimality.reduced_hessian import ProxPoint
from jaxmanifold.pytree import replace
from jaxmanifold.regularizers.base import Regularizer


def differentiable(
    objective: Hoisted, x: Tree, report: Report, converged: Array
) -> tuple[Tree, Array]:
    """`x` and the report's value, with derivatives in all that `objective` depends on."""
    point = x
    if report.subgradient is not None:
        point = ProxPoint.of(objective, x, report.subgradient, report.curvature)
    error = jnp.maximum(report.stationarity, report.rounding) / objective.manifold._extent(x)
    if report.duals is not None:
        point, error = KktPoint.of(objective, x, report)
    known = jax.lax.stop_gradient((point, Quality(converged, error, report.curvature)))
    return _position(_point(objective, *known)), _value(objective, *known, report.value)


def _position(point: Any) -> Tree:
    return point.x if isinstance(point, ProxPoint | KktPoint) else point


def _with_nan_derivative(output: Tree, objective: Hoisted) -> Tree:
    """`output`, at no cost, with NaN for its derivative in `objective`.

    Differentiating a `lax.scan` twice drops custom rules and differentiates their bodies, which
    must then not pass for constants. Only a derivative ever calls the operator of a linear solve.
    """

    inexact = [
        leaf for leaf in jax.tree.leaves(objective) if jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]
    link = control.summed_to(sum(jnp.sum(jnp.real(leaf)) for leaf in inexact), output)

    def operator(v: Tree) -> Tree:
        return jax.tree.map(lambda leaf: (leaf * link * jnp.nan).astype(leaf.dtype), v)

    return jax.lax.custom_linear_solve(operator, output, lambda _, v: v, symmetric=True)


@jax.custom_jvp
def _point(objective: Hoisted, point: Any, quality: Quality) -> Any:
    return _with_nan_derivative(point, objective)


@functools.partial(_point.defjvp, symbolic_zeros=True)
@standard_promotion
def _point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    objective, _, quality = primals
    point, change = _point(*primals), Perturbation(objective, tangents[0], quality.converged)
    if isinstance(point, KktPoint):
        return point, split_velocity(objective, point, quality, change)
    if not isinstance(point, ProxPoint):
        return point, change.or_nan(smooth_velocity(objective, point, quality, change))
    moved = prox_velocity(objective, point, quality, change)
    return point, replace(moved, x=change.or_nan(moved.x))


@jax.custom_jvp
def _value(objective: Hoisted, point: Any, quality: Quality, value: Array) -> Array:
    return _with_nan_derivative(value, objective)


@functools.partial(_value.defjvp, symbolic_zeros=True)
@standard_promotion
def _value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The envelope theorem: moving a stationary point changes nothing to first order."""
    objective, point, quality, _ = primals
    point = _point(objective, point, quality)
    x = _position(point)
    change = Perturbation(objective, tangents[0], quality.converged)

    def total(varied: Hoisted) -> Array:
        lifted = lift(varied.manifold, carried(varied, x, change))
        value = varied.cost(lifted)
        if isinstance(point, KktPoint):
            split, duals, steps = varied.split, point.duals, point.steps
            own = objective.split.terms, duals.z, duals.y, duals.argument(steps), steps
            terms = split.each(_term_value, *own)
            return value + tree.inner(duals.y, split.blocks(lifted)) + tree.total(terms)
        if varied.regularizer is None:
            return value
        places = objective.term, x, point.subgradient, point.argument, point.step
        return value + _term_value(varied.term, *places)

    return _value(*primals), change.or_nan(change.of(total))


def _term_value(
    varied: Regularizer,
    term: Regularizer,
    x: Array,
    subgradient: Array,
    argument: Array,
    step: Array,
) -> Array:
    """What changes as the minimum does when the parameters of `term` vary."""
    if term._kinks_at_zero:
        return varied.value(x)
    # Its kinks or the edge of its domain may move, and push x against what holds it there.
    slope = jnp.nan_to_num(jnp.conj(jax.grad(term.value)(x)))
    return varied.value(x) + tree.inner(slope - subgradient, varied.prox(argument, step))
