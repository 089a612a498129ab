"""A caller's function as it stands now: a program, and the values that it reads.

`jit` compares functions by identity. It so compiles every new lambda, and misses a change in what
an old one reads. A `Traced` function is compared by its program, and what it reads are its leaves.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var, primitives

from jaxmanifold.backend import control
from jaxmanifold.backend.edits import all_equations
from jaxmanifold.backend.fingerprint import by_value, fingerprint, with_gradient
from jaxmanifold.backend.tall_data import with_wide_copies
from jaxmanifold.pytree import Struct, static


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable | None  # None if it may serve only the present call
    run: Callable[..., Any] = dataclasses.field(compare=False)


class Traced(Struct):
    """Takes arguments of the shapes and dtypes that it was traced with."""

    program: _Program = static()
    constants: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.program.run(self.constants, *arguments)

    @property
    def reusable(self) -> bool:
        return self.program.key is not None


def as_written(function: Callable[..., Any], key: Hashable | None) -> Traced:
    """`function` itself. The `key` must stand for all that it reads."""
    return Traced(_Program(key, lambda _, *arguments: function(*arguments)), [])


def traced(function: Callable[..., Any], *examples: Any, args: tuple[Any, ...] = ()) -> Traced:
    """For calls with arguments like the `examples`, followed by these very `args`."""
    if jax.config.values["jax_disable_jit"]:
        return as_written(function, None)
    jaxpr, constants, outputs = _hoisted(function, examples := (*examples, *args))
    data = dict(zip(jaxpr.invars, constants, strict=False))
    data.update(zip(reversed(jaxpr.invars), reversed(jax.tree.leaves(args)), strict=False))
    jaxpr, copies = with_wide_copies(jaxpr, data)
    # Tracing a caller's derivative rules can raise anything.
    with contextlib.suppress(Exception):
        hash(key := fingerprint(jaxpr))
        return Traced(_Program((key, outputs), _runner(jaxpr, outputs)), copies + constants)
    # A rule that closes over the function's own values works only in place.
    with contextlib.suppress(Exception):
        hash(key := by_value(with_gradient(function), *examples))
        return as_written(function, key and (key, outputs))
    return as_written(function, None)


def hoisted(function: Callable[..., Any], *examples: Any) -> Traced:
    """`function` with the arrays that it closes over as leaves, for use in the present trace.

    `jax.closure_convert` leaves integer tracers behind, which would leak from a derivative rule.
    """
    jaxpr, constants, outputs = _hoisted(function, examples)
    return Traced(_Program(None, _runner(jaxpr, outputs)), constants)


def _hoisted(function: Callable[..., Any], examples: tuple[Any, ...]) -> tuple[Any, list[Any], Any]:
    """The program, its constants with its literals among them, and its outputs."""
    # JAX would answer for a function that it has seen from its cache.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        constants[var := Var(atom.aval)] = np.asarray(atom.val, getattr(atom.aval, "dtype", None))
        return var

    # The compiler turns a known power into products and roots, which are many times faster.
    equations = [
        equation
        if equation.primitive is primitives.pow_p
        else equation.replace(invars=list(map(lifted, equation.invars)))
        for equation in closed.jaxpr.eqns
    ]
    results = list(map(lifted, closed.jaxpr.outvars))
    # In JAX 0.12 a program keeps the values of its constants, unless they become inputs.
    inputs = [*constants, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs, outvars=results, eqns=equations)
    return jaxpr, list(constants.values()), jax.tree.structure(shapes)


def _runner(jaxpr: Any, outputs: Any) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        inputs = control.widened(jax.tree.leaves(arguments), [var.aval for var in jaxpr.invars])
        return outputs.unflatten(jax.core.eval_jaxpr(jaxpr, [], *inputs))

    return run


def linearised(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any] | None:
    """The derivative of `function` at `x` in forward mode, if JAX can form it."""
    try:
        trial = jax.make_jaxpr(lambda y: jax.linearize(function, y)[1](y))(x).jaxpr
    except (NotImplementedError, TypeError, ValueError):
        return None
    if any(map(_lacks_forward_mode, all_equations(trial))):
        return None
    return jax.linearize(function, x)[1]


def _lacks_forward_mode(equation: Any) -> bool:
    """JAX would not object to these until it compiles."""
    constants = (
        each for value in equation.params.values() for each in getattr(value, "consts", ())
    )
    # A tracer is left when a rule is used a second time, and the value that it closes over is gone.
    stale = any(isinstance(each, jax.core.Tracer) for each in constants)
    return stale or equation.primitive.name == "custom_lin"
