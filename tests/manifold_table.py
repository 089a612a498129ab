"""The manifolds that the contract suite runs. A new manifold adds a row."""

import dataclasses

import numpy as np

import jaxmanifold as jm


@dataclasses.dataclass(frozen=True)
class Row:
    manifold: jm.Manifold
    # The dimension over the reals, with real points and with complex ones.
    dimensions: tuple[int | None, int | None]
    closed_forms: tuple[str, ...] = ("exp", "log")
    # Whether retract(x, tv) has no tangential acceleration at t = 0.
    second_order: bool = True


def definite(n, dtype=float):
    rng = np.random.default_rng(n)
    a = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if dtype is complex else 0)
    return a @ a.conj().T / n + np.eye(n) / 2


MIXED = jm.Product({"a": jm.SPD(2), "b": (jm.FixedRank(3, 2, 1), jm.Product([jm.Euclidean(2)]))})

# A dimension of None skips that dtype, where another row covers the same code.
ROWS = [
    Row(jm.Euclidean(3, 2), (6, 12)),
    Row(jm.Sphere(3, 2), (5, 11)),
    Row(jm.Oblique(3, 2), (4, 10)),
    Row(jm.Stiefel(5, 2), (7, 16), ("exp",)),
    Row(jm.Stiefel(4, 1), (3, None), ("exp",)),
    Row(jm.Stiefel(3, 3), (3, None), ("exp",)),
    Row(jm.Stiefel(5, 2, retraction="qr"), (7, 16), (), second_order=False),
    Row(jm.Stiefel(4, 3, retraction="cayley"), (6, 15), (), second_order=False),
    Row(jm.Grassmann(5, 3), (6, 12)),
    Row(jm.Grassmann(4, 1), (3, None)),
    Row(jm.SpecialOrthogonal(3), (3, 8)),
    Row(jm.SPD(3), (6, 9)),
    Row(jm.GeneralizedStiefel(4, 2, definite(4)), (5, None), ("exp",)),
    Row(jm.GeneralizedStiefel(3, 3, definite(3, complex)), (None, 9), ()),
    Row(jm.FixedRank(6, 5, 2), (18, 36), ()),
    Row(jm.FixedRank(3, 4, 3), (12, None), ()),
    Row(jm.SpecialEuclidean(3), (6, None)),
    Row(jm.UnitModulus(2, 2), (None, 4)),
    Row(jm.PoincareBall(3), (3, None)),
    Row(jm.Hyperboloid(3), (3, None)),
    Row(MIXED, (9, None), ()),
    Row(jm.Power(jm.Product((jm.Sphere(3), jm.SPD(1))), 2), (6, None)),
    Row(jm.Power(jm.FixedRank(3, 2, 1), 2), (None, 16), ()),
]
