"""Vector arithmetic on pytrees. Complex spaces count as real ones of twice the dimension."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmanifold.backend.promotion import standard_promotion

Tree: TypeAlias = Any
Operator: TypeAlias = Callable[[Tree], Tree]

_UNROLLED = 12  # the most terms of a sum that the compiler for CPUs writes out


@standard_promotion
def real_dtype(tree: Tree) -> Any:
    return jnp.finfo(jnp.result_type(*jax.tree.leaves(tree))).dtype


def epsilon(tree: Tree) -> float:
    return float(jnp.finfo(real_dtype(tree)).eps)


def tiny(tree: Tree) -> float:
    return float(jnp.finfo(real_dtype(tree)).tiny)


def size(tree: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


@standard_promotion
def scale(factor: ArrayLike, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


@standard_promotion
def add(u: Tree, v: Tree) -> Tree:
    return jax.tree.map(operator.add, u, v)


@standard_promotion
def subtract(u: Tree, v: Tree) -> Tree:
    return jax.tree.map(operator.sub, u, v)


@standard_promotion
def add_scaled(u: Tree, factor: ArrayLike, v: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a + factor * b, u, v)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


@standard_promotion
def where(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@standard_promotion
def total(terms: Tree) -> Array:
    return functools.reduce(operator.add, jax.tree.leaves(terms))


def _real_dot(a: Array, b: Array) -> Array:
    # On CPU a sum is one kernel if it is long, or if no axis exceeds 32. Between, a dot is faster.
    # `vdot` would flatten, which gathers a sharded array.
    if jnp.size(a) < 4096 and max(jnp.shape(a), default=0) > 32:
        return jnp.real(jnp.tensordot(jnp.conj(a), b, jnp.ndim(a), precision="highest"))
    return jnp.sum(jnp.real(jnp.conj(a) * b))


@standard_promotion
def inner(u: Tree, v: Tree) -> Array:
    return total(jax.tree.map(_real_dot, u, v))


@standard_promotion
def inners(*pairs: tuple[Tree, Tree]) -> Array:
    """Several inner products, in one pass over their operands.

    On CPU a sum of several outputs also takes in the arithmetic that forms them, which a plain sum
    or a dot first writes out. It is vectorised only across the axes that it leaves, and only if
    the sum is short, so many rows are summed in groups.
    """

    def leaf_sums(*leaves: Array) -> Array:
        terms = [jnp.real(jnp.conj(a) * b) for a, b in zip(leaves[::2], leaves[1::2], strict=True)]
        if len(shape := terms[0].shape) > 1:
            axis, zeros = shape.index(min(shape)), [np.zeros((), term.dtype) for term in terms]
            if axis == 0 and shape[0] > _UNROLLED and jax.typeof(terms[0]).sharding.mesh.empty:
                group = max(k for k in range(1, _UNROLLED + 1) if shape[0] % k == 0)
                axis, terms = 1, [term.reshape(-1, group, *shape[1:]) for term in terms]
            terms = jax.lax.reduce(terms, zeros, add, [axis])
        return jnp.sum(stacked := jnp.stack(terms), tuple(range(1, stacked.ndim)))

    return total(jax.tree.map(leaf_sums, *(operand for pair in pairs for operand in pair)))


def norm(tree: Tree) -> Array:
    return jnp.sqrt(inner(tree, tree))


@standard_promotion
def largest_entry(tree: Tree) -> Array:
    """The largest magnitude, kept away from zero so that it can divide."""
    peaks = [jnp.max(jnp.abs(leaf), initial=tiny(tree)) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, peaks)


def careful_norm(tree: Tree, plain: Callable[[Tree], Array] = norm) -> Array:
    """The `plain` norm of entries whose squares may vanish or overflow."""
    peak = largest_entry(tree)
    # For constant zeros, XLA would square 1/peak first, and multiply them by infinity.
    peak = jnp.where(peak > tiny(tree), jnp.minimum(peak, 1 / tiny(tree)), 1)
    return peak * plain(scale(1 / peak, tree))


def any_true(flags: Tree) -> Array:
    return functools.reduce(operator.or_, map(jnp.any, jax.tree.leaves(flags)))


def all_finite(tree: Tree) -> Array:
    flags = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(operator.and_, flags)


def scatter_like(tree: Tree, draw: ArrayLike = 0) -> Tree:
    """Fixed entries in (-1, 1) with no pattern that a problem would share; new for each `draw`.

    An integer hash of the position, which compiles and runs far faster than `jax.random`.
    """

    def uniform(shape: tuple[int, ...], stream: int) -> Array:
        bits = jnp.zeros(shape, jnp.uint32)
        for axis, size in enumerate(shape):
            bits = bits * size + jax.lax.broadcasted_iota(jnp.uint32, shape, axis)
        bits += jnp.uint32(0x9E3779B9 * (stream + 1) % 2**32)
        bits += jnp.asarray(draw).astype(jnp.uint32) * jnp.uint32(0x632BE5AB)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        return (bits >> 8).astype(real_dtype(tree)) * 2.0**-23 - 1

    def scatter(index: int, leaf: Array) -> Array:
        real = uniform(leaf.shape, 2 * index)
        if jnp.iscomplexobj(leaf):
            return jax.lax.complex(real, uniform(leaf.shape, 2 * index + 1))
        return real

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [scatter(*item) for item in enumerate(leaves)])
