"""Keys under which two traced programs are equal only if they compute the same."""

import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, primitives

from jaxmanifold.backend.programs import PROGRAM_NAME

CUSTOM_RULES = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p

# A rule may call on further rules, which second derivatives use.
_RULE_DEPTH = 2

# JAX keeps the trace of each jitted function, and most of `jax.numpy` is jitted.
_KNOWN: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class _NoKeyError(Exception):
    """The program reads something that no key can stand for."""


def fingerprint(jaxpr: Any, depth: int = _RULE_DEPTH) -> Hashable:
    """The operations, shapes and literals of `jaxpr`; not the values of its own constants.

    Raises if a custom derivative rule cannot be traced by itself, or reads a tracer.
    """
    numbers = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Any) -> Hashable:
        return _digest(atom.val) if isinstance(atom, Literal) else numbers[atom]

    def describe(value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if depth < _RULE_DEPTH:
                return _with_constants(value, depth)
            if value not in _KNOWN:
                _KNOWN[value] = _with_constants(value, depth)
            return _KNOWN[value]
        return tuple(map(describe, value)) if isinstance(value, tuple | list) else value

    lines: list[Hashable] = [var.aval for var in numbers]
    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive in CUSTOM_RULES:
            rule = _rule(jaxpr, equation, depth - 1) if depth else None
            described: Hashable = describe(parameters["call_jaxpr"]), rule
        elif parameters.get("name") == PROGRAM_NAME:
            # A solve, which has its own fingerprint: equal ones are the same object.
            described = parameters["jaxpr"]
        else:
            described = tuple((key, describe(parameters[key])) for key in sorted(parameters))
        lines.append((equation.primitive, described, *map(name, equation.invars)))
        numbers.update({var: len(numbers) + index for index, var in enumerate(equation.outvars)})
    return (*lines, *map(name, jaxpr.outvars))


def by_value(function: Callable[..., Any], *examples: Any) -> Hashable | None:
    """A key for what `function` computes now, with all that it reads. None if there is none."""
    try:
        return _frozen(function, examples, depth=0)
    except (jax.errors.TracerArrayConversionError, _NoKeyError):
        return None


def with_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, run forward and back, which calls on its custom rules."""

    def both_ways(*arguments: Any) -> Any:
        def inexact_outputs(*arguments: Any) -> list[Any]:
            outputs = jax.tree.leaves(function(*arguments))
            return [leaf for leaf in outputs if jnp.issubdtype(leaf.dtype, jnp.inexact)]

        outputs, pullback = jax.vjp(inexact_outputs, *arguments)
        return outputs, pullback(outputs)

    return both_ways


def _rule(jaxpr: Any, equation: Any, depth: int) -> Hashable:
    """JAX traces a custom rule only when it is used, so it takes a derivative to see it."""
    inputs, outputs = ([Var(v.aval) for v in side] for side in (equation.invars, equation.outvars))
    alone = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=outputs,
        eqns=[equation.replace(invars=inputs, outvars=outputs)],
    )
    closed_over = equation.params["num_consts"]

    def run(*operands: Any) -> Any:
        fixed = operands[:closed_over]
        call = with_gradient(lambda *free: jax.core.eval_jaxpr(alone, [], *fixed, *free))
        return call(*operands[closed_over:])

    return _frozen(run, [var.aval for var in inputs], depth)


def _frozen(function: Callable[..., Any], examples: Sequence[Any], depth: int) -> Hashable:
    """The key of a function whose constants will be built into a kept program."""
    # JAX would answer for a function that it has seen from its cache.
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    # While a program holds JAX's 32-bit copy of a NumPy array, JAX overlooks changes to the array.
    on_host = any(isinstance(value, np.ndarray) and value.ndim for value in traced.consts)
    if on_host and not jax.config.values["jax_enable_x64"]:
        raise _NoKeyError
    return _with_constants(traced, depth)


def _with_constants(program: Any, depth: int) -> Hashable:
    constants: Sequence[Any] = getattr(program, "consts", ())
    structure = fingerprint(getattr(program, "jaxpr", program), depth)
    return structure, *map(_digest, constants)


def _digest(value: Any) -> Hashable:
    if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
