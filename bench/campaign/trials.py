"""One draw of a family: solve it, differentiate it, estimate an error, and judge all three."""

import dataclasses
import functools
import zlib
from typing import Any

import jax
import numpy as np

import jaxmanifold as jm
from bench.campaign.case import Case, Rng
from bench.campaign.families import FAMILIES, STARTED_NEARBY

MAX_STEPS = 5000


@dataclasses.dataclass(frozen=True)
class Outcome:
    family: str
    dtype: str
    seed: int
    start: str
    condition: float
    status: jm.Status
    steps: int
    error: float
    allowed: float
    at_saddle: bool
    elsewhere: bool = False  # at another local minimum
    derivative_error: float | None = None  # NaN if the derivative is
    estimate_ratio: float | None = None

    @property
    def converged(self) -> bool:
        return self.status == jm.Status.CONVERGED

    @property
    def false_claim(self) -> bool:
        return self.converged and not self.error <= self.allowed and not self.elsewhere

    @property
    def well_posed(self) -> bool:
        return self.condition <= (1e3 if self.dtype == "float32" else 1e5)

    @property
    def wrong_derivative(self) -> bool:
        return self.derivative_error is not None and self.derivative_error > self.allowed


def posed(case: Case, data: Any, scale: Any, offset: Any) -> jm.Problem:
    term = None if case.weight is None else jm.L1(scale * case.weight)
    term = term if case.bounds is None else jm.Box(*case.bounds)
    return jm.Problem(
        case.manifold,
        _scaled(case.cost),
        (scale, offset, *data),
        regularizer=jm.Composed(term, _unscaled(case.image)) if case.image else term,
        equalities=case.equalities and _unscaled(case.equalities),
        inequalities=case.inequalities and _unscaled(case.inequalities),
    )


@functools.cache
def _scaled(cost: Any) -> Any:
    return lambda x, scale, offset, *data: scale * cost(x, *data) + offset


@functools.cache
def _unscaled(function: Any) -> Any:
    return lambda x, _scale, _offset, *data: function(x, *data)


def _jittered(rng: Rng, point: Any, unit: Any, size: float, symmetric: bool = False) -> Any:
    def jitter(x: np.ndarray, unit: Any) -> np.ndarray:
        noise = size * rng.standard_normal(x.shape)
        if not symmetric:
            return x + unit * noise
        root = np.linalg.cholesky(x) @ (np.eye(len(x)) + noise)
        return root @ root.T

    return jax.tree.map(jitter, point, unit)


def _start(rng: Rng, family: str, case: Case) -> tuple[str, Any]:
    if case.scatter is not None:
        kind = "nearby" if family in STARTED_NEARBY else rng.choice(["random", "wrong size"])
        return kind, case.scatter(rng, {"nearby": 0.2, "random": 1, "wrong size": 3}[kind])
    if family in STARTED_NEARBY:
        factors = np.exp(rng.uniform(-0.5, 0.5, case.solution.shape))
        return "nearby", _jittered(rng, case.solution * factors, case.unit, 0.05)
    kind = rng.choice(["random", "wrong size", "random" if case.saddle is None else "saddle"])
    if kind == "saddle":
        return kind, _jittered(
            rng, case.saddle, case.unit, rng.choice([0, 10 ** rng.uniform(-9, -3)])
        )
    size = 1.0 if kind == "random" else 10 ** rng.uniform(-4, 4)
    if isinstance(case.manifold, jm.SPD):
        return kind, size * case.unit * _jittered(rng, np.eye(3), 1.0, 0.3, symmetric=True)
    return kind, _jittered(rng, jax.tree.map(np.zeros_like, case.solution), case.unit, size)


def _near(rng: Rng, case: Case, size: float) -> Any:
    if case.scatter is not None:
        return case.scatter(rng, size)
    return _jittered(rng, case.solution, case.unit, size, isinstance(case.manifold, jm.SPD))


def _gap(found: list[Any], expected: list[Any], floor: float = 0.0) -> float:
    """The largest relative error of a part."""
    pairs = zip(found, expected, strict=True)
    return float(np.max([np.linalg.norm(a - b) / max(np.linalg.norm(b), floor) for a, b in pairs]))


@jax.jit
def _velocity(problem: jm.Problem, x0: Any, change: Any) -> Any:
    def answer(data: Any) -> Any:
        moved = dataclasses.replace(problem, args=(*problem.args[:2], *data))
        return jm.solve(moved, x0, max_steps=MAX_STEPS).x

    return jax.jvp(answer, (problem.args[2:],), (change,))


def trial(family: str, dtype: str, seed: int, *, differentiate: bool = True) -> Outcome:
    rng, eps = np.random.default_rng([zlib.crc32(family.encode()), seed]), np.finfo(dtype).eps
    # Half of the draws are well posed in their precision.
    decades = rng.uniform(0, rng.choice([2.6 if dtype == "float32" else 4.6, 8]))
    case = FAMILIES[family](rng, 10**decades)
    scale = 10 ** (rng.uniform(-8, 8) * (rng.random() < 0.7))
    offset = scale * rng.choice([0, rng.choice([-1, 1]) * 10 ** rng.uniform(0, 8)])
    kind, x0 = _start(rng, family, case)

    rounded, exact = (functools.partial(cast, precision) for precision in (dtype, "float64"))
    problem, x0 = posed(case, *rounded((case.data, scale, offset))), rounded(x0)
    result = jm.solve(problem, x0, max_steps=MAX_STEPS)
    seen, allowed = case.view(exact(result.x)), max(0.01, 10 * eps * case.condition)
    outcome = Outcome(
        *(family, dtype, seed, kind, case.condition, jm.Status(int(result.status))),
        steps=int(result.steps),
        error=_gap(seen, case.view(case.solution)),
        allowed=allowed,
        at_saddle=case.saddle is not None and _gap(seen, case.view(case.saddle)) < 0.01,
    )
    if outcome.false_claim and case.is_minimiser(exact(result.x)):
        outcome = dataclasses.replace(outcome, elsewhere=True)
    elif differentiate and outcome.converged and allowed < 1:
        x, dx = exact(_velocity(problem, x0, rounded(case.change)))
        motion = exact(jax.jvp(case.view, (x,), (dx,))[1]) if np.isfinite(_size(dx)) else None
        error = np.nan if motion is None else _gap(motion, case.motion, floor=1.0)
        outcome = dataclasses.replace(outcome, derivative_error=error)

    # The distance must be well above what rounding the data does to the minimiser.
    if (least := max(1e-7, 100 * eps * case.condition)) < 0.01:
        size = np.exp(rng.uniform(np.log(least), np.log(0.03)))
        near = rounded(case.manifold.project(_near(rng, case, size)))
        ratio = float(jm.estimate_error(problem, near)) / case.distance(exact(near))
        outcome = dataclasses.replace(outcome, estimate_ratio=ratio)
    return outcome


def cast(dtype: str, values: Any) -> Any:
    wide = np.result_type(dtype, np.complex64)
    return jax.tree.map(lambda v: np.asarray(v, wide if np.iscomplexobj(v) else dtype), values)


def _size(values: Any) -> float:
    return sum(np.abs(leaf).sum() for leaf in jax.tree.leaves(values))
