"""Optimisation on matrix manifolds, smooth and nonsmooth, as one compiled JAX program.

The names listed here and in `jaxmanifold.problems` are the public interface. Every other module
is private.
"""

from jaxmanifold import problems
from jaxmanifold.driver.solve import solve
from jaxmanifold.driver.stationarity import stationarity
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.euclidean import Euclidean
from jaxmanifold.manifolds.spheres import Oblique, Sphere
from jaxmanifold.manifolds.stiefel import Stiefel
from jaxmanifold.problem import Problem
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.regularizers.l1 import L1
from jaxmanifold.regularizers.l21 import L21
from jaxmanifold.result import Result, Status
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.amanpg import AManPG
from jaxmanifold.solvers.composite.manpg import ManPG
from jaxmanifold.solvers.smooth.gbb import GBB

__all__ = [
    "GBB",
    "L1",
    "L21",
    "AManPG",
    "Euclidean",
    "ManPG",
    "Manifold",
    "Oblique",
    "Problem",
    "Regularizer",
    "Result",
    "Solver",
    "Sphere",
    "Status",
    "Stiefel",
    "problems",
    "solve",
    "stationarity",
]
