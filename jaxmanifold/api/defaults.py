"""What `solver=None` means. It follows measurements, and may change between releases."""

from typing import Any

from jaxmanifold.api.splitting import needs_split
from jaxmanifold.problem import Problem
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.multipliers import MethodOfMultipliers
from jaxmanifold.solvers.composite.restarted import RestartedProxGradient
from jaxmanifold.solvers.smooth.gbb import GBB
from jaxmanifold.solvers.smooth.levenberg_marquardt import LevenbergMarquardt
from jaxmanifold.squares import SumOfSquares

_SMOOTH, _COMPOSITE, _SPLIT = GBB(), RestartedProxGradient(), MethodOfMultipliers()
_SQUARES = LevenbergMarquardt()


def default_solver(problem: Problem) -> Solver[Any]:
    if needs_split(problem):
        return _SPLIT
    if problem.regularizer is not None:
        return _COMPOSITE
    return _SQUARES if isinstance(problem.cost, SumOfSquares) else _SMOOTH
