"""How a solution moves: Hess[ẋ] = −(the change in the gradient), on the active set."""

import functools

import jax
import jax.numpy as jnp

from jaxmanifold.autodiff.closures import Hoisted
from jaxmanifold.autodiff.perturbation import Perturbation
from jaxmanifold.autodiff.system import NewtonSystem, Quality
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Tree
from jaxmanifold.manifolds import factored
from jaxmanifold.optimality.reduced_hessian import ProxPoint, ReducedHessian, SupportHessian


def carried(objective: Hoisted, x: Tree, change: Perturbation) -> Tree:
    """`x`, as a function of the manifold's own parameters if those change."""
    return objective.manifold.project(x) if change.moves_manifold else x


def smooth_velocity(objective: Hoisted, x: Tree, quality: Quality, change: Perturbation) -> Tree:
    manifold = objective.manifold

    def gradients(varied: Hoisted) -> tuple[Tree, Tree, Tree]:
        y = carried(varied, x, change)
        euclidean = varied.evaluate(y).gradient
        return y, euclidean, varied.manifold.riemannian_gradient(y, euclidean)

    drift, euclidean, riemannian = change.of(gradients)
    at = objective.evaluate(x)
    residual = manifold.riemannian_gradient(x, at.gradient)
    system = NewtonSystem(ReducedHessian(objective, at), manifold, x, residual, quality)
    step = system.solve(riemannian, euclidean, functools.partial(manifold._ambient_norm, x))
    moved = factored.velocity(manifold, x, step)
    return jax.tree.map(lambda a, b: a - b.astype(a.dtype), drift, moved)


def prox_velocity(
    objective: Hoisted, point: ProxPoint, quality: Quality, change: Perturbation
) -> ProxPoint:
    """ẋ = Jż, plus a shift from the term's own weights."""
    x, z, t = point.x, point.argument, point.step
    at = objective.evaluate(x)
    hessian = SupportHessian(objective, at, point, quality.converged)
    jacobian = hessian.motion
    gradient, shift = change.of(
        lambda varied: (varied.evaluate(x).gradient, varied.term.prox(z, t))
    )
    restoring = -hessian.restoring(objective.manifold._normal_part(x, shift))
    force = jacobian(gradient + hessian.response(restoring, jacobian(restoring) + shift))
    residual = jacobian(objective.manifold.to_tangent(x, at.gradient + point.subgradient))
    system = NewtonSystem(hessian, objective.manifold, x, residual, quality)
    dz = restoring - system.solve(hessian.project(force), force, tree.norm)
    return ProxPoint(jacobian(dz) + shift, dz, jnp.zeros_like(t), jnp.zeros_like(x))
