"""Keeping batched LAPACK calls from deadlocking on CPU.

jaxlib 0.10.0 to 0.11.0 splits a large batch over XLA's thread pool and waits for the pieces inside
that pool, so as many such calls as there are workers wait for ever. `guarded` edits a traced
program so that each call goes through a primitive of ours. That stays in place under every
transformation, and is lowered, once the batch is known, to chunks too small to be split.
"""

import functools
import math
import re
import weakref
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

P = ParamSpec("P")
T = TypeVar("T")

_VERSION = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3]))
SPLITS_BATCHES = (0, 10, 0) <= _VERSION <= (0, 11, 0)

# jaxlib splits a batch once its estimate of the work reaches this.
_SPLIT_AT = 200_000
# Bounds on that estimate for a real m×n matrix, in units of m·n·min(m, n).
_WORK = {
    "cholesky": 1 / 3,
    "triangular_solve": 1,
    "lu": 1,
    "eigh": 5,
    "svd": 10,
    **dict.fromkeys(["qr", "geqrf", "geqp3", "householder_product", "ormqr"], 4),
    **dict.fromkeys(["eig", "schur", "hessenberg", "tridiagonal"], 30),
}


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with every LAPACK call made safe, also in its derivatives and under `vmap`.

    Each call traces `function`, so use this inside `jit`. Arguments and results may be of any type.
    """
    if not SPLITS_BATCHES:
        return function

    @functools.wraps(function)
    def safe(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        structure: Any = None
        untraced: list[Any] = []

        def traced_results() -> list[Array]:
            nonlocal structure
            leaves, structure = jax.tree.flatten(function(*args, **kwargs))
            untraced.extend(None if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves)
            return [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]

        results = iter(jaxpr_as_fun(_edited(jax.make_jaxpr(traced_results)()))())
        return structure.unflatten(next(results) if leaf is None else leaf for leaf in untraced)

    return safe


# Editing a program. What needs no change keeps its identity, on which JAX's caches rest.

_EDITS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _edited(value: Any) -> Any:
    """`value`, with the programs in it guarded."""
    if isinstance(value, tuple):
        items = [_edited(item) for item in value]
        return value if _same(items, value) else getattr(value, "_make", tuple)(items)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    if value not in _EDITS:
        program = _edited_program(value)
        # None stands for the key itself, which as a value would never be freed.
        _EDITS[value], _EDITS[program] = program, None
    return _EDITS[value] or value


def _edited_program(program: Any) -> Any:
    if not isinstance(program, Jaxpr):
        inner = _edited(program.jaxpr)
        return program if inner is program.jaxpr else ClosedJaxpr(inner, program.consts)
    equations = [_edited_equation(equation) for equation in program.eqns]
    return program if _same(equations, program.eqns) else program.replace(eqns=equations)


def _edited_equation(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name in _WORK:
        call = {"original": equation.primitive, "options": tuple(equation.params.items())}
        return equation.replace(primitive=_lapack_p, params=call)
    params = {name: _edited_parameter(name, value) for name, value in equation.params.items()}
    unchanged = _same(params.values(), equation.params.values())
    return equation if unchanged else equation.replace(params=params)


def _edited_parameter(name: str, value: Any) -> Any:
    """Custom rules are not traced yet. A backward one gives arrays, and the others programs."""
    if not isinstance(value, linear_util.WrappedFun):
        return _edited(value)
    rule = value.call_wrapped
    safe = guarded(rule) if name == "bwd" else lambda *args: _edited(rule(*args))
    return linear_util.wrap_init(safe, debug_info=value.debug_info)


def _same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


# The primitive. Each rule is that of the original, guarded again.

_lapack_p = Primitive("guarded_lapack")
_lapack_p.multiple_results = True


def _plain(*operands: Array, original: Primitive, options: Any) -> list[Array]:
    results = original.bind(*operands, **dict(options))
    return list(results) if original.multiple_results else [results]


def _in_chunks(*operands: Array, **call: Any) -> list[Array]:
    *batch, m, n = operands[0].shape
    name, count = call["original"].name, math.prod(batch)
    # The last operand of these two is a matrix that the first acts on.
    size = math.prod(operands[-1].shape[-2:]) if name in ("triangular_solve", "ormqr") else m * n
    # A loop can take neither a symbolic length nor an explicitly sharded axis.
    if not isinstance(count * size, int) or any(jax.typeof(operands[0]).sharding.spec):
        return _plain(*operands, **call)
    work = _WORK[name] * size * min(m, n) * (3 if jnp.iscomplexobj(operands[0]) else 1)
    if count == 1 or count * work < _SPLIT_AT:
        return _plain(*operands, **call)
    results = lax.map(
        lambda matrices: _plain(*matrices, **call),
        [operand.reshape(count, *operand.shape[len(batch) :]) for operand in operands],
        batch_size=int((_SPLIT_AT - 1) / work) or None,
    )
    return [result.reshape(*batch, *result.shape[1:]) for result in results]


def _types(*operands: Any, original: Primitive, options: Any) -> list[Any]:
    types, _ = original.abstract_eval(*operands, **dict(options))
    return list(types) if original.multiple_results else [types]


def _run(*operands: Array, **call: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(_bind, static_argnames=tuple(call))(*operands, **call)


def _bind(*operands: Array, **call: Any) -> list[Array]:
    return _lapack_p.bind(*operands, **call)


def _batched(operands: Sequence[Array], axes: Sequence[int | None], **call: Any) -> tuple[Any, Any]:
    results = guarded(jax.vmap(functools.partial(_plain, **call), tuple(axes)))(*operands)
    return results, [0] * len(results)


def _of_some(operands: Sequence[Any], call: Any) -> Callable[[dict[int, Array]], list[Array]]:
    """The original as a function of the operands at some positions."""
    return lambda some: _plain(*(some.get(*item) for item in enumerate(operands)), **call)


@guarded
def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **call: Any) -> tuple[Any, Any]:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    at = {i: operands[i] for i in moving}
    results, changes = jax.jvp(_of_some(operands, call), (at,), (moving,))
    return results, [ad.Zero(jax.typeof(c)) if c.dtype == jax.float0 else c for c in changes]


@guarded
def _transposed(cotangents: Sequence[Any], *operands: Any, **call: Any) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(operands) if ad.is_undefined_primal(x)}
    transpose = jax.linear_transpose(_of_some(operands, call), linear)
    (pulled,) = transpose([ad.instantiate_zeros(cotangent) for cotangent in cotangents])
    return [pulled.get(i) for i in range(len(operands))]


if SPLITS_BATCHES:
    _lapack_p.def_impl(_run)
    _lapack_p.def_abstract_eval(_types)
    mlir.register_lowering(_lapack_p, mlir.lower_fun(_plain))
    mlir.register_lowering(_lapack_p, mlir.lower_fun(_in_chunks), platform="cpu")
    batching.primitive_batchers[_lapack_p] = _batched
    ad.primitive_jvps[_lapack_p] = _jvp
    ad.primitive_transposes[_lapack_p] = _transposed
