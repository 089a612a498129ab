"""What every solver offers."""

import abc
from typing import Any, ClassVar, Generic, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.pytree import Struct, static
from jaxmanifold.result import Stats, count

# The statuses of a run that has not ended, by what it needs next. No result carries them.
RUNNING, TO_LOOK, TO_STEP, TO_BEGIN = -1, -2, -3, -4


class Context(Struct):
    """What the loop tells a solver."""

    tol: Array
    # The root mean square of the Riemannian Hessian's eigenvalues, when last measured.
    curvature: Array
    # False for a finished member of a batch. Every inner loop's condition must include it.
    active: Array
    # Whether the caller named no solver, which leaves it free to depart from its paper.
    is_default: bool = static(default=False)
    # For `_init`: the best that is known at the start. After a Newton step it holds the multiplier.
    subgradient: Array | None = None
    # For a split problem: the same, and whether `tol` multiplies the tests of `tol=None`.
    duals: Any = None
    is_relative: Any = None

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
    def candidate(self) -> tuple[Tree, Any]:
        """The point to report, and a subgradient of the regularizer there, or a split's `Duals`."""

    @property
    def crawl(self) -> Array | float:
        """For a solver that can follow a valley: see `parts.leaps.crawled`."""
        return 0.0

    def counted(self, evaluations: ArrayLike, inner_iterations: ArrayLike = 0) -> Stats:
        """`stats` with this much more work."""
        return count(self.stats, evaluations=evaluations, inner_iterations=inner_iterations)


def first_fields(residual: Array) -> dict[str, Any]:
    """The fields of `State` at a start, which has cost one evaluation."""
    return {"residual": residual, "status": jnp.int32(RUNNING), "stats": count(evaluations=1)}


StateT = TypeVar("StateT", bound=State)


class Solver(Struct, abc.ABC, Generic[StateT]):
    """Base class of the solvers. Subclassing it is experimental.

    A solver supplies a start and a step. Budgets, the certificate and history belong to the loop.
    """

    # Of the stored state: see `runs/storage.py`.
    _version: ClassVar[int] = 1
    # Whether its step needs no more than `loop/layouts.py` offers.
    _runs_transposed: ClassVar[bool] = False
    # Whether it takes an objective with a `split`.
    _splits: ClassVar[bool] = False

    @abc.abstractmethod
    def _check(self, objective: Objective) -> None:
        """Raise, with a remedy, unless the method applies to the caller's problem."""

    @abc.abstractmethod
    def _init(self, objective: Objective, start: Evaluation, context: Context) -> StateT:
        """The state at a feasible point with a finite cost and gradient."""

    @abc.abstractmethod
    def _step(self, objective: Objective, state: StateT, context: Context) -> StateT:
        """One iteration. It never moves to a point where the cost is not finite."""


class Recovering(Solver[StateT]):
    """A solver with a cheap step, which can ask for an iterative solve to go before it."""

    @abc.abstractmethod
    def _needs_care(self, state: StateT) -> Array:
        """Whether the next step needs that solve."""

    @abc.abstractmethod
    def _prepared(self, objective: Objective, state: StateT, context: Context) -> StateT:
        """`state` after that solve, which an inactive `context` skips."""
