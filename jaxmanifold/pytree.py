"""Frozen dataclasses that are pytrees."""

import dataclasses
import operator
import types
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold import checks


def static(
    *, default: Any = dataclasses.MISSING, choices: Any = None, kw_only: bool = False
) -> Any:
    """A field that is part of the compiled program: a size, a function or a variant's name."""
    metadata = {"static": True, "choices": choices}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def number(*, default: Any = dataclasses.MISSING, kw_only: bool = False, **bounds: Any) -> Any:
    """A real parameter with the bounds of `checks.Range`. A new value never recompiles."""
    metadata = {"range": checks.Range(**bounds)}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, number))
class _Dataclass:
    """Tells type checkers what `Struct.__init_subclass__` does."""


class Struct(_Dataclass):
    """Every subclass becomes a frozen dataclass and a pytree, with no decorator.

    Unflattening skips `__init__`, so the checks in `__post_init__` see only what a caller
    passed, never JAX's placeholders.
    """

    _checked_fields: ClassVar[list[dataclasses.Field[Any]]]

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, kw_only=kw_only)(cls)
        fields = dataclasses.fields(cls)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]
        # A plain call flattens some eighty of these, so each lookup counts.
        children_of, statics_of = _getter(traced), _getter(fixed)
        cls._checked_fields = [
            f for f in fields if f.metadata.get("choices") or "range" in f.metadata
        ]

        def flatten(node: Struct) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            return children_of(node.__dict__), statics_of(node.__dict__)

        def flatten_with_keys(node: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children, statics = flatten(node)
            return list(zip(keys, children, strict=True)), statics

        def unflatten(statics: tuple[Any, ...], children: Iterable[Any]) -> Struct:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + traced, (*statics, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in self._checked_fields:
            name, value = f"{type(self).__name__}'s {field.name}", getattr(self, field.name)
            if field.metadata.get("choices"):
                checks.choice(name, value, field.metadata["choices"])
            if "range" in field.metadata and not (value is None and field.default is None):
                self._set(**{field.name: field.metadata["range"].check(name, value)})

    def _in_range(self) -> Array | bool:
        """For `in_range`: any condition that involves several fields."""
        return True

    def _set(self, **values: Any) -> None:
        """For constructors only: store the checked form of a field."""
        vars(self).update(values)


def _getter(names: list[str]) -> Callable[[dict[str, Any]], tuple[Any, ...]]:
    """`itemgetter`, which gives a tuple only for several names."""
    if len(names) > 1:
        return operator.itemgetter(*names)
    return (lambda values: (values[names[0]],)) if names else lambda _: ()


StructT = TypeVar("StructT", bound=Struct)


def replace(struct: StructT, **changes: Any) -> StructT:
    """A copy with other values for some fields, which are not checked again."""
    assert changes.keys() <= vars(struct).keys(), changes.keys()
    copy = object.__new__(type(struct))
    vars(copy).update(vars(struct), **changes)
    return copy


def in_range(tree: Any) -> Array:
    """Whether every `number` field in `tree` is within its bounds: the check for traced values."""
    inside = jnp.bool_(True)
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Struct)):
        inside &= node._in_range() if isinstance(node, Struct) else True
        for field in dataclasses.fields(node) if isinstance(node, Struct) else ():
            value = getattr(node, field.name)
            if "range" in field.metadata and value is not None:
                inside &= jnp.all(field.metadata["range"].holds(value))
            elif not field.metadata.get("static"):
                inside &= in_range(value)
    return inside


def hashable(function: Any) -> Any:
    """`function` fit to be static. An object that holds arrays is compared by identity."""
    try:
        hash(function)
    except TypeError:
        return types.MethodType(type(function).__call__, function)
    return function
