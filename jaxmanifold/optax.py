"""Optax optimisers on manifolds, for training with stochastic gradients."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax  # type: ignore[import-untyped]
from jax import Array, lax

from jaxmanifold import checks
from jaxmanifold.api.inputs import cast_parameters
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.tree import Operator, Tree
from jaxmanifold.manifolds.base import Manifold
from jaxmanifold.manifolds.constrained import Constrained
from jaxmanifold.manifolds.euclidean import Euclidean
from jaxmanifold.manifolds.product import Product, is_manifold
from jaxmanifold.optimality.polish import polish
from jaxmanifold.problem import _check_term, checked_dtype
from jaxmanifold.proximal.tangent import tangent_prox
from jaxmanifold.regularizers.base import Regularizer

__all__ = ["riemannian"]

# The field of each optax state that is a tangent. Second moments are not, and stay as they are.
# Nor may centred RMSProp's mean move: it is subtracted from one.
_MOMENTUM = {
    optax.TraceState: "trace",
    optax.EmaState: "ema",
    optax.ScaleByAdamState: "mu",
    optax.ScaleByAmsgradState: "mu",
    optax.ScaleByBeliefState: "mu",
    optax.ScaleByLionState: "mu",
    optax.ScaleByNovogradState: "mu",
}


class RiemannianState(NamedTuple):
    steps: Array
    inner_state: optax.OptState


def riemannian(
    optimizer: optax.GradientTransformation,
    manifolds: Any,
    *,
    regularizer: Any = None,
    prox_step: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Make `optimizer` keep parameters on their manifolds.

    `optimizer` gets Riemannian gradients, in coordinates that are orthonormal in the metric. Its
    update is projected onto the tangent space and retracted, and its momentum is transported.
    `optax.apply_updates` then lands on the manifold, so nothing may follow this in an
    `optax.chain`: put schedules, clipping and weight decay inside `optimizer`. A parameter that
    starts off its manifold is projected by the first update.

    SGD, with or without momentum, and the methods that rescale each entry (Adam, AdamW, AMSGrad,
    AdaBelief, RMSProp, AdaGrad) are sound. Those that evaluate the loss or remember parameters
    (L-BFGS, line searches, lookahead, schedule-free) are not. As everywhere in optax, pass the
    conjugate of `jax.grad` for complex parameters.

    Args:
        optimizer: Such as `optax.adam(1e-3)`.
        manifolds: A pytree prefix of the parameters, with None for free ones.
        regularizer: Nonsmooth terms such as `L1(0.1)`: a pytree prefix with None for parameters
            that have none. Each update then ends with a proximal step, which leaves exact zeros.
        prox_step: The length of that step, a number or a schedule. With SGD's learning rate,
            divided by 1 − momentum, the method minimises loss + regularizer. With an adaptive
            optimiser the term is decoupled from the loss, like AdamW's weight decay.

    Examples:
        >>> import optax
        >>> params = {"w": jnp.eye(60, 2), "b": jnp.zeros(())}
        >>> optimizer = jm.optax.riemannian(optax.adam(1e-2), {"w": jm.Stiefel(60, 2), "b": None})
        >>> state = optimizer.init(params)
        >>> gradient = jax.grad(lambda p: jnp.sum(p["w"] + p["b"]))(params)
        >>> updates, state = optimizer.update(gradient, state, params)
        >>> w = optax.apply_updates(params, updates)["w"]
        >>> print(jnp.allclose(w.T @ w, jnp.eye(2), atol=1e-5))
        True
    """
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"The first argument must be an optimiser such as optax.adam(1e-3), got {optimizer!r}."
        )
    if (regularizer is None) != (prox_step is None):
        raise ValueError(
            "regularizer and prox_step go together. For SGD, prox_step is the learning rate."
        )
    if prox_step is not None and not callable(prox_step):
        checks.Range(above=0).check("prox_step", prox_step)
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Tree) -> RiemannianState:
        slots = _slots("params", manifolds, regularizer, params)
        coordinates = jax.tree.map(_Slot.initial, slots, params)
        return RiemannianState(jnp.zeros((), jnp.int32), inner.init(coordinates))

    def update(
        updates: Tree, state: RiemannianState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, RiemannianState]:
        if params is None:
            raise ValueError("riemannian needs the parameters: call update(grads, state, params).")
        slots = _slots("params", manifolds, regularizer, params)
        entered = jax.tree.map(_Slot.enter, slots, params, updates)
        points, positions, gradients = _unzip(slots, entered, 3)
        directions, inner_state = inner.update(
            gradients, state.inner_state, positions, **extra_args
        )
        step = prox_step(state.steps) if callable(prox_step) else prox_step
        left = jax.tree.map(
            lambda slot, *parts: slot.leave(*parts, step), slots, params, points, directions
        )
        ends, changes = _unzip(slots, left, 2)
        inner_state = _map_momentum(
            lambda momentum: jax.tree.map(_Slot.carry, slots, points, ends, momentum), inner_state
        )
        return changes, RiemannianState(optax.safe_increment(state.steps), inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


@dataclasses.dataclass(frozen=True)
class _Slot:
    """One point among the parameters, or one free array. To JAX it is a leaf."""

    name: str
    manifold: Manifold | None
    term: Regularizer | None

    def initial(self, x: Tree) -> Tree:
        """`x` as the optimiser sees it."""
        if self.manifold is None:
            return x
        position = _enter(self.manifold, x, tree.zeros_like(x))[1]
        usable = tree.all_finite(position)
        if not checks.is_traced(usable) and not usable:
            raise ValueError(
                f"{self.name} cannot be projected onto {self.manifold}. Initialise it with "
                f"manifold.random_point(key)."
            )
        return position

    def enter(self, x: Tree, gradient: Tree) -> tuple[Tree, Tree, Tree]:
        """The point to step from, then that point and the gradient as the optimiser sees them."""
        return (x, x, gradient) if self.manifold is None else _enter(self.manifold, x, gradient)

    def leave(self, x: Tree, point: Tree, direction: Tree, step: Any) -> tuple[Tree, Tree]:
        """The end of the step from `point`, and the update that takes `x` there."""
        if self.manifold is None and self.term is None:
            return x, direction
        manifold = self.manifold or Euclidean(*jnp.shape(x))
        end = _move(manifold, self.term, point, direction, step)
        return end, tree.subtract(end, x)

    def carry(self, start: Tree, end: Tree, momentum: Tree) -> Tree:
        # Under `optax.masked` and `optax.partition` a state holds nothing for some parameters.
        if self.manifold is None or not jax.tree.leaves(momentum):
            return momentum
        return _transport(self.manifold, start, end, momentum)


# These are jitted so that an update outside `jax.jit` does not compile its loops at every call.
@jax.jit
def _enter(manifold: Manifold, x: Tree, gradient: Tree) -> tuple[Tree, Tree, Tree]:
    # The gradient at a point far off the manifold says nothing about its projection.
    x, gradient = lax.cond(
        manifold.feasibility(x) <= tree.epsilon(x) ** 0.5,
        lambda: (x, gradient),
        lambda: (manifold.project(x), tree.zeros_like(gradient)),
    )
    tangent = manifold.riemannian_gradient(x, gradient)
    return x, manifold._to_coordinates(x, x), manifold._to_coordinates(x, tangent)


@jax.jit
def _move(manifold: Manifold, term: Any, x: Tree, direction: Tree, step: Any) -> Tree:
    v = manifold._from_coordinates(x, _in_dtypes(direction, manifold._to_coordinates(x, x)))
    if term is None:
        return manifold.retract(x, v)
    assert isinstance(manifold, Constrained)
    term, step = cast_parameters((term, step), x.dtype)
    step = term._capped(step)
    prox = tangent_prox(manifold, term, x, -v / step, step, tolerance=lambda length: 1e-3 * length)
    sparse, _ = polish(manifold, term, prox.point, prox.subgradient(x, step), step, True)
    # A long step may leave no feasible point with those zeros, and a schedule may reach 0.
    dense = manifold.retract(x, jnp.where(step > 0, manifold.to_tangent(x, prox.point - x), v))
    feasible = manifold.feasibility(sparse) <= 4 * manifold._rounding(x)
    return jnp.where((step > 0) & feasible, sparse, dense)


@jax.jit
def _transport(manifold: Manifold, x: Tree, y: Tree, momentum: Tree) -> Tree:
    v = manifold._from_coordinates(x, _in_dtypes(momentum, manifold._to_coordinates(x, x)))
    return _in_dtypes(manifold._to_coordinates(y, manifold.transport(x, y, v)), momentum)


def _in_dtypes(values: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda value, model: value.astype(model.dtype), values, like)


def _unzip(slots: Tree, tuples: Tree, count: int) -> list[Tree]:
    structure: Any = jax.tree.structure(slots)
    rows = structure.flatten_up_to(tuples)
    return [structure.unflatten(row[i] for row in rows) for i in range(count)]


def _map_momentum(function: Operator, state: optax.OptState) -> optax.OptState:
    def visit(node: Any) -> Any:
        field = _MOMENTUM.get(type(node))
        return node._replace(**{field: function(getattr(node, field))}) if field else node

    return jax.tree.map(visit, state, is_leaf=lambda node: type(node) in _MOMENTUM)


def _slots(name: str, manifold: Any, term: Any, params: Tree) -> Tree:
    """`params` with a `_Slot` in place of each point and each free array."""
    while isinstance(manifold, Product):
        manifold = manifold.manifolds
    is_array = jax.tree_util.all_leaves([params])
    if is_array or (is_manifold(manifold) and _has_structure(params, _template(manifold))):
        return _checked_slot(name, manifold, term, params)
    structure: Any
    children, structure = jax.tree.flatten_with_path(params, lambda node: node is not params)

    def spread(what: str, prefix: Any) -> list[Any]:
        if prefix is None or isinstance(prefix, Manifold | Regularizer):
            return [prefix] * len(children)
        try:
            return structure.flatten_up_to(prefix)
        except ValueError:
            raise ValueError(
                f"{what} must be a pytree prefix of the parameters, with None where there is "
                f"none. For {name}, which is {structure}, it has {prefix!r}."
            ) from None

    branches = zip(
        children, spread("manifolds", manifold), spread("regularizer", term), strict=True
    )
    return structure.unflatten(
        _slots(name + jax.tree_util.keystr(path), factor, own_term, child)
        for (path, child), factor, own_term in branches
    )


def _checked_slot(name: str, manifold: Any, term: Any, x: Tree) -> _Slot:
    if manifold is not None:
        if not is_manifold(manifold):
            raise TypeError(
                f"manifolds must have a manifold such as Stiefel(n, p), or None, for {name}; "
                f"got {manifold!r}."
            )
        found, expected = (jax.tree.map(jnp.shape, point) for point in (x, _template(manifold)))
        if found != expected:
            raise ValueError(
                f"{name} has shape {found}, but points of {manifold} have shape {expected}."
            )
    if term is not None:
        _check_term(manifold or Euclidean(*jnp.shape(x)), term)
    for leaf in jax.tree.leaves(x) if manifold or term else ():
        checked_dtype(f"The dtype of {name}", jnp.result_type(leaf))
    return _Slot(name, manifold, term)


def _has_structure(x: Tree, model: Tree) -> bool:
    structure: Any = jax.tree.structure(x)
    return structure == jax.tree.structure(model)


def _template(manifold: Manifold) -> Tree:
    return jax.eval_shape(_any_point, manifold)


def _any_point(manifold: Manifold) -> Tree:
    return manifold.random_point(jax.random.key(0))
