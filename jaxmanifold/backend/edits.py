"""What the edits of a caller's traced function share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn


def is_debugged() -> bool:
    """A cost must then run as its author wrote it, and may hold no tracer."""
    return any(jax.config.values[name] for name in ("jax_disable_jit", "jax_check_tracer_leaks"))


def as_call(equation: Any, function: Callable[..., Any], inputs: Sequence[Any]) -> JaxprEqn:
    """An equation with the same outputs, which it gets from `function` of the `inputs`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(each.aval for each in inputs)).eqns
    return call.replace(invars=list(inputs), outvars=equation.outvars)
