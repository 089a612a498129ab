"""What the edits of a caller's traced function share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var, subjaxprs

from jaxmanifold.backend.fingerprint import CUSTOM_RULES

# A function of the leaves of a point, which gives the leaves of the result.
Flat = Callable[..., list[Array]]


def edited(
    function: Callable[[Any], Any], x: Any, edit: Callable[[Any], Flat | None]
) -> Callable[[Any], Any] | None:
    """`function` with its program edited, for use within the current trace; None if unchanged."""
    # Under these a cost must run as its author wrote it, and may hold no tracer.
    if any(jax.config.values[name] for name in ("jax_disable_jit", "jax_check_tracer_leaks")):
        return None
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    # A rule is traced only when used, so the values that it closes over would be gone by then.
    if any(equation.primitive in CUSTOM_RULES for equation in all_equations(traced.jaxpr)):
        return None
    faster, outputs = edit(traced), jax.tree.structure(shapes)
    return faster and (lambda y: jax.tree.unflatten(outputs, faster(*jax.tree.leaves(y))))


def rebuilt(traced: Any, equations: list[JaxprEqn], added: dict[Var, Array]) -> Flat:
    """`traced` with other `equations`, which may also read the `added` constants."""
    inputs = [*traced.jaxpr.constvars, *added, *traced.jaxpr.invars]
    jaxpr = traced.jaxpr.replace(constvars=[], invars=inputs, eqns=equations)
    return lambda *leaves: jax.core.eval_jaxpr(jaxpr, [], *traced.consts, *added.values(), *leaves)


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """At any depth."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from all_equations(inner)


def as_call(equation: Any, function: Callable[..., Any], inputs: Sequence[Any]) -> JaxprEqn:
    """An equation with the same outputs, which it gets from `function` of the `inputs`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(each.aval for each in inputs)).eqns
    return call.replace(invars=list(inputs), outvars=equation.outvars)
