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
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR, JAXSparse
from jax.typing import DTypeLike

_LIBRARY_OF_EXTRA = {"plot": "matplotlib", "progress": "tqdm", "sklearn": "scikit-learn"}
_ENABLE_X64 = 'call jax.config.update("jax_enable_x64", True)'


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


# Arrays: from whatever a caller passes as data to what JAX can read.


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_sparse(value: Any) -> bool:
    return isinstance(value, JAXSparse) or scipy.sparse.issparse(value)


def on_host(array: Any) -> np.ndarray:
    """By an explicit transfer, which `jax.transfer_guard` allows."""
    return np.asarray(jax.device_get(array) if isinstance(array, jax.Array) else array)


def as_array(name: str, value: Any) -> Any:
    """`value` as a JAX or NumPy array of numbers, without moving it between the two.

    Its dtype is one that JAX reads. It may share the caller's memory.
    """
    if isinstance(value, jax.Array):
        return _automatically_sharded(name, value)
    array = value if type(value) is np.ndarray else _converted(name, value)
    if array.dtype == object and (array.ndim or isinstance(array.item(), numbers.Number)):
        array = _from_objects(name, array)
    dtype = array.dtype
    if dtype.kind in "mM":
        raise TypeError(
            f"{name} holds times ({dtype}). Pass numbers in a unit of your choice, as in "
            f'(t - t.min()) / np.timedelta64(1, "s").'
        )
    if not (dtype.kind in "biufc" or jnp.issubdtype(dtype, jnp.number)):
        raise TypeError(f"{name} must be a dense array of numbers, got {type(value).__name__}.")
    if dtype.char in "gG":
        return array.astype(float if dtype.kind == "f" else complex)
    # A compiled program reads bytes in the machine's order, whatever the dtype says.
    return array if dtype.isnative else array.astype(dtype.newbyteorder("="))


def _converted(name: str, value: Any) -> Any:
    if is_sparse(value):
        method = "todense" if isinstance(value, JAXSparse) else "toarray"
        raise TypeError(f"{name} must be dense, got {type(value).__name__}. Call its .{method}().")
    leaves = jax.tree.leaves(value)
    kinds = set(map(type, leaves))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        unmasked(name, value)
    try:
        traced = any(issubclass(kind, jax.core.Tracer) for kind in kinds)
        return jnp.asarray(value) if traced else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None


def _from_objects(name: str, objects: np.ndarray) -> np.ndarray:
    """NumPy makes objects of a data frame whose columns are nullable or differ in kind."""
    array = _converted(name, objects.tolist())
    if array.dtype.kind in "biufc":
        return array
    is_number = np.vectorize(lambda entry: isinstance(entry, numbers.Number | np.bool_))
    remedy = "it must be a number: convert, fill in or drop such entries"
    entries(name, objects, is_number(objects), remedy)
    return objects.astype(float)


