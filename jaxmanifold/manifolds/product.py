"""Several manifolds at once."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmanifold import checks
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import safe_sqrt
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.stacking import like_groups, unstacked
from jaxmanifold.pytree import static


def is_manifold(node: Any) -> bool:
    return isinstance(node, Manifold)


class Factorwise(Manifold):
    """A manifold whose every operation acts on each factor alone."""

    @abc.abstractmethod
    def _map(self, function: Callable[..., Tree], *trees: Tree) -> Tree:
        """`function(factor, *parts)` for each factor and its part of each tree."""

    def _per_factor(self, function: Callable[..., Tree], *trees: Tree) -> Tree:
        return self._map(lambda factor, *parts: factor._per_factor(function, *parts), *trees)

    def _each(self, method: str, *trees: Tree) -> Tree:
        return self._map(lambda factor, *parts: getattr(factor, method)(*parts), *trees)

    def _figures(self, method: str, x: Tree, *trees: Tree) -> Array:
        """The scalars that `method` returns, in one vector."""
        figures = jax.tree.leaves(self._each(method, x, *trees))
        return jnp.concatenate([jnp.asarray(f, tree.real_dtype(x)).ravel() for f in figures])

    def _combined(self, method: str, *trees: Tree) -> Array:
        """The 2-norm of the factors' figures."""
        figures = self._figures(method, *trees)
        # Scaling first keeps the squares from overflowing or vanishing.
        peak = jax.lax.stop_gradient(jnp.max(figures))
        peak = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)
        return peak * safe_sqrt(jnp.sum((figures / peak) ** 2))

    def project(self, y: Tree) -> Tree:
        return self._each("project", y)

    def to_tangent(self, x: Tree, v: Tree) -> Tree:
        return self._each("to_tangent", x, v)

    def retract(self, x: Tree, v: Tree) -> Tree:
        return self._each("retract", x, v)

    def transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        return self._each("transport", x, y, v)

    def riemannian_gradient(self, x: Tree, gradient: Tree) -> Tree:
        return self._each("riemannian_gradient", x, gradient)

    def riemannian_hessian(self, x: Tree, gradient: Tree, hessian_v: Tree, v: Tree) -> Tree:
        return self._each("riemannian_hessian", x, gradient, hessian_v, v)

    def exp(self, x: Tree, v: Tree) -> Tree:
        return self._each("exp", x, v)

    def log(self, x: Tree, y: Tree) -> Tree:
        return self._each("log", x, y)

    def inner(self, x: Tree, u: Tree, v: Tree) -> Array:
        return jnp.sum(self._figures("inner", x, u, v))

    def distance(self, x: Tree, y: Tree) -> Array:
        return self._combined("distance", x, y)

    def feasibility(self, x: Tree) -> Array:
        return self._combined("feasibility", x)

    def _extent(self, x: Tree) -> Array:
        return self._combined("_extent", x)

    def _rounding(self, x: Tree) -> Array:
        return self._combined("_rounding", x)

    def _ambient_norm(self, x: Tree, gradient: Tree) -> Array:
        return self._combined("_ambient_norm", x, gradient)

    def _to_coordinates(self, x: Tree, v: Tree) -> Tree:
        return self._each("_to_coordinates", x, v)

    def _from_coordinates(self, x: Tree, coordinates: Tree) -> Tree:
        return self._each("_from_coordinates", x, coordinates)

    def _hessian_coordinates(
        self, x: Tree, gradient: Tree, hessian_v: Tree, v: Tree, coordinates: Tree
    ) -> Tree:
        return self._each("_hessian_coordinates", x, gradient, hessian_v, v, coordinates)

    def _inner_transported(self, x: Tree, y: Tree, at_y: Tree, at_x: Tree) -> Array:
        return jnp.sum(self._figures("_inner_transported", x, y, at_y, at_x))


