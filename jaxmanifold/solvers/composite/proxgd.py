"""Proximal gradient descent, with the manifold inside the prox."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.objective import Composite, Evaluation
from jaxmanifold.pytree import number
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.composite.joint_base import (
    JointSolver,
    JointState,
    bounded_step,
    joint_start,
    search_prox_step,
)
from jaxmanifold.solvers.parts.backtracking import Reference

# How far a gradient step may reach, in units of the point's size.
_LONGEST_REACH = 100.0


class ProxGDState(JointState):
    long_step_next: Array
    reference: Reference


class ProxGD(JointSolver[ProxGDState], kw_only=True):
    """Proximal gradient steps of Barzilai-Borwein length, with a nonmonotone search.

    From Hu, Deng, Wu and Li, "A projected semismooth Newton method for a class of nonconvex
    composite programs with strong prox-regularity" (2024). The prox includes the manifold, so
    every iterate is both feasible and sparse. y = prox(x − t∇f) is accepted when its objective is
    at most C − decrease·‖y − x‖²/(2t), where C is a weighted mean of past values.

    It takes `L1`, `NonNegative` or no term on `Sphere` and `Oblique`, no term on `Stiefel` and
    `Grassmann`, and any term on `Euclidean`.

    Args:
        decrease: The paper's ϱ.
        shrink: The paper's δ, by which a rejected step is multiplied.
        memory: The paper's ϖ, the weight of past values in C. 0 gives a monotone search.
    """

    decrease: ArrayLike = number(default=1e-4, above=0, below=1)
    shrink: ArrayLike = number(default=0.5, above=0, below=1)
    memory: ArrayLike = number(default=0.85, at_least=0, below=1)

    def _init(self, objective: Composite, start: Evaluation, context: Context) -> ProxGDState:
        return ProxGDState(
            **joint_start(objective, start, context),
            long_step_next=jnp.bool_(True),
            reference=Reference.start(start.value),
        )

    def _step(self, objective: Composite, state: ProxGDState, context: Context) -> ProxGDState:
        before = state.point.evaluation
        step = bounded_step(objective, before, state.step, _LONGEST_REACH)
        rule = {"shrink": self.shrink, "allowance": state.reference.allowance}
        search = search_prox_step(objective, state.point, step, context, self.decrease, **rule)
        point = search.trial.point
        # y is scaled by t to the units of x, so that no product overflows at any scale of the cost.
        s = point.evaluation.x - before.x
        y = search.length * (point.evaluation.gradient - before.gradient)
        ss, sy, yy = tree.inner(s, s), jnp.abs(tree.inner(s, y)), tree.inner(y, y)
        ratio = jnp.where(state.long_step_next, safe_divide(ss, sy), safe_divide(sy, yy))
        return ProxGDState(
            residual=point.stationarity,
            status=search.status,
            stats=state.counted(search.evaluations),
            point=point,
            step=search.length * jnp.where(ratio > 0, ratio, jnp.where(ss > 0, 10, 1)),
            long_step_next=~state.long_step_next,
            reference=state.reference.after(search.change, self.memory),
        )
