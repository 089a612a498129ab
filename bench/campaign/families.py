"""Problems whose minimisers, and the derivatives of those, are known in closed form.

None has a local minimum but the planted one, up to symmetry. Everything here is NumPy in float64.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmanifold as jm
from bench.campaign import fits, planted
from bench.campaign.case import (
    Case,
    Rng,
    away_from_zero,
    bowl,
    definite,
    orthogonal,
    skew,
    spectrum,
    units,
)


def quadratic(n: int, sparse: bool, rng: Rng, condition: float) -> Case:
    """With a term, the slope at the centre is minus a subgradient there."""
    a, unit, centre = definite(rng, n, condition), units(rng, n), away_from_zero(rng, n)
    on, weight = rng.random(n) < (0.6 if sparse else 1), 10 ** rng.uniform(-3, -1) * sparse
    on[0] = True
    centre *= on
    slope = -weight * np.where(on, np.sign(centre), rng.uniform(-0.9, 0.9, n))
    shift, push, motion = rng.standard_normal(n) * on, rng.standard_normal(n), np.zeros(n)
    push *= rng.choice([0, 1 / condition])
    motion[on] = shift[on] - np.linalg.solve(a[np.ix_(on, on)], push[on])
    return Case(
        jm.Euclidean(n),
        bowl,
        (a, centre, slope, unit),
        centre * unit,
        condition,
        view=lambda x: [x / unit],
        weight=weight / unit if sparse else None,
        unit=unit,
        change=(0 * a, shift, push, 0 * unit),
        motion=[motion],
        distance=lambda x: np.linalg.norm(x - centre * unit),
    )


def boxed(rng: Rng, condition: float) -> Case:
    """The entries that `L1` would hold at 0 lie on a bound instead, in boxes of any width."""
    case = quadratic(12, True, rng, condition)
    a, centre, slope, unit = case.data
    held, widths = centre == 0, 10 ** rng.uniform(-1, 2, (2, 12))
    centre, slope = centre + held * away_from_zero(rng, 12), held * slope
    low, high = centre - widths[0] * (slope <= 0), centre + widths[1] * (slope >= 0)
    return dataclasses.replace(
        case,
        data=(a, centre, slope, unit),
        solution=centre * unit,
        weight=None,
        bounds=(low * unit, high * unit),
        distance=lambda x: np.linalg.norm(x - centre * unit),
    )


def turned_bowl(x: Any, turn: Any, *flat: Any) -> Any:
    return bowl(turn @ x, *flat)


def gauged(rng: Rng, condition: float) -> Case:
    """The cost sees 30 combinations of 60 unknowns, as an underdetermined fit does."""
    case, turn = quadratic(30, False, rng, condition), orthogonal(rng, 60)[:30]
    (a, centre, slope, _), unit = case.data, case.unit[0]

    def distance(x: Any) -> float:
        return np.linalg.norm(turn @ x - centre * unit)

    return dataclasses.replace(
        case,
        manifold=jm.Euclidean(60),
        cost=turned_bowl,
        data=(turn, a, centre, slope, unit),
        solution=turn.T @ centre * unit,
        view=lambda x: [turn @ x / unit],
        unit=unit,
        change=(0 * turn, *case.change[:3], 0 * unit),
        distance=distance,
        # A start that is too large stays so along the gauge, and so does the nearest minimiser.
        is_minimiser=lambda x: distance(x) < 0.01 * np.linalg.norm(x),
    )


def sparse_image(rng: Rng, condition: float) -> Case:
    """A sparse quadratic in the coordinates turn·x."""
    flat, turn, unit = quadratic(8, True, rng, condition), orthogonal(rng, 8), units(rng, 1)[0]
    turn, solution = flat.unit[:, None] * turn / unit, unit * turn.T @ flat.view(flat.solution)[0]
    return dataclasses.replace(
        flat,
        cost=turned_bowl,
        image=turned,
        data=(turn, *flat.data),
        solution=solution,
        view=lambda x: flat.view(turn @ x),
        unit=unit,
        change=(0 * turn, *flat.change),
        distance=lambda x: np.linalg.norm(x - solution),
    )


def turned(x: Any, turn: Any, *_: Any) -> Any:
    return turn @ x


def trace(x: Any, a: Any) -> Any:
    return jnp.vdot(x, a @ x)


def projector(x: Any) -> Any:
    x = x.reshape(len(x), -1)
    return x @ x.T


def eigenspace(manifold: Any, rng: Rng, condition: float) -> Case:
    """The lowest p eigenvectors, with a gap of 1/condition above them."""
    n, p = (*manifold.shape, 1)[:2]
    q, turn = orthogonal(rng, n), skew(rng, n)
    levels = np.append(
        np.linspace(0, -0.3 * rng.random(), p)[::-1] * (p > 1), spectrum(rng, n - p, condition)
    )
    a, root = q * (levels + rng.choice([0, 1])) @ q.T, np.eye(n)
    if isinstance(manifold, jm.GeneralizedStiefel):
        root = np.linalg.cholesky(definite(rng, n, 3.0)).T
        manifold = jm.GeneralizedStiefel(n, p, root.T @ root)
    best, wrong = q[:, :p], q[:, [*range(p - 1), rng.integers(p, n)]]
    solution, saddle = (np.linalg.solve(root, x).reshape(manifold.shape) for x in (best, wrong))
    return Case(
        manifold,
        trace,
        (root.T @ a @ root,),
        solution,
        2 * condition,
        view=lambda x: [projector(root @ x)],
        saddle=saddle,
        change=(root.T @ (turn @ a - a @ turn) @ root,),
        motion=[turn @ projector(best) - projector(best) @ turn],
        distance=lambda x: np.linalg.norm(projector(root @ x) - projector(best)) / 2**0.5,
    )


def turned_trace(x: Any, _: Any, a: Any) -> Any:
    return trace(x, a)


def constrained_eigenspace(kind: Any, columns: tuple[int, ...], rng: Rng, condition: float) -> Case:
    """Two equalities, in units of their own, keep the point from the lowest eigenvectors."""
    inner, q = eigenspace(kind(6, *columns), rng, condition), orthogonal(rng, 8)
    normals, basis = q[:, :2], q[:, 2:]
    coupling = 0.3 * normals @ rng.standard_normal((2, 6)) @ basis.T
    a = basis @ inner.data[0] @ basis.T + coupling + coupling.T - normals @ normals.T
    return Case(
        kind(8, *columns),
        turned_trace,
        (units(rng, 2)[:, None] * normals.T, a),
        basis @ inner.solution,
        2 * inner.condition,
        view=lambda x: [projector(x)],
        saddle=basis @ inner.saddle,
        change=(0 * normals.T, basis @ inner.change[0] @ basis.T),
        motion=[basis @ inner.motion[0] @ basis.T],
        distance=lambda x: (
            np.linalg.norm(projector(x) - projector(basis @ inner.solution)) / 2**0.5
        ),
        equalities=turned,
    )


def column_traces(x: Any, a: Any) -> Any:
    return jnp.einsum("ik,kij,jk->", x, a, x)


def row_traces(x: Any, a: Any) -> Any:
    return column_traces(x.T, a)


def several_spheres(stacked: bool, rng: Rng, condition: float) -> Case:
    """Three eigenvectors, whose costs differ in weight by up to a million."""
    parts = [eigenspace(jm.Sphere(5), rng, condition) for _ in range(3)]
    weights = 10 ** rng.uniform(-3, 3, (3, 1, 1))

    def join(columns: list[Any]) -> np.ndarray:
        return np.stack(columns, axis=0 if stacked else 1)

    def split(x: Any) -> Any:
        return x if stacked else x.T

    return Case(
        jm.Power(jm.Sphere(5), 3) if stacked else jm.Oblique(5, 3),
        row_traces if stacked else column_traces,
        (weights * [part.data[0] for part in parts],),
        join([part.solution for part in parts]),
        2 * condition,
        view=lambda x: list(map(projector, split(x))),
        saddle=join([parts[0].saddle, parts[1].solution, parts[2].solution]),
        change=(weights * [part.change[0] for part in parts],),
        motion=[part.motion[0] for part in parts],
        distance=lambda x: np.linalg.norm(
            [p.distance(y) for p, y in zip(parts, split(x), strict=True)]
        ),
    )


def sphere_and_bowl(x: Any, a: Any, *flat: Any) -> Any:
    return trace(x[0], a) + bowl(x[1], *flat)


def mixed(rng: Rng, condition: float) -> Case:
    round_, flat = eigenspace(jm.Sphere(5), rng, condition), quadratic(3, False, rng, condition)
    weight = 10 ** rng.uniform(-4, 4)
    return Case(
        jm.Product((round_.manifold, flat.manifold)),
        sphere_and_bowl,
        (weight * round_.data[0], *flat.data),
        (round_.solution, flat.solution),
        2 * condition,
        view=lambda x: round_.view(x[0]) + flat.view(x[1]),
        saddle=(round_.saddle, flat.solution),
        unit=(1.0, flat.unit),
        change=(weight * round_.change[0], *flat.change),
        motion=round_.motion + flat.motion,
        distance=lambda x: np.hypot(round_.distance(x[0]), flat.distance(x[1])),
    )


def linear(x: Any, b: Any) -> Any:
    return -jnp.vdot(b, x)


def rotation(rng: Rng, condition: float) -> Case:
    """The Hessian's eigenvalues are the means of pairs of singular values."""
    u, v, turn = orthogonal(rng, 4), orthogonal(rng, 4), skew(rng, 4)
    b = u * [1, max(0.5, 1.4 / condition), 1.2 / condition, 0.8 / condition] @ v.T
    return Case(
        jm.SpecialOrthogonal(4),
        linear,
        (b,),
        u @ v.T,
        condition,
        saddle=u * [1, -1, 1, -1] @ v.T,
        change=(turn @ b,),
        motion=[turn @ u @ v.T],
        distance=lambda x: np.linalg.norm(x - u @ v.T),
    )


