"""The form in which a solver sees a problem: as given, transposed, or over one flat array."""

from typing import Any

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.product import Product
from jaxmanifold.problem import Problem
from jaxmanifold.proximal.flatten import flatten
from jaxmanifold.proximal.joint import into_domain
from jaxmanifold.proximal.restate import Form
from jaxmanifold.proximal.transpose import transposed
from jaxmanifold.solvers.base import Solver
from jaxmanifold.solvers.composite.base import CompositeSolver, parts
from jaxmanifold.solvers.composite.restarted import RestartedProxGradient


def working_form(problem: Problem, solver: Solver[Any] | None, x: Tree) -> tuple[Problem, Form]:
    """The problem for `solver`, which has accepted it, and the way between the two forms."""
    proximal = problem.regularizer is not None or isinstance(solver, CompositeSolver)
    form = Form()
    if proximal and isinstance(problem.manifold, Product):
        problem, form = flatten(problem, x)
    elif isinstance(solver, RestartedProxGradient):
        problem, form = transposed(problem)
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