class Product(Factorwise):
    """One point on each of several manifolds, with the sum of their metrics.

    Points and tangents have the structure of `manifolds`: those of
    `Product({"q": Stiefel(5, 2), "t": Euclidean(5)})` are dictionaries with the keys "q" and "t".
    Some factors may be real and others complex. A solve stacks like factors, so many of them
    compile almost as fast as a `Power`.

    Args:
        manifolds: A tuple, list, dictionary or any other pytree of manifolds.

    Examples:
        >>> poses = jm.Product({"turn": jm.SpecialOrthogonal(3), "shift": jm.Euclidean(3)})
        >>> jax.tree.map(jnp.shape, poses.random_point(jax.random.key(0)))
        {'shift': (3,), 'turn': (3, 3)}
    """

    manifolds: Any

    def __post_init__(self) -> None:
        # None is an empty pytree, and would silently drop a factor.
        factors = jax.tree.leaves_with_path(self.manifolds, lambda m: m is None or is_manifold(m))
        for path, factor in factors:
            if not is_manifold(factor):
                raise TypeError(
                    f"Product's manifolds{jax.tree_util.keystr(path)} must be a manifold such as "
                    f"Sphere(3), or Euclidean(3) for a free variable; got {factor!r}."
                )
        if not factors:
            raise ValueError("Product needs at least one manifold.")

    def __repr__(self) -> str:
        return f"Product({self.manifolds!r})"

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        structure: Any
        factors, structure = jax.tree.flatten(self.manifolds, is_manifold)
        keys = jax.random.split(key, len(factors))

        def drawn(group: tuple[int, ...]) -> Tree:
            draw = functools.partial(factors[group[0]].random_point, dtype=dtype)
            return jax.vmap(draw)(keys[np.array(group)]) if group[1:] else draw(keys[group[0]])

        groups = like_groups(factors)
        return unstacked(structure, groups, map(drawn, groups))

    @property
    def _embedded(self) -> bool:
        return all(factor._embedded for factor in jax.tree.leaves(self.manifolds, is_manifold))

    def _map(self, function: Callable[..., Tree], *trees: Tree) -> Tree:
        return jax.tree.map(function, self.manifolds, *trees, is_leaf=is_manifold)

    @property
    def _compiles(self) -> bool:
        factors = jax.tree.leaves(self.manifolds, is_manifold)
        return super()._compiles and all(factor._compiles for factor in factors)

    def _as_point(self, name: str, x: Any) -> Tree:
        return self._map_named(lambda factor, *part: factor._as_point(*part), name, x)

    def _checked(self, name: str, value: Any, stack: tuple[int, ...], is_point: bool) -> Tree:
        return self._map_named(
            lambda factor, *part: factor._checked(*part, stack, is_point), name, value
        )

    def _map_named(self, function: Callable[[Manifold, str, Any], Tree], name: str, x: Any) -> Tree:
        """`_map` over what a caller passed, with a name for each part."""
        structure: Any
        factors, structure = jax.tree.flatten_with_path(self.manifolds, is_manifold)
        try:
            parts = structure.flatten_up_to(x)
        except ValueError:
            raise ValueError(
                f"{name} must hold one point for each factor, in the same containers as "
                f"{self.manifolds!r}; got {jax.tree.structure(x)}."
            ) from None
        return structure.unflatten(
            function(factor, name + jax.tree_util.keystr(path), part)
            for (path, factor), part in zip(factors, parts, strict=True)
        )


class Power(Factorwise):
    """k points on one manifold, stacked along a new leading axis.

    Points of `Power(SpecialOrthogonal(3), 100)` have shape (100, 3, 3). It compiles in a time that
    does not grow with k.
    """

    manifold: Manifold
    k: int = static()

    def __post_init__(self) -> None:
        if not is_manifold(self.manifold):
            raise TypeError(
                f"Power's first argument must be a manifold such as Sphere(3), "
                f"got {self.manifold!r}."
            )
        self._set(k=checks.size("Power's k", self.k))

    def __repr__(self) -> str:
        return f"Power({self.manifold!r}, {self.k})"

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        keys = jax.random.split(key, self.k)
        return self._map(lambda factor, key: factor.random_point(key, dtype), keys)

    @property
    def _embedded(self) -> bool:
        return self.manifold._embedded

    def _map(self, function: Callable[..., Tree], *trees: Tree) -> Tree:
        return jax.vmap(lambda *parts: function(self.manifold, *parts))(*trees)

    @property
    def _compiles(self) -> bool:
        return super()._compiles and self.manifold._compiles

    def _checked(self, name: str, value: Any, stack: tuple[int, ...], is_point: bool) -> Tree:
        return self.manifold._checked(name, value, (*stack, self.k), is_point)

    def _as_point(self, name: str, x: Any) -> Tree:
        if isinstance(self.manifold, Product):
            powers = self.manifold._map(lambda factor: Power(factor, self.k))
            return Product(powers)._as_point(name, x)
        x = jax.tree.map(
            lambda leaf: checks.as_array(name, leaf), x, is_leaf=lambda node: type(node) is list
        )
        if shapes := [leaf.shape for leaf in jax.tree.leaves(x) if leaf.shape[:1] != (self.k,)]:
            raise ValueError(
                f"{name} has shape {shapes[0]}, but points of {self} are stacked along a leading "
                f"axis of length {self.k}."
            )
        return self._map(lambda factor, part: factor._as_point(f"each {name}[i]", part), x)
