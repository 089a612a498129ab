"""A metric for wide matrices of unit columns, which the default fits as it goes.

Such a matrix X is usually a factor of XᴴX, and the Hessian of the cost is then close to
V ↦ (a·XXᴴ + b)V. Where the rows of X differ in weight, inverting that small matrix saves most of
the steps; Tong, Ma and Chi's scaled gradient descent is the case b = 0. Every few steps a and b are
regressed on the changes in the gradient. Where XXᴴ explains little, as for a cost that is linear in
XᴴX, the steps stay GBB's.
"""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, matmul
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.pytree import Struct, replace

# A fit costs products with X and an inverse, so it is done seldom, and averaged with past ones.
_STEPS_PER_FIT, _WEIGHT_OF_THE_PAST = 5, 0.75
# The share of the variance, beyond what b alone explains, that a must explain.
_WORTHWHILE = 0.3
# The least b/a, for solutions of lower rank than allowed. XXᴴ is scaled to a mean eigenvalue of 1.
_LEAST_SHIFT = 1e-4


class GramMetric(Struct):
    moments: Array  # the inner products of the regression, summed over past fits
    inverse: Array
    worthwhile: Array
    age: Array  # in steps

    @staticmethod
    def start(x: Array) -> "GramMetric":
        moments, identity = jnp.zeros(6, tree.real_dtype(x)), jnp.eye(len(x), dtype=x.dtype)
        return GramMetric(moments, identity, jnp.bool_(False), jnp.int32(0))

    def after(self, manifold: Manifold, x: Array, s: Array, y: Array) -> "GramMetric":
        """For a step s that ended at `x`, and changed the gradient by y."""
        aged = replace(self, age=(self.age + 1) % _STEPS_PER_FIT)
        return control.cond(aged.age == 0, lambda: _fitted(manifold, aged, x, s, y), lambda: aged)


def _fitted(manifold: Manifold, last: GramMetric, x: Array, s: Array, y: Array) -> GramMetric:
    """By least squares on y ≈ a·u + b·s, with u = XXᴴs."""
    gram = matmul(x, adjoint(x)) * (x.shape[0] / x.shape[1])
    u = manifold.to_tangent(x, matmul(gram, s))
    latest = tree.inners((s, y), (s, s), (s, u), (u, u), (u, y), (y, y))
    latest /= jnp.abs(latest[0])
    moments = _WEIGHT_OF_THE_PAST * last.moments + jnp.where(tree.all_finite(latest), latest, 0)
    sy, ss, su, uu, uy, yy = moments

    covariance = uy - su / ss * sy
    a = covariance / (uu - su / ss * su)
    shift = jnp.maximum((sy / a - su) / ss, _LEAST_SHIFT)
    worthwhile = (a > 0) & (a * covariance > _WORTHWHILE * (yy - sy / ss * sy))
    identity = identity_like(gram)
    matrix = jnp.where(worthwhile, (gram + shift * identity) / (1 + shift), identity)
    return GramMetric(moments, jnp.linalg.inv(matrix), worthwhile, last.age)
