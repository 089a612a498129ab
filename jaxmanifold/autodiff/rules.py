"""Derivative rules for a solution's `x` and `value`.

Each rule evaluates at `_point`, which has a rule itself, so higher derivatives follow.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.autodiff import composite, smooth
from jaxmanifold.autodiff.change import Change
from jaxmanifold.autodiff.closures import self_contained
from jaxmanifold.autodiff.composite import ProxPoint
from jaxmanifold.autodiff.system import Quality
from jaxmanifold.backend import control
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.optimality.measure import Report
from jaxmanifold.problem import Problem, cost_value
from jaxmanifold.result import Result


def differentiable(problem: Problem, result: Result, report: Report) -> tuple[Tree, Array]:
    """The result's `x` and `value`, with derivatives in all that `problem` depends on."""
    point = x = result.x
    if report.subgradient is not None:
        point = ProxPoint.of(problem, x, report.subgradient, report.curvature)
    error = jnp.maximum(report.stationarity, report.rounding) / problem.manifold._extent(x)
    known = jax.lax.stop_gradient((point, Quality(result.converged, error, report.curvature)))
    problem = self_contained(problem, x)
    return _position(_point(problem, *known)), _value(problem, *known, result.value)


def _position(point: Any) -> Tree:
    return point.x if isinstance(point, ProxPoint) else point


def _with_nan_derivative(output: Tree, problem: Problem) -> Tree:
    """`output`, at no cost, with NaN for its derivative in `problem`.

    Differentiating a `lax.scan` twice drops custom rules and differentiates their bodies, which
    must then not pass for constants. Only a derivative ever calls the operator of a linear solve.
    """

    inexact = [leaf for leaf in jax.tree.leaves(problem) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    link = control.summed_to(sum(jnp.sum(jnp.real(leaf)) for leaf in inexact), output)

    def operator(v: Tree) -> Tree:
        return jax.tree.map(lambda leaf: (leaf * link * jnp.nan).astype(leaf.dtype), v)

    return jax.lax.custom_linear_solve(operator, output, lambda _, v: v, symmetric=True)


@jax.custom_jvp
def _point(problem: Problem, point: Any, quality: Quality) -> Any:
    return _with_nan_derivative(point, problem)


@functools.partial(_point.defjvp, symbolic_zeros=True)
@standard_promotion
def _point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, _, quality = primals
    point, change = _point(*primals), Change(problem, tangents[0], quality.converged)
    if not isinstance(point, ProxPoint):
        return point, change.or_nan(smooth.velocity(problem, point, quality, change))
    moved = composite.velocity(problem, point, quality, change)
    return point, ProxPoint(change.or_nan(moved.x), moved.argument, moved.step)


@jax.custom_jvp
def _value(problem: Problem, point: Any, quality: Quality, value: Array) -> Array:
    return _with_nan_derivative(value, problem)


@functools.partial(_value.defjvp, symbolic_zeros=True)
@standard_promotion
def _value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The envelope theorem: moving a stationary point changes nothing to first order."""
    problem, point, quality, _ = primals
    point = _point(problem, point, quality)
    x = _position(point)
    change = Change(problem, tangents[0], quality.converged)

    def objective(varied: Problem) -> Array:
        value = cost_value(varied, varied.manifold._lift(smooth.carried(varied, x, change)))
        if varied.regularizer is None:
            return value
        return value + composite.term_value(problem.regularizer, varied.regularizer, point)

    return _value(*primals), change.or_nan(change.of(objective))
