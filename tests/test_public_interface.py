"""The exported names and their signatures are those of `public_interface.txt`.

Programs rely on every line there, so a line may be added or gain an optional argument, but never
go. `python -m tests.test_public_interface` prints the listing of the code as it stands.
"""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

from sklearn.base import TransformerMixin

import jaxmanifold as jm
from jaxmanifold.api.derivative_checks import DerivativeCheck
from jaxmanifold.manifolds.fixed_rank import LowRankTangent
from jaxmanifold.problems._kohn_sham.structure import ElectronicStructure
from jaxmanifold.result import History, Multipliers, Stats
from jaxmanifold.runs.state import RunState

MODULES = [jm, jm.problems, jm.optax, jm.sklearn, jm.plot]
BASES = [jm.Manifold, jm.Regularizer, jm.Solver, TransformerMixin]
# Callers read these, but never build them.
RETURNED = [Stats, History, Multipliers, DerivativeCheck, ElectronicStructure, LowRankTangent]


def signature(function):
    """Names, kinds and defaults. Annotations are left out: their text varies with JAX's release."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def members(kind):
    """A line for each public field, method and property that this package defines."""
    if issubclass(kind, enum.Enum):
        return [f"{member.name} = {member.value}" for member in kind] + own_attributes(kind)
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    elif issubclass(kind, tuple):
        fields = kind._fields
    else:  # An estimator has its fields only once it is fitted.
        fields = re.findall(r"^ +(\w+_):", kind.__doc__, re.MULTILINE)
    public = [name for name in fields if not name.startswith("_")]
    return ([f"fields: {', '.join(public)}"] if public else []) + own_attributes(kind)


def own_attributes(kind):
    lines = {}
    for owner in reversed(kind.__mro__):
        for name, value in vars(owner).items():
            origin = value.fget if isinstance(value, property) else value
            ours = inspect.isfunction(origin) and origin.__module__.startswith("jaxmanifold")
            if ours and not name.startswith("_"):
                lines[name] = name + (signature(value) if origin is value else "")
    return sorted(lines.values())


def describe(name, value):
    if not inspect.isclass(value):
        return [name + signature(value)]
    heading = name if issubclass(value, enum.Enum) else name + signature(value)
    lines = members(value)
    for base in BASES:
        if base in value.__mro__[1:]:
            heading += f" is a {base.__name__}"
            lines = [line for line in lines if line not in own_attributes(base)]
    return [heading, *(f"    {line}" for line in lines)]


def listing():
    lines = []
    for module in MODULES:
        lines += [f"[{module.__name__}]"]
        for name in sorted(module.__all__, key=str.lower):
            value = getattr(module, name)
            lines += [name] if inspect.ismodule(value) else describe(name, value)
        lines += [""]
    lines += ["[returned, but not exported]"]
    for kind in RETURNED:
        lines += [kind.__name__, *(f"    {line}" for line in members(kind))]
    return [*lines, "Result.state", f"    to_arrays{signature(RunState.to_arrays)}"]


def test_interface_is_as_listed():
    assert listing() == Path(__file__).with_name("public_interface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*listing(), sep="\n")
