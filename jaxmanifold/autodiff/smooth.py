"""How a smooth solution moves: Hess f[ẋ] = −(the change in the Riemannian gradient)."""

import functools

import jax

from jaxmanifold.autodiff.change import Change
from jaxmanifold.autodiff.system import NewtonSystem, Quality
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.problem import Problem, evaluate, riemannian_hessian


def carried(problem: Problem, x: Tree, change: Change) -> Tree:
    """`x`, as a function of the manifold's own parameters if those change."""
    return problem.manifold.project(x) if change.moves_manifold else x


def velocity(problem: Problem, x: Tree, quality: Quality, change: Change) -> Tree:
    manifold = problem.manifold

    def gradients(varied: Problem) -> tuple[Tree, Tree, Tree]:
        y = carried(varied, x, change)
        euclidean = evaluate(varied, y).gradient
        return y, euclidean, varied.manifold.riemannian_gradient(y, euclidean)

    drift, euclidean, riemannian = change.of(gradients)
    system = NewtonSystem(
        hessian=riemannian_hessian(problem, evaluate(problem, x)),
        project=functools.partial(manifold.to_tangent, x),
        inner=functools.partial(manifold.inner, x),
        sharp=functools.partial(manifold._sharp, x),
        quality=quality,
    )
    step = system.solve(riemannian, euclidean, functools.partial(manifold._ambient_norm, x))
    return jax.tree.map(lambda a, b: a - b.astype(a.dtype), drift, manifold._velocity(x, step))
