"""Checks of the caller's values, with messages in the caller's terms."""

import contextlib
import dataclasses
import numbers
import operator
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LIBRARY_OF_EXTRA = {"plot": "matplotlib", "progress": "tqdm", "sklearn": "scikit-learn"}


@contextlib.contextmanager
def needs_extra(extra: str, part: str) -> Iterator[None]:
    """Around the imports of an optional library: if it is missing, say how to get it."""
    try:
        yield
    except ModuleNotFoundError as error:
        library = _LIBRARY_OF_EXTRA[extra]
        # The name jaxmanifold on PyPI is not ours, so the message never installs by it.
        raise ModuleNotFoundError(
            f'{part} needs {library}. Install the "{extra}" extra from a clone of jaxmanifold, '
            f'with pip install ".[{extra}]", or the library alone, with pip install {library}.',
            name=error.name,
        ) from error


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_array(name: str, value: Any) -> Any:
    """`value` as a JAX or NumPy array of numbers, without moving it between the two."""
    if isinstance(value, jax.Array):
        return _automatically_sharded(name, value)
    try:
        traced = any(map(is_traced, jax.tree.leaves(value)))
        array = jnp.asarray(value) if traced else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be a dense array of numbers, got {type(value).__name__}.")
    return array


def _automatically_sharded(name: str, array: Array) -> Array:
    """Explicit axes, the default of `jax.make_mesh`, would have every product name its layout."""
    if not any(jax.typeof(array).sharding.spec):
        return array
    if is_traced(array) or jax.sharding.get_abstract_mesh().explicit_axes:
        raise ValueError(
            f"{name} is sharded over explicit mesh axes, which works only outside jit and "
            f"set_mesh. Pass axis_types=(jax.sharding.AxisType.Auto, ...) to jax.make_mesh."
        )
    sharding: Any = array.sharding
    mesh = jax.sharding.Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return jax.device_put(array, jax.sharding.NamedSharding(mesh, sharding.spec))


def as_arrays(name: str, values: Any) -> Any:
    """A pytree with arrays for leaves, where nested lists of numbers count as one array.

    Python numbers stay as they are, since they have no precision of their own.
    """

    def is_array_in_lists(node: Any) -> bool:
        if not (isinstance(node, list) and node):
            return False
        return all(isinstance(item, numbers.Number) or is_array_in_lists(item) for item in node)

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, int | float | complex):
            return leaf
        return as_array(name + jax.tree_util.keystr(path), leaf)

    return jax.tree.map_with_path(convert, values, is_leaf=is_array_in_lists)


def size(name: str, value: Any, minimum: int = 1) -> int:
    """An integer that fixes an array's shape, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} fixes a shape, so it cannot be traced; pass a Python integer.")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if (integer := operator.index(value)) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {integer}.")
    return integer


def random_key(key: Any) -> None:
    if not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX random key, as jax.random.key(0); got {key!r}.")


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def entries(name: str, array: Any, acceptable: Any, requirement: str) -> None:
    """Name the first entry that is not `acceptable`. Traced data is left to the status."""
    if is_traced(array) or is_traced(acceptable) or np.all(acceptable):
        return
    index = tuple(map(int, np.unravel_index(np.argmin(acceptable), np.shape(acceptable))))
    place = f"{name}[{', '.join(map(str, index))}]" if index else name
    raise ValueError(f"{place} is {np.asarray(array)[index]}, but {requirement}.")


def finite(name: str, array: Any) -> None:
    if not is_traced(array):
        entries(name, array, np.isfinite(np.asarray(array)), "it must be finite")


@dataclasses.dataclass(frozen=True)
class Range:
    """The values that a real parameter may take: finite, and within these bounds."""

    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    scalar: bool = True
    integer: bool = False

    def holds(self, value: Any) -> Array:
        """Entrywise, and for traced values too."""
        inside = abs(value) < np.inf
        for _, compare, bound in self._bounds():
            inside &= compare(value, bound)
        return inside & (value % 1 == 0) if self.integer else inside

    def check(self, name: str, value: Any) -> Any:
        """`value`, as an array unless it is a Python number; raises if it is out of range."""
        array = as_array(name, value)
        if jnp.iscomplexobj(array) or array.dtype == bool:
            raise TypeError(f"{name} must be a real number, got dtype {array.dtype}.")
        if self.scalar and array.ndim:
            raise ValueError(
                f"{name} must be a scalar, got shape {array.shape}; sweep it with jax.vmap."
            )
        if not is_traced(array):
            terms = ["an integer" if self.integer else "finite"]
            terms += [f"{word} {bound:g}" for word, _, bound in self._bounds()]
            with np.errstate(invalid="ignore"):
                inside = self.holds(np.asarray(array))
            entries(name, array, inside, f"it must be {' and '.join(terms)}")
        return value if isinstance(value, int | float) else array

    def _bounds(self) -> list[tuple[str, Any, float]]:
        bounds = [
            ("above", operator.gt, self.above),
            ("at least", operator.ge, self.at_least),
            ("below", operator.lt, self.below),
            ("at most", operator.le, self.at_most),
        ]
        return [(word, compare, bound) for word, compare, bound in bounds if bound is not None]
