"""The one way into a manifold, a term or a matrix function."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxmanifold import checks
from jaxmanifold.backend import lapack
from jaxmanifold.backend.promotion import standard_promotion
from jaxmanifold.pytree import Struct

Function = TypeVar("Function", bound=Callable[..., Any])

_OUR_PACKAGES = ("jaxmanifold.manifolds.", "jaxmanifold.regularizers.")


def kernel(function: Function) -> Function:
    """`function`, compiled once for each shape. Within a larger program it is written out."""
    static = {"dtype"} & inspect.signature(function).parameters.keys()
    jitted = jax.jit(lapack.guarded(function), static_argnames=tuple(static), inline=True)
    return cast(Function, standard_promotion(jitted))


def as_data(name: str, value: Any) -> Any:
    """An array, or a Python number, which has no precision to impose."""
    if isinstance(value, jax.Array) or type(value) in (int, float, complex):
        return value
    checks.fits(name, array := checks.as_array(name, value))
    # A copy in native byte order: a program reads its input in place, after the call has returned.
    return array.astype(array.dtype.type)


class Geometry(Struct):
    """The base of manifolds and terms. It wraps the methods that the library itself defines.

    A public one checks its arguments and is compiled as a `kernel`. A hook gets standard promotion.
    """

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        super().__init_subclass__(kw_only)
        if not _is_ours(cls):
            return
        for name, method in list(vars(cls).items()):
            abstract = getattr(method, "__isabstractmethod__", False)
            if inspect.isfunction(method) and not abstract and not name.startswith("__"):
                setattr(cls, name, standard_promotion(method if name[0] == "_" else _entry(method)))

    def _argument(self, method: str, name: str, value: Any) -> Any:
        """What the caller passed to a public method, as arrays; raises if it is unfit."""
        return as_data(name, value)

    @property
    def _compiles(self) -> bool:
        """False for a caller's subclass, whose methods may read globals that change."""
        return _is_ours(type(self))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(_OUR_PACKAGES)


def _entry(method: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(method)
    names = list(signature.parameters)[1:]
    if "args" in names:
        # It only calls the caller's maps, and methods that have an entry of their own.
        return standard_promotion(method)
    gives_operator = method.__name__ == "prox_jacobian"

    @functools.wraps(method)
    def on_floats(self: Geometry, *args: Any) -> Any:
        return method(self, *_floating(args))

    takes_key = "key" in names
    plain = method if takes_key else on_floats
    program = kernel(plain)

    @functools.wraps(method)
    def enter(self: Geometry, *args: Any, **kwargs: Any) -> Any:
        if kwargs or len(args) != len(names):
            args = signature.bind(self, *args, **kwargs).args[1:]
        if not takes_key:
            args = tuple(map(functools.partial(self._argument, method.__name__), names, args))
        if gives_operator:
            operator = plain(self, *args)
            return standard_promotion(lambda dv: operator(_floating((as_data("dv", dv), args))[0]))
        return (program if self._compiles else plain)(self, *args)

    return enter


def _floating(values: Any) -> Any:
    """Integers take the precision of the other values."""

    def convert(leaf: Any) -> Any:
        if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        return jnp.asarray(leaf, jnp.finfo(jnp.result_type(*jax.tree.leaves(values), float)).dtype)

    return jax.tree.map(convert, values)
