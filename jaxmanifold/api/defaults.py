"""What `solver=None` means. It follows measurements, and may change between releases."""

from typing import Any

from jaxmanifold.problem import Problem
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.restarted import RestartedProxGradient
from jaxmanifold.solvers.smooth.gbb import GBB

_SMOOTH, _COMPOSITE = GBB(), RestartedProxGradient()


def default_solver(problem: Problem) -> Solver[Any]:
    return _SMOOTH if problem.regularizer is None else _COMPOSITE
