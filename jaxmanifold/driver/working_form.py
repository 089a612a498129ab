"""The form in which a solver sees a problem: as given, or over one flat array."""

from typing import Any

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.product import Product
from jaxmanifold.problem import Function, Problem
from jaxmanifold.proximal.flatten import Layout, flatten
from jaxmanifold.proximal.joint import into_domain
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.base import CompositeSolver, parts
from jaxmanifold.linalg import tree


class _AsGiven:
    def pack(self, x: Tree) -> Tree:
        return x

    unpack = pack

    def adapt(self, function: Function, points: int) -> Function:
        return function


def working_form(
    problem: Problem, solver: Solver[Any] | None, x: Tree
) -> tuple[Problem, Layout | _AsGiven]:
    """The problem for `solver`, which has accepted it, and the way between the two forms."""
    proximal = problem.regularizer is not None or isinstance(solver, CompositeSolver)
    form: Layout | _AsGiven = _AsGiven()
    if proximal and isinstance(problem.manifold, Product):
        problem, form = flatten(problem, x)
    if solver is not None:
        solver._check(problem)
    return problem, form


def admissible(problem: Problem, x: Tree, allowed: Any) -> Tree:
    """`x` on the manifold and in the term's domain.

    If it violates the constraints by no more than is `allowed` it is kept bit for bit, since
    projecting would fill in its zeros.
    """
    x = tree.where(problem.manifold.feasibility(x) <= allowed, x, problem.manifold.project(x))
    return x if problem.regularizer is None else into_domain(*parts(problem), x)
