"""The Riemannian gradient method with Barzilai-Borwein steps."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, Sample
from jaxmanifold.pytree import number, replace
from jaxmanifold.result import count
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.parts.backtracking import Reference, Trial, backtrack
from jaxmanifold.solvers.smooth.base import (
    Point,
    SmoothSolver,
    SmoothState,
    first_length,
    longest_step,
    starting_at,
    steepest_descent,
    trial_along,
    value_noise,
)


class GBBState(SmoothState):
    direction: Tree
    slope: Array
    length: Array
    long_step_next: Array
    reference: Reference
    squares: Tree  # AdaGBB's sum of squared gradients, else None


class GBB(SmoothSolver[GBBState], kw_only=True):
    """Gradient descent with alternating Barzilai-Borwein steps and a nonmonotone search.

    Algorithm 1 of Hu, Milzarek, Wen and Yuan, "Adaptive regularized Newton method for Riemannian
    optimization". The step t is accepted when f(R(−t·grad)) ≤ C − decrease·t·‖grad‖², where C is a
    weighted mean of past values. On `Stiefel(n, p, retraction="cayley")` it is Wen and Yin's OptM,
    with the gradient of the embedded metric.

    Args:
        decrease: The paper's ρ.
        shrink: The paper's δ, by which a rejected step is multiplied.
        memory: The paper's ϱ, the weight of past values in C. 0 gives a monotone search.
    """

    decrease: ArrayLike = number(default=1e-4, above=0, below=1)
    shrink: ArrayLike = number(default=0.2, above=0, below=1)
    memory: ArrayLike = number(default=0.85, at_least=0, below=1)

    def _init(self, problem: Problem, start: Sample, context: Context) -> GBBState:
        point = Point.of(problem, start)
        direction, slope = steepest_descent(problem, point)
        return GBBState(
            **starting_at(point),
            direction=direction,
            slope=slope,
            length=first_length(problem, point, direction, context),
            long_step_next=jnp.bool_(True),
            reference=Reference.start(start.value),
            squares=None,
        )

    def _step(self, problem: Problem, state: GBBState, context: Context) -> GBBState:
        origin = state.point
        search = backtrack(
            lambda length: trial_along(problem, origin, state.direction, length),
            Trial(origin, origin.sample.value, state.slope),
            state.length,
            decrease=self.decrease,
            shrink=self.shrink,
            allowance=state.reference.allowance,
            noise=value_noise(problem, origin.sample, context),
            active=context.active,
        )
        point = search.trial.point
        turned, long, short = self._turn(problem, state, search.trial)
        ratio = jnp.where(state.long_step_next, long, short)
        length = search.length * jnp.where(ratio > 0, ratio, 10)
        return replace(
            turned,
            residual=point.gradient_norm,
            status=search.status,
            stats=count(state.stats, evaluations=search.evaluations),
            point=point,
            length=jnp.minimum(length, longest_step(problem, point.x, turned.direction)),
            long_step_next=~state.long_step_next,
            reference=state.reference.after(search.change, self.memory),
        )

    def _turn(self, problem: Problem, state: GBBState, end: Trial) -> tuple[GBBState, Array, Array]:
        """`state` with the direction at `end`, and both BB steps as multiples of the last step."""
        return turn_to(state, end, *steepest_descent(problem, end.point))


def turn_to(
    state: GBBState, end: Trial, direction: Tree, slope: Array
) -> tuple[GBBState, Array, Array]:
    # With s = length·direction and y the change in the gradient, the three products of the BB
    # formulas, in the preconditioner's metric, all follow from slopes.
    sy = jnp.abs(end.slope - state.slope)
    yy = 2 * end.slope - state.slope - slope
    return replace(state, direction=direction, slope=slope), -state.slope / sy, sy / yy
