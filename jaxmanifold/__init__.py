"""Optimisation on matrix manifolds, smooth and nonsmooth, as one compiled JAX program.

The public interface is the names in `__all__` here, and in `jaxmanifold.problems`, `.optax`,
`.sklearn` and `.plot`. Every other module is private.
"""

import importlib
from types import ModuleType

from jaxmanifold import problems
from jaxmanifold.api.derivative_checks import check_gradient, check_hessian
from jaxmanifold.api.estimate_error import estimate_error
from jaxmanifold.api.many import solve_many, solve_path
from jaxmanifold.api.solve import solve
from jaxmanifold.api.stationarity import stationarity
from jaxmanifold.linalg.polar import polar
from jaxmanifold.linalg.symmetric import sym_exp, sym_inv_sqrt, sym_log, sym_sqrt
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.entrywise import Positive, UnitModulus
from jaxmanifold.manifolds.euclidean import Euclidean
from jaxmanifold.manifolds.fixed_rank import FixedRank, LowRank
from jaxmanifold.manifolds.generalized_stiefel import GeneralizedStiefel
from jaxmanifold.manifolds.grassmann import Grassmann
from jaxmanifold.manifolds.hyperbolic import Hyperboloid, PoincareBall
from jaxmanifold.manifolds.poses import SpecialEuclidean
from jaxmanifold.manifolds.probabilities import DoublyStochastic, Simplex
from jaxmanifold.manifolds.product import Power, Product
from jaxmanifold.manifolds.rotations import SpecialOrthogonal
from jaxmanifold.manifolds.spd import SPD
from jaxmanifold.manifolds.spheres import Oblique, Sphere
from jaxmanifold.manifolds.stiefel import Stiefel
from jaxmanifold.problem import Problem
from jaxmanifold.regularizers.base import Regularizer
from jaxmanifold.regularizers.box import Box
from jaxmanifold.regularizers.composed import Composed
from jaxmanifold.regularizers.concave import MCP, SCAD
from jaxmanifold.regularizers.l1 import L1
from jaxmanifold.regularizers.l21 import L21
from jaxmanifold.regularizers.nonnegative import NonNegative
from jaxmanifold.regularizers.nuclear import NuclearNorm
from jaxmanifold.result import Result, Status
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.almssn import ALMSSN
from jaxmanifold.solvers.composite.amanpg import AManPG
from jaxmanifold.solvers.composite.arpn import ARPN
from jaxmanifold.solvers.composite.arpqn import ARPQN
from jaxmanifold.solvers.composite.manpg import ManPG
from jaxmanifold.solvers.composite.proxgd import ProxGD
from jaxmanifold.solvers.composite.proxssn import ProxSSN
from jaxmanifold.solvers.composite.slpg import SLPG
from jaxmanifold.solvers.smooth.adagbb import AdaGBB
from jaxmanifold.solvers.smooth.arnt import ARNT
from jaxmanifold.solvers.smooth.conjugate_gradient import ConjugateGradient
from jaxmanifold.solvers.smooth.gbb import GBB
from jaxmanifold.solvers.smooth.lbfgs import LBFGS
from jaxmanifold.solvers.smooth.levenberg_marquardt import LevenbergMarquardt
from jaxmanifold.solvers.smooth.trust_region import TrustRegion

__all__ = [
    "ALMSSN",
    "ARNT",
    "ARPN",
    "ARPQN",
    "GBB",
    "L1",
    "L21",
    "LBFGS",
    "MCP",
    "SCAD",
    "SLPG",
    "SPD",
    "AManPG",
    "AdaGBB",
    "Box",
    "Composed",
    "ConjugateGradient",
    "DoublyStochastic",
    "Euclidean",
    "FixedRank",
    "GeneralizedStiefel",
    "Grassmann",
    "Hyperboloid",
    "LevenbergMarquardt",
    "LowRank",
    "ManPG",
    "Manifold",
    "NonNegative",
    "NuclearNorm",
    "Oblique",
    "PoincareBall",
    "Positive",
    "Power",
    "Problem",
    "Product",
    "ProxGD",
    "ProxSSN",
    "Regularizer",
    "Result",
    "Simplex",
    "Solver",
    "SpecialEuclidean",
    "SpecialOrthogonal",
    "Sphere",
    "Status",
    "Stiefel",
    "TrustRegion",
    "UnitModulus",
    "check_gradient",
    "check_hessian",
    "estimate_error",
    "polar",
    "problems",
    "solve",
    "solve_many",
    "solve_path",
    "stationarity",
    "sym_exp",
    "sym_inv_sqrt",
    "sym_log",
    "sym_sqrt",
]


def __getattr__(name: str) -> ModuleType:
    """Adapters load when first used, and their libraries with them."""
    if name in ("optax", "plot", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
