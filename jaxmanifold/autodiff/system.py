"""The Newton system at a solution, solved so that JAX can transpose and differentiate it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmanifold.autodiff.closures import without_derivatives
from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_divide
from jaxmanifold.linalg.singular import least_norm_solution
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.optimality import scales
from jaxmanifold.optimality.reduced_hessian import ReducedHessian
from jaxmanifold.optimality.scales import over, times
from jaxmanifold.pytree import Struct


class Quality(Struct):
    """How well a solution is known."""

    converged: Array
    error: Array  # its stationarity, or rounding if that is larger, over its extent
    curvature: Array


# In a singular system, factors whose scales lie closer than this are left alike, so that its
# shortest solution is the shortest in the caller's own metric.
_LEAST_SPREAD = {"float32": 10, "float64": 1000}


class _Units(Struct):
    d: Tree
    accuracy: Array  # of the system in these units


class NewtonSystem:
    """H·y = rhs, solved as (d·H·d)(y/d) = d·rhs for the d that balances H."""

    def __init__(
        self, hessian: ReducedHessian, manifold: Manifold, x: Tree, residual: Tree, quality: Quality
    ) -> None:
        self._hessian, self._x, self._quality = hessian, x, quality
        uniform = scales.filled(
            jnp.where(quality.curvature > 0, quality.curvature, 1) ** -0.5, residual
        )
        alike = _Units(uniform, safe_divide(quality.error, quality.curvature, 1.0))

        def respond(d: Tree, index: Array) -> Tree:
            probe = scales.probe(manifold, x, residual, hessian.reduce, index)
            return scales.norms(manifold, x, hessian.product(times(d, probe)))

        def balance() -> tuple[_Units, Array]:
            d = scales.balanced(respond, residual, True, quality.converged)
            largest = tree.largest_entry(d)
            d = jax.tree.map(lambda leaf: jnp.where(leaf > 0, leaf, largest), d)
            spread, accuracy = scales.spread(d), alike.accuracy
            # Entries in units of their own have no common curvature to judge the residual by.
            own = jnp.fmin(accuracy, _inaccuracy(manifold, x, residual, d)) if free else accuracy
            close = spread <= _LEAST_SPREAD[tree.real_dtype(x).name]
            return tree.where(jnp.isfinite(spread), _Units(d, own), alike), close

        several, free = scales.kinds(manifold, x)
        self._alike = alike
        self._close: Array | bool
        self._units, self._close = without_derivatives(balance) if several else (alike, False)

    def solve(self, rhs: Tree, source: Tree, size: Callable[[Tree], Array]) -> Tree:
        """The shortest y with hessian(y) = rhs.

        `rhs` was projected out of `source`, so `size(source)` tells which part of it is rounding.
        """
        hessian, compliance = self._hessian, times(self._units.d, self._units.d)

        # Off the subspace it acts as 1/d², which makes it invertible, as second derivatives need.
        def extended(pair: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            pair = tied(pair, self._x)
            inside = hessian.project(pair[0])
            outside = over(tree.subtract(pair[0], inside), compliance)
            return tied((tree.add(hessian.product(inside), outside), pair[1]), self._x)

        def forward(_: Operator, pair: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            inside = hessian.project(pair[0])
            outside = times(tree.subtract(pair[0], inside), compliance)
            return tree.add(self._invert(inside, size(pair[1])), outside), pair[1]

        def backward(_: Operator, pair: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            cotangent = pair[0]
            vector = hessian.sharp(jax.tree.map(jnp.conj, cotangent))
            solution = self._invert(vector, self._normal_size(cotangent, vector))
            excess = tree.subtract(solution, times(vector, compliance))
            lowered = jax.grad(lambda v: hessian.inner(excess, hessian.project(v)))
            return tree.add(
                times(cotangent, compliance), lowered(tree.zeros_like(cotangent))
            ), pair[1]

        return lax.custom_linear_solve(extended, tied((rhs, source), self._x), forward, backward)[0]

    def _normal_size(self, covector: Tree, vector: Tree) -> Array:
        """The size of `covector`, normal part included, in the units of `inner`."""
        probe = self._hessian.project(tree.scatter_like(vector))
        stretch = tree.norm(probe) / jnp.sqrt(self._hessian.inner(probe, probe))
        return tree.norm(covector) * jnp.nan_to_num(stretch)

    def _invert(self, rhs: Tree, source_size: Array) -> Tree:
        """Balanced units come first, since only they resolve a flat direction of a light factor."""

        def attempt(carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
            _, wanted, first = carry
            units = tree.where(first, self._units, self._alike)
            solution, regular = self._invert_in(units, rhs, source_size, wanted)
            return solution, first & ~regular & self._close, jnp.bool_(False)

        start = tree.scale(jnp.nan, rhs), self._quality.converged, jnp.bool_(True)
        return control.while_loop(lambda carry: carry[1], attempt, start)[0]

    def _invert_in(
        self, units: _Units, rhs: Tree, source_size: Array, active: Array
    ) -> tuple[Tree, Array]:
        hessian, d, eps = self._hessian, units.d, tree.epsilon(rhs)
        peak = tree.largest_entry(rhs)
        rhs = tree.scale(1 / peak, rhs)
        solution, regular = least_norm_solution(
            lambda u: times(d, hessian.product(times(d, u))),
            times(d, rhs),
            inner=hessian.inner,
            project=hessian.project,
            accuracy=jnp.fmax(units.accuracy, 16 * eps),
            # Along a symmetry the curvature is up to about stationarity/size.
            zero_eigenvalue=5 * units.accuracy,
            noise=16 * eps * safe_divide(source_size / peak, jnp.sqrt(hessian.inner(rhs, rhs))),
            # In rounded arithmetic, an ill-conditioned system takes many times its dimension.
            max_steps=min(100 + 100 * tree.size(rhs), 100_000),
            active=active,
        )
        return tree.scale(peak, times(d, solution)), regular


def _inaccuracy(manifold: Manifold, x: Tree, residual: Tree, d: Tree) -> Array:
    """The residual over the point's size in balanced units: overall, or in one curved factor."""
    slopes = times(d, scales.norms(manifold, x, residual))
    sizes, free = over(scales.sizes(manifold, x, residual), d), scales.free_entries(manifold, x, d)
    overall = scales.total(manifold, x, slopes) / scales.total(manifold, x, sizes)
    curved = jax.tree.map(lambda ratio, f: jnp.max(ratio * (1 - f)), over(slopes, sizes), free)
    return jnp.max(jnp.stack([overall, *jax.tree.leaves(curved)])) + tree.epsilon(x)


def tied(values: Tree, x: Tree) -> Tree:
    """The same values, each depending on all and on `x`.

    JAX cannot transpose a solve in which only a part of the right-hand side varies.
    """
    link, anchor = (sum(jnp.sum(0 * jnp.real(v)) for v in jax.tree.leaves(t)) for t in (values, x))
    return jax.tree.map(lambda leaf: leaf + link * (1 + anchor), values)
