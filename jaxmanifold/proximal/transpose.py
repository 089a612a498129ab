"""A problem over tall frames, restated over their transposes.

Arrays are stored row by row, and a thin frame's rows are too short for vector instructions. On CPU
the transposed products take as little as a third of the time. The compiler folds the transposes
written here into the products and loops beside them.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.linalg.dense import matmul
from jaxmanifold.linalg.polar import unit_scale_polar
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.stiefel import Frames
from jaxmanifold.problem import Problem
from jaxmanifold.proximal.restate import Form
from jaxmanifold.pytree import replace
from jaxmanifold.regularizers.base import Regularizer


@dataclasses.dataclass(frozen=True)
class _Transposition(Form):
    def pack(self, x: Array) -> Array:
        return x.T

    def unpack(self, packed: Array) -> Array:
        return packed.T


def transposed(problem: Problem) -> tuple[Problem, Form]:
    """The same problem over transposes and their form, if it is one on frames with a term."""
    manifold, term, form = problem.manifold, problem.regularizer, _Transposition()
    if term is None or not isinstance(manifold, Frames):
        return problem, Form()
    # An entrywise term with scalar weights is its own transpose, and compiles to fewer copies.
    if not term._homogeneous or any(map(jnp.ndim, jax.tree.leaves(term))):
        term = _Transposed(term)
    functions = form.functions_of(problem)
    return replace(problem, manifold=_Rows(manifold), regularizer=term, **functions), form


class _Rows(Constrained):
    """The transposes of `frames`, with the same multipliers."""

    frames: Frames

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames.shape[::-1]

    def project(self, y: Array) -> Array:
        return self.frames.project(y.T).T

    def _project_nearby(self, y: Array) -> Array:
        return unit_scale_polar(y)

    def _unproject(self, x: Array, y: Array) -> Array:
        return self.frames._unproject(x.T, y.T).T

    def _pair(self, x: Array, v: Array) -> Array:
        return self.frames._pair(x.T, v.T)

    def _normal(self, x: Array, multiplier: Array) -> Array:
        return matmul(jnp.conj(multiplier), x)

    def _violation(self, x: Array) -> Array:
        return self.frames._violation(x.T)

    def _extent(self, x: Array) -> float:
        return self.frames._extent(x.T)

    def _rounding(self, x: Array) -> float:
        return self.frames._rounding(x.T)


class _Transposed(Regularizer):
    term: Regularizer

    def value(self, x: Array) -> Array:
        return self.term.value(x.T)

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return self.term.prox(v.T, jnp.transpose(step)).T

    def prox_jacobian(self, v: Array, step: ArrayLike) -> Callable[[Array], Array]:
        jacobian = self.term.prox_jacobian(v.T, jnp.transpose(step))
        return lambda dv: jacobian(dv.T).T

    def _nearest_subgradient(self, x: Array, target: Array) -> Array | None:
        nearest = self.term._nearest_subgradient(x.T, target.T)
        return None if nearest is None else nearest.T

    def _longest_step(self) -> Array | float:
        return self.term._longest_step()
