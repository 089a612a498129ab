"""A Griffe extension that gives the API reference the constructors of `Struct` subclasses.

They become dataclasses only when they are imported, which reading the source does not show.
"""

import inspect
from typing import Any

import griffe

from jaxmanifold.pytree import Struct


class Constructors(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        live = griffe.dynamic_import(cls.path)
        if Struct not in live.__mro__[1:] or "__init__" in cls.members:
            return
        # The docstring describes the fields, so they need no entries of their own.
        for field in live.__dataclass_fields__.keys() & cls.members.keys():
            cls.del_member(field)
        parameters = map(_parameter, inspect.signature(live.__init__).parameters.values())
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)


def _parameter(live: inspect.Parameter) -> griffe.Parameter:
    default = None if live.default is live.empty else repr(live.default)
    return griffe.Parameter(
        live.name, kind=griffe.ParameterKind[live.kind.name.lower()], default=default
    )
