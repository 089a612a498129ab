"""`Result.state`: what it holds, and whether it fits the call that resumes it."""

from typing import Any

import jax
import numpy as np

from jaxmanifold.api import inputs
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.loop.run import RunState, fresh_state
from jaxmanifold.loop.working_form import working_form
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import Struct
from jaxmanifold.runs import storage
from jaxmanifold.solvers.base import Solver


class ResumeState(Struct):
    """All that a resumed run needs."""

    x: Tree  # as the caller sees it
    run: RunState

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Named arrays, for `numpy.savez` or Orbax, that `solve` takes as its `state`."""
        return storage.to_arrays(self, self.run.solver)

    def __repr__(self) -> str:
        return f"<state of {type(self.run.solver).__name__}>"


def restored(problem: Problem, stored: storage.Stored) -> ResumeState:
    solver = storage.stored_solver(stored)
    like = jax.eval_shape(problem.manifold.random_point, jax.random.key(0))
    x = storage.stored_point(stored, like)
    dtype = inputs.working_dtype(problem, x)
    parameters = inputs.cast_problem(problem, dtype), inputs.cast_parameters(solver, dtype)
    return storage.from_arrays(stored, jax.eval_shape(_blank, *parameters, x))


def check_fit(problem: Problem, solver: Solver[Any], state: ResumeState) -> None:
    if type(state.run.solver) is not type(solver):
        raise ValueError(
            f"This state belongs to another solver than {type(solver).__name__}. Leave "
            f"solver=None to resume it, or pass x0=result.x to switch."
        )
    x = problem.manifold._as_point("The state's point", state.x)
    if _layout(state.run) != _layout(jax.eval_shape(_blank, problem, solver, x).run):
        raise ValueError(
            "This state was made for another kind of problem, or other solver options. "
            "Pass x0=result.x to start from its point."
        )


def _blank(problem: Problem, solver: Solver[Any], x: Tree) -> ResumeState:
    problem, form = working_form(problem, solver, x)
    return ResumeState(x, fresh_state(problem, solver, form.pack(x)))


def _layout(run: RunState) -> Any:
    leaves, structure = jax.tree.flatten((run.solver_state, run.report))
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
