"""What the edits of a caller's traced function share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, subjaxprs

from jaxmanifold.backend.fingerprint import CUSTOM_RULES


def is_debugged() -> bool:
    """A cost must then run as its author wrote it, and may hold no tracer."""
    return any(jax.config.values[name] for name in ("jax_disable_jit", "jax_check_tracer_leaks"))


def has_custom_rules(jaxpr: Jaxpr) -> bool:
    """A rule is traced only when used, so the values that it closes over would be gone by then."""
    found = any(equation.primitive in CUSTOM_RULES for equation in jaxpr.eqns)
    return found or any(map(has_custom_rules, subjaxprs(jaxpr)))


def as_call(equation: Any, function: Callable[..., Any], inputs: Sequence[Any]) -> JaxprEqn:
    """An equation with the same outputs, which it gets from `function` of the `inputs`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(each.aval for each in inputs)).eqns
    return call.replace(invars=list(inputs), outvars=equation.outvars)
