"""What every solver offers."""

import abc
from typing import Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, Sample
from jaxmanifold.pytree import Struct
from jaxmanifold.result import Stats

# The status of a run that has not ended. No result carries it.
RUNNING = -1


class Context(Struct):
    """What the loop tells a solver."""

    tol: Array
    # The root mean square of the Riemannian Hessian's eigenvalues, when last measured.
    curvature: Array
    # False for a finished member of a batch. Every inner loop's condition must include it.
    active: Array

    def noise(self, value: Array, sensitivity: Array, extent: Array | float) -> Array:
        """The change in the objective below which rounding may hide its sign.

        A small `value` can be a difference of large terms. So the bound also counts the
        `sensitivity` Σ|∇f||x| to rounding in x, and the size of the quadratic terms.
        """
        size = jnp.abs(value) + sensitivity + self.curvature * extent**2
        return tree.epsilon(value) ** 0.75 * size


class State(Struct, abc.ABC):
    """What the loop reads from a solver's state."""

    # The solver's own cheap estimate of stationarity. It only decides when to measure.
    residual: Array
    # RUNNING, or why the solver cannot go on.
    status: Array
    stats: Stats

    @abc.abstractmethod
    def candidate(self) -> tuple[Tree, Array | None]:
        """The point to report, and a subgradient of the regularizer there."""


StateT = TypeVar("StateT", bound=State)


class Solver(Struct, abc.ABC, Generic[StateT]):
    """Base class of the solvers. Subclassing it is experimental.

    A solver supplies a start and a step. Budgets, the certificate and history belong to the loop.
    """

    @abc.abstractmethod
    def _check(self, problem: Problem) -> None:
        """Raise, with a remedy, unless the method applies to `problem`."""

    @abc.abstractmethod
    def _init(self, problem: Problem, start: Sample, context: Context) -> StateT:
        """The state at a feasible point with a finite cost and gradient."""

    @abc.abstractmethod
    def _step(self, problem: Problem, state: StateT, context: Context) -> StateT:
        """One iteration. It never moves to a point where the cost is not finite."""