def sparse_frame(manifold: Any, rng: Rng, condition: float) -> Case:
    """A linear cost whose shrunk columns have disjoint supports, and lengths from 1/condition."""
    n, p = (*manifold.shape, 1)[:2]
    on = (np.arange(n)[:, None] % (p + 1) == np.arange(p)).astype(float)
    x = on * away_from_zero(rng, n * p).reshape(n, p)
    x /= np.linalg.norm(x, axis=0)
    lengths = np.geomspace(1 / condition, 1, p)
    b = x * lengths + 0.3 * np.where(on, np.sign(x), rng.uniform(-0.9, 0.9, (n, p)))
    push = on * rng.standard_normal((n, p)) * lengths
    motion = (push - x * np.sum(x * push, axis=0)) / lengths
    x, b, push, motion = (array.reshape(manifold.shape) for array in (x, b, push, motion))
    return Case(
        manifold,
        linear,
        (b,),
        x,
        2 * condition,
        weight=0.3,
        change=(push,),
        motion=[motion],
        distance=lambda y: np.linalg.norm(y - x),
    )


def likelihood(x: Any, c: Any) -> Any:
    return jnp.vdot(c, x) - jnp.linalg.slogdet(x)[1]


def precision(metric: str, rng: Rng, condition: float) -> Case:
    unit = units(rng, 1)[0]
    c, change = definite(rng, 3, condition) / unit, definite(rng, 3, 2.0)
    root = np.linalg.cholesky(c)
    return Case(
        jm.SPD(3, metric=metric),
        likelihood,
        (c,),
        np.linalg.inv(c),
        condition,
        view=lambda x: [root.T @ x @ root],
        unit=unit,
        change=(root @ change @ root.T,),
        motion=[-change],
        distance=lambda x: planted.SPD_DISTANCES[metric](x, np.linalg.inv(c)),
    )


