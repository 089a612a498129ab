"""What the caller gets."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold import checks
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.pytree import Struct


class Status(enum.IntEnum):
    """Why a solve ended. Later releases may add members."""

    CONVERGED = 0
    MAX_STEPS = 1
    STOPPED = 2
    STALLED = 3
    NONFINITE = 4
    BAD_START = 5
    BAD_PARAMETER = 6
    IMPRECISE = 7
    SADDLE = 8
    UNBOUNDED = 9
    INFEASIBLE = 10

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: (
        "The point is near a minimiser, or with a tol of your own, stationary to that. It may be "
        "only a local one; try other starts to compare."
    ),
    Status.MAX_STEPS: (
        "The step budget ran out. Resume with state=result.state, or raise max_steps or tol. If "
        "the problem is ill-conditioned, rescale it or try a Newton solver: TrustRegion or "
        "ProxSSN. If the cost has a kink, such as abs, move that into a Composed term."
    ),
    Status.STOPPED: "The stop function ended the run. Resume with state=result.state.",
    Status.STALLED: (
        "No progress is left at this precision, or a line search failed. Raise tol or use "
        "float64, and check that the cost is bounded below and its gradient right. The cost must "
        "be smooth: move a kink such as abs(a) into regularizer=Composed(L1(1), lambda x: a)."
    ),
    Status.NONFINITE: (
        "The cost or its gradient is NaN or infinite at the start, or at every step tried from "
        "the point returned; or a map or a constraint is. Check the data, and the domains of "
        "logarithms and square roots. The gradient of a norm at zero is NaN, even if the cost "
        "masks that norm. In float32, data in large units can overflow: rescale it, or use float64."
    ),
    Status.BAD_START: (
        "The start cannot be projected onto the manifold: it is zero, rank-deficient or not "
        "finite, or lies so far outside the regularizer's domain that its prox is one of those. "
        "Pass another x0, or a key for a random one."
    ),
    Status.BAD_PARAMETER: (
        "A traced weight, tolerance, budget or option is out of range, such as a negative "
        "weight. Make the same call outside jit and vmap to have it named."
    ),
    Status.IMPRECISE: (
        "The gradient is small, but the cost is so flat in some direction that x may be as far as "
        "result.error from the minimiser. Use float64, or rescale the data. If that error is "
        "infinite, no minimiser is in sight, as on a plateau: start with parameters of the right "
        "size. If you named a solver, leave solver=None. Pass a tol to accept a small gradient. "
        "A kink, such as abs, can look like rounding: move it into a Composed term."
    ),
    Status.SADDLE: (
        "The solver has stopped at a saddle, where the cost still falls along some curve. Leave "
        "solver=None, which follows it, or start elsewhere."
    ),
    Status.UNBOUNDED: (
        "The cost seems unbounded below, or to near its least value only at infinity: the point "
        "ran off. Check the signs and the data, or add a penalty. In float32, entries beyond 1e15 "
        "count as infinite: if the answer is that large, rescale it, or use float64."
    ),
    Status.INFEASIBLE: (
        "No point that meets the constraints and bounds was found: x violates them least among "
        "those nearby, by result.feasibility. They may contradict each other or the manifold. If "
        "they are not convex, try other starts."
    ),
}


class Stats(Struct):
    """The solver's work. The measurements behind `Result` are not counted.

    Attributes:
        evaluations: Of the cost and its gradient together.
        inner_iterations: Newton steps on a prox step's multiplier, or Hessian products.
    """

    evaluations: Array
    inner_iterations: Array


def count(
    stats: Stats | None = None, *, evaluations: ArrayLike = 0, inner_iterations: ArrayLike = 0
) -> Stats:
    """`stats`, or none, plus this work."""
    stats = stats or Stats(jnp.int32(0), jnp.int32(0))
    return Stats(stats.evaluations + evaluations, stats.inner_iterations + inner_iterations)


class History(Struct):
    """Records spread over the run, from its first point to its last.

    Each attribute has one entry per record. A run with fewer points repeats the last record.
    """

    steps: Array
    value: Array
    stationarity: Array
    feasibility: Array


class Multipliers(NamedTuple):
    """The y for which ∇f(x) + Σ A′(x)*y is normal to the manifold, shaped as each A's output.

    Attributes:
        equalities: None if the problem has none.
        inequalities: Nonnegative, and 0 where one does not bind. None if the problem has none.
        composed: For each `Composed`, in order, a subgradient of its term.
    """

    equalities: Tree
    inequalities: Tree
    composed: tuple[Tree, ...]


class Result(Struct):
    """The outcome of `solve`. Every figure describes `x`.

    Attributes:
        x: The point reached; after trouble, the last good one.
        value: The cost plus the regularizer.
        stationarity: The norm of the tangent part of ∇f(x) + ξ, for a subgradient ξ of the
            regularizer at `x`. Without a regularizer, the norm of the Riemannian gradient. With
            maps or constraints, ξ holds their `multipliers`, and the figure is at least the
            distance from their outputs to where those are subgradients.
        tol: The threshold that `stationarity` was held to.
        feasibility: The violation of the manifold's constraints, and of the problem's.
        steps: The solver's steps, those before a resume included.
        status: A `Status`, as an integer array.
        stats: Counts of the solver's work.
        history: The records asked for, else None.
        state: Opaque; pass it to `solve` to resume. `state.to_arrays()` gives a form to store.
        error: With `tol=None`, the estimated distance from `x` to the minimiser; infinite if none
            is in sight. NaN if the run ended without an estimate, as one with a `tol` does.
        multipliers: The duals of the constraints and of the composed terms; None if there are none.
    """

    x: Tree
    value: Array
    stationarity: Array
    tol: Array
    feasibility: Array
    steps: Array
    status: Array
    stats: Stats
    history: History | None
    state: Any
    error: Array | None = None
    multipliers: Multipliers | None = None

    @property
    def converged(self) -> Array:
        """Whether `x` is feasible, `stationarity <= tol` and, by default, a minimiser is near."""
        return jnp.equal(self.status, int(Status.CONVERGED))

    def best(self) -> "Result":
        """The member of a batch with the lowest value, among the converged ones if any are."""
        if not jnp.ndim(self.status):
            return self
        value = jnp.ravel(jax.lax.stop_gradient(self.value))
        order = jnp.lexsort((value, ~jnp.isfinite(value), ~jnp.ravel(self.converged)))
        index = jnp.unravel_index(order[0], jnp.shape(self.status))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self)

    def __repr__(self) -> str:
        if checks.is_traced(self.status) or not hasattr(self.status, "__array__"):
            return f"Result(status={self.status!r}, ...)"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        statuses = [Status(int(code)) for code in codes]
        if np.ndim(self.status):
            tally = ", ".join(f"{n} {s.name}" for s, n in zip(statuses, counts, strict=True))
            lines = [f"Result of shape {np.shape(self.status)}: {tally}"]
        else:
            lines = [f"Result: {statuses[0].name}"]
        for name, style in _SHOWN.items():
            if name == "error" and (self.error is None or np.isnan(self.error).all()):
                continue
            figures = np.array2string(
                np.asarray(getattr(self, name)),
                formatter={"all": style.format},
                threshold=8,
                prefix=" " * 16,
            )
            lines.append(f"  {name:<14}{figures}")
        lines += [f"  {s.name}: {s.message}" for s in statuses if s != Status.CONVERGED]
        return "\n".join(lines)


_SHOWN = {
    "value": "{:.10g}",
    "stationarity": "{:.2e}",
    "tol": "{:.2e}",
    "feasibility": "{:.2e}",
    "error": "{:.2e}",
    "steps": "{:d}",
}
