"""The capability of manifolds whose points are factors of the matrix that they stand for.

Their costs, tangents and points have three different forms. These functions convert between them
for any manifold, and change nothing on the others.
"""

import abc

from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds.base import Manifold


class Factored(Manifold):
    @abc.abstractmethod
    def _lift(self, x: Tree) -> Tree: ...

    @abc.abstractmethod
    def _lift_tangent(self, x: Tree, v: Tree) -> Tree: ...

    @abc.abstractmethod
    def _velocity(self, x: Tree, v: Tree) -> Tree: ...


def _converted(manifold: Manifold, method: str, *trees: Tree) -> Tree:
    if manifold._embedded:
        return trees[-1]
    return manifold._per_factor(
        lambda own, *parts: getattr(own, method)(*parts) if own._offers(Factored) else parts[-1],
        *trees,
    )


def lift(manifold: Manifold, x: Tree) -> Tree:
    """The form of `x` in which a cost is evaluated and differentiated."""
    return _converted(manifold, "_lift", x)


def lift_tangent(manifold: Manifold, x: Tree, v: Tree) -> Tree:
    """The change in `lift(x)` along the tangent `v`."""
    return _converted(manifold, "_lift_tangent", x, v)


def velocity(manifold: Manifold, x: Tree, v: Tree) -> Tree:
    """The change in the arrays of `x` along the tangent `v`."""
    return _converted(manifold, "_velocity", x, v)


def sharp(manifold: Manifold, x: Tree, covector: Tree) -> Tree:
    """The tangent w with `inner(x, w, v)` = Re⟨covector, v⟩ for every tangent v."""

    def of_factor(own: Manifold, x: Tree, covector: Tree) -> Tree:
        return (own.to_tangent if own._offers(Factored) else own.riemannian_gradient)(x, covector)

    return manifold._per_factor(of_factor, x, covector)