def unmasked(name: str, value: Any) -> None:
    """Conversion drops a mask, and lays bare whatever it hid."""
    for path, leaf in jax.tree.leaves_with_path(value):
        if np.ma.is_masked(leaf):
            place = _first(name + jax.tree_util.keystr(path), ~leaf.mask)[0]
            raise ValueError(
                f"{place} is masked. Say what it stands for with .filled(value), or drop it."
            )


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

    Python numbers stay as they are, since they have no precision of their own. The leaves enter a
    program with their own dtypes, so each must fit JAX's. Under the name "args" a leaf may be
    sparse; starts and batches are cut up along their axes, which a sparse matrix does not survive.
    """

    def is_array_in_lists(node: Any) -> bool:
        if not (isinstance(node, list) and node):
            return False
        return all(isinstance(item, numbers.Number) or is_array_in_lists(item) for item in node)

    def is_leaf(node: Any) -> bool:
        return isinstance(node, JAXSparse) or is_array_in_lists(node)

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, float | complex):
            return leaf
        place = name + jax.tree_util.keystr(path)
        if not isinstance(leaf, jax.Array | np.ndarray) and is_sparse(leaf) and name == "args":
            return _as_sparse(place, leaf)
        fits(place, array := as_array(place, leaf))
        return leaf if isinstance(leaf, int) else array

    return jax.tree.map_with_path(convert, values, is_leaf=is_leaf)


def _as_sparse(name: str, matrix: Any) -> JAXSparse:
    if isinstance(matrix, JAXSparse):
        return jax.tree.map(lambda leaf: as_array(name, leaf), matrix)
    # Unlike BCSR, BCOO can be transposed and can stand on either side of a product.
    stored = matrix.tocoo()
    data, indices = as_array(name, stored.data), np.stack(stored.coords, axis=1)
    fits(f"{name}.data", data)
    fits(f"{name}.coords", indices)
    return BCOO(jax.device_put((data.copy(), indices)), shape=stored.shape)


def as_bcoo(name: str, matrix: Any) -> BCOO:
    """A sparse matrix as one list of entries."""
    matrix = _as_sparse(name, matrix)
    if isinstance(matrix, BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, BCOO):
        raise TypeError(f"{name} must be BCOO, BCSR or SciPy's, got {type(matrix).__name__}.")
    return matrix.update_layout(n_batch=0, n_dense=0)


# Entries: naming the first one that is wrong.


def entries(name: str, array: Any, acceptable: Any, requirement: str) -> None:
    """Name the first entry that is not `acceptable`. Traced data is left to the status."""
    if is_traced(array) or is_traced(acceptable) or on_host(acceptable).all():
        return
    place, index = _first(name, on_host(acceptable))
    entry = on_host(array)[index]
    shown = repr(entry) if isinstance(entry, str) else entry
    raise ValueError(f"{place} is {shown}, but {requirement}.")


def _first(name: str, acceptable: np.ndarray) -> tuple[str, tuple[int, ...]]:
    index = tuple(map(int, np.unravel_index(np.argmin(acceptable), np.shape(acceptable))))
    return f"{name}[{', '.join(map(str, index))}]" if index else name, index


def finite(name: str, array: Any) -> None:
    if not is_traced(array):
        entries(name, array, np.isfinite(on_host(array)), "it must be finite")


def fits(name: str, array: Any, dtype: DTypeLike | None = None) -> None:
    """Refuse host data that a cast to `dtype`, by default JAX's own for it, would destroy."""
    if not isinstance(array, np.ndarray) or not array.size:
        return
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype)
    if dtype.itemsize >= array.dtype.itemsize:
        return
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        if array.min() < low or array.max() > high:
            remedy = f"it must fit in {dtype}: subtract an offset, or {_ENABLE_X64}"
            entries(name, array, (low <= array) & (array <= high), remedy)
        return
    limits, peak = jnp.finfo(dtype), largest_magnitude(array)
    remedy = f"Rescale it, or work in float64: {_ENABLE_X64}"
    if peak > float(limits.max):
        inside = ~np.isfinite(array) | (np.abs(array) <= limits.max)
        entries(name, array, inside, f"it must fit in {dtype}. {remedy}")
    # A lone tiny number is a guard against dividing by zero, or a tolerance.
    if array.ndim and 0 < peak < float(limits.tiny):
        raise ValueError(f"{name} is at most {peak:.3g} in size, which is 0 in {dtype}. {remedy}.")


def largest_magnitude(array: np.ndarray) -> float:
    """Among the finite entries."""
    # Two reductions take less time than writing out the magnitudes.
    ends = np.abs(array) if np.iscomplexobj(array) else array
    peak = max(float(ends.max(initial=0)), -float(ends.min(initial=0)))
    return peak if peak < np.inf else float(np.abs(array[np.isfinite(array)]).max(initial=0))


# Options: sizes, keys, choices and real parameters.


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
        if isinstance(value, jax.Array) and not jnp.issubdtype(value.dtype, jnp.inexact):
            value = value.astype(float)
        inside = abs(value) < np.inf
        for _, compare, bound in self._bounds():
            inside &= compare(value, bound)
        return inside & (value % 1 == 0) if self.integer else inside

    def check(self, name: str, value: Any) -> Any:
        """`value`, as an array unless it is a Python number; raises if it is out of range."""
        if type(value) in (int, float) and abs(value) < 2**31 and self.holds(value):
            return value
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
                inside = self.holds(on_host(array))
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