def misfit(x: Any, a: Any) -> Any:
    return jnp.sum((x.dense() - a) ** 2)


def low_rank(rng: Rng, condition: float) -> Case:
    """The flattest curvature is 1 − σ₃/σ₂."""
    u, v, turn, unit = orthogonal(rng, 6)[:, :4], orthogonal(rng, 4), skew(rng, 6), units(rng, 1)[0]
    s = unit * np.array([2, 1, 1 - 1 / condition, 0.5 * (1 - 1 / condition)])
    best = u * (s * [1, 1, 0, 0]) @ v.T

    def dense(x: Any) -> Any:
        return x.u * x.s[None, :] @ x.vh if isinstance(x, jm.LowRank) else x

    return Case(
        jm.FixedRank(6, 4, 2),
        misfit,
        (u * s @ v.T,),
        best,
        2 * condition,
        view=lambda x: [dense(x) / unit],
        saddle=u * (s * [1, 0, 1, 0]) @ v.T if condition > 1.01 else None,
        unit=unit,
        change=(turn @ u * s @ v.T,),
        motion=[turn @ best / unit],
        distance=lambda x: np.linalg.norm(dense(x) - best),
    )


FAMILIES: dict[str, Callable[[Rng, float], Case]] = {
    "Euclidean": functools.partial(quadratic, 8, False),
    "Euclidean, large": functools.partial(quadratic, 120, False),
    "Euclidean with a gauge": gauged,
    "Euclidean with L1": functools.partial(quadratic, 12, True),
    "Euclidean with Box": boxed,
    "Sphere": functools.partial(eigenspace, jm.Sphere(10)),
    "Sphere, large": functools.partial(eigenspace, jm.Sphere(120)),
    "Sphere with L1": functools.partial(sparse_frame, jm.Sphere(10)),
    "Stiefel": functools.partial(eigenspace, jm.Stiefel(12, 3)),
    "Stiefel with L1": functools.partial(sparse_frame, jm.Stiefel(12, 2)),
    "Grassmann": functools.partial(eigenspace, jm.Grassmann(30, 3)),
    "GeneralizedStiefel": functools.partial(eigenspace, jm.GeneralizedStiefel(8, 2, np.eye(8))),
    "Oblique": functools.partial(several_spheres, False),
    "Power": functools.partial(several_spheres, True),
    "Product": mixed,
    "SpecialOrthogonal": rotation,
    "SPD": functools.partial(precision, "affine-invariant"),
    "SPD, log-Euclidean": functools.partial(precision, "log-euclidean"),
    "FixedRank": low_rank,
    "Euclidean with Composed": sparse_image,
    "Sphere with equalities": functools.partial(constrained_eigenspace, jm.Sphere, ()),
    "Stiefel with equalities": functools.partial(constrained_eigenspace, jm.Stiefel, (2,)),
    **fits.FAMILIES,
    **planted.FAMILIES,
}
# Other minima exist here, so these start in the planted one's basin.
STARTED_NEARBY = (
    "Stiefel with L1",
    "Hyperboloid",
    "UnitModulus",
    "SpecialEuclidean",
    *fits.FAMILIES,
)
