"""Layouts that make a step faster on CPU. A program lowered for another platform has none.

Arrays are stored row by row, and a thin frame's rows are too short for vector instructions. Over
the transposes, a proximal step takes about a third less time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.backend.data_products import with_data_products
from jaxmanifold.backend.short_sums import with_short_sums
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import matmul
from jaxmanifold.linalg.polar import close_polar
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.factored import lift
from jaxmanifold.manifolds.stiefel import Frames
from jaxmanifold.objective import Objective
from jaxmanifold.optimality.polish import polish
from jaxmanifold.problem import Problem
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import Context, Solver, State
from jaxmanifold.solvers.parts.loop import Stretch, iterate

T = TypeVar("T")


def laid_out_objective(problem: Problem, x: Tree) -> Objective[Any]:
    """With its short sums, and its products of data and a frame, in their fastest form."""
    plain, lifted = Objective.of(problem), lift(problem.manifold, x)
    objective = plain
    if plain.split is not None and (maps := with_data_products(plain.split.outputs, lifted)):
        objective = replace(
            plain, split=replace(plain.split, for_adjoint=_on_cpu(maps, plain.split.outputs))
        )
    if problem.gradient is not None:
        return objective
    faster = plain.value_and_gradient
    if cost := with_data_products(lambda y: problem.cost(y, *problem.args), lifted):
        faster = Objective.of(replace(problem, cost=lambda y, *_: cost(y))).value_and_gradient
    faster = with_short_sums(faster, lifted) or faster
    if faster is plain.value_and_gradient:
        return objective
    return replace(objective, value_and_gradient=_on_cpu(faster, plain.value_and_gradient))


def _on_cpu(faster: Callable[[Tree], T], plain: Callable[[Tree], T]) -> Callable[[Tree], T]:
    return jax.jit(lambda y: lax.platform_dependent(y, cpu=faster, default=plain))


def laid_out_iterate(
    solver: Solver[Any],
    objective: Objective[Any],
    state: State,
    context: Context,
    stop: Callable[[Tree, Tree], Array] | None,
    **limits: Any,
) -> Stretch[Any]:
    """`iterate`, with a `stop` that takes points."""

    def run(objective: Objective[Any], turn: Callable[[Any], Any]) -> Stretch[Any]:
        def stops(*states: State) -> Array:
            previous, x = (turn(state.candidate()[0]) for state in states)
            # A rejected step leaves the point where it was, which is no sign of having settled.
            return stop(previous, x) & (tree.norm(tree.subtract(x, previous)) > 0)  # type: ignore[misc]

        return turn(iterate(solver, objective, turn(state), context, stop=stop and stops, **limits))

    return _laid_out(solver, objective, run)


def laid_out_polish(
    solver: Solver[Any], objective: Objective[Any], *arguments: Any
) -> tuple[Array, Array]:
    """`polish`. In the solver's layout it shares its kernels with the solver's Newton steps."""
    return _laid_out(
        solver, objective, lambda own, turn: turn(polish(own.manifold, own.term, *turn(arguments)))
    )


def _laid_out(
    solver: Solver[Any], objective: Objective[Any], run: Callable[[Objective[Any], Operator], T]
) -> T:
    """`run(objective, turn)`, where `turn` takes arrays to the objective's layout, and back."""
    frames, term = objective.manifold, objective.term
    tall = frames._offers(Frames) and frames.shape[0] > frames.shape[1]
    if not (tall and solver._runs_transposed):
        return run(objective, lambda values: values)

    def turn(values: Any) -> Any:
        shapes = frames.shape, frames.shape[::-1]
        return jax.tree.map(lambda leaf: leaf.T if jnp.shape(leaf) in shapes else leaf, values)

    # An entrywise term with scalar weights is its own transpose, and compiles to fewer copies.
    own = term._homogeneous and not any(map(jnp.ndim, jax.tree.leaves(term)))
    rows = objective.restated(
        turn, turn, manifold=_Rows(frames), regularizer=term if own else _Turned(term)
    )
    return lax.platform_dependent(
        cpu=lambda: run(rows, turn), default=lambda: run(objective, lambda values: values)
    )


class _Rows(Struct):
    """What a step needs of the transposed `frames`. The multipliers are the same."""

    frames: Frames
    _embedded = True

    def _project_close(self, y: Array, x: Array) -> tuple[Array, Array]:
        return close_polar(y, x)

    def _normal_part(self, x: Array, v: Array) -> Array:
        return self.frames._normal_part(x.T, v.T)

    def _normal(self, x: Array, multiplier: Array) -> Array:
        return matmul(jnp.conj(multiplier), x)

    def _violation(self, x: Array) -> Array:
        return self.frames._violation(x.T)

    def feasibility(self, x: Array) -> Array:
        return self.frames.feasibility(x.T)

    def _extent(self, x: Array) -> float:
        return self.frames._extent(x.T)

    def _rounding(self, x: Array) -> float:
        return self.frames._rounding(x.T)


class _Turned(Struct):
    """What a step needs of `term`, over transposes."""

    term: Any

    def prox(self, v: Array, step: Array) -> Array:
        return self.term.prox(v.T, step).T

    def prox_jacobian(self, v: Array, step: Array) -> Callable[[Array], Array]:
        jacobian = self.term.prox_jacobian(v.T, step)
        return lambda dv: jacobian(dv.T).T

    def _capped(self, step: Array) -> Array:
        return self.term._capped(step)
