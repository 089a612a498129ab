"""The Riemannian gradient method with Barzilai-Borwein steps."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, Sample
from jaxmanifold.pytree import number
from jaxmanifold.result import count
from jaxmanifold.solvers.base import RUNNING, Context
from jaxmanifold.solvers.parts.backtracking import Reference, Trial, backtrack
from jaxmanifold.solvers.parts.curvature import first_step
from jaxmanifold.solvers.smooth.base import (
    Point,
    SmoothSolver,
    SmoothState,
    longest_step,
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


class GBB(SmoothSolver[GBBState], kw_only=True):
    """Gradient descent with alternating Barzilai-Borwein steps and a nonmonotone search.

    Algorithm 1 of Hu, Milzarek, Wen and Yuan, "Adaptive regularized Newton method for Riemannian
    optimization". The step t is accepted when f(R(−t·grad)) ≤ C − decrease·t·‖grad‖², where C is a
    weighted mean of past values.

    Args:
        decrease: The paper's ρ.
        shrink: The paper's δ, by which a rejected step is multiplied.
        memory: The paper's ϱ, the weight of past values in C. 0 gives a monotone search.
    """

    decrease: ArrayLike = number(default=1e-4, above=0, below=1)
    shrink: ArrayLike = number(default=0.2, above=0, below=1)
    memory: ArrayLike = number(default=0.85, at_least=0, below=1)

    def _init(self, problem: Problem, start: Sample, context: Context) -> GBBState:
        manifold, point = problem.manifold, Point.of(problem, start)
        direction, slope = steepest_descent(problem, point)
        step = first_step(context.curvature, point.gradient_norm, manifold._extent(start.x))
        return GBBState(
            residual=point.gradient_norm,
            status=jnp.int32(RUNNING),
            stats=count(evaluations=1),
            point=point,
            direction=direction,
            slope=slope,
            length=step * safe_divide(point.gradient_norm, manifold.norm(start.x, direction)),
            long_step_next=jnp.bool_(True),
            reference=Reference.start(start.value),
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
        direction, slope = steepest_descent(problem, point)
        # With s = length·direction and y the change in the gradient, the three products of the
        # BB formulas, in the preconditioner's metric, all follow from slopes.
        sy = jnp.abs(search.trial.slope - state.slope)
        yy = 2 * search.trial.slope - state.slope - slope
        ratio = jnp.where(state.long_step_next, -state.slope / sy, sy / yy)
        length = search.length * jnp.where(ratio > 0, ratio, 10)
        return GBBState(
            residual=point.gradient_norm,
            status=search.status,
            stats=count(state.stats, evaluations=search.evaluations),
            point=point,
            direction=direction,
            slope=slope,
            length=jnp.minimum(length, longest_step(problem, point.x, direction)),
            long_step_next=~state.long_step_next,
            reference=state.reference.after(search.change, self.memory),
        )
