"""What `solver=None` means. It follows measurements, and may change between releases."""

from typing import Any

from jaxmanifold.problem import Problem
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.restarted import RestartedProxGradient
from jaxmanifold.solvers.smooth.gbb import GBB
from jaxmanifold.solvers.smooth.gram_gbb import GramGBB


def chosen_solver(
    problem: Problem, named: Solver[Any] | None, resumed: Solver[Any] | None
) -> Solver[Any]:
    if type(named) is GBB and isinstance(resumed, GramGBB):
        # `GBB` resumes every smooth run of the default.
        return GramGBB(**vars(named))
    return named or resumed or default_solver(problem)


def default_solver(problem: Problem) -> Solver[Any]:
    if problem.regularizer is not None:
        return RestartedProxGradient()
    return GramGBB() if GramGBB.suits(problem) else GBB()
