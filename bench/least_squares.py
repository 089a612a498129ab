"""Curve fits in raw units beside SciPy: how often each is right, and how fast. Prints Markdown.

Most models, and their typical parameters, are those of NIST's reference problems for nonlinear
regression. The data is drawn here. Each parameter, and the data, gets a unit between 1e-4 and 1e4.
"""

import argparse
import dataclasses
import functools
import itertools
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxmanifold as jm
from bench.timing import print_header, print_row, timed, timed_once

# The model, with `m` for NumPy or jax.numpy; its typical parameters; and the range of t.
MODELS: dict[str, tuple[Callable[..., Any], list[float], tuple[float, float]]] = {
    "Misra1a": (lambda m, b, t: b[0] * (1 - m.exp(-b[1] * t)), [240, 5.5e-4], (80, 800)),
    "BoxBOD": (lambda m, b, t: b[0] * (1 - m.exp(-b[1] * t)), [210, 0.55], (1, 10)),
    "DanWood": (lambda m, b, t: b[0] * t ** b[1], [0.77, 3.9], (1.3, 1.7)),
    "Michaelis-Menten": (lambda m, b, t: b[0] * t / (b[1] + t), [210, 0.06], (0.02, 1.1)),
    "Decay": (lambda m, b, t: b[0] * m.exp(-b[1] * t) + b[2], [1e3, 2e-3, 50], (0, 2e3)),
    "Chwirut": (lambda m, b, t: m.exp(-b[0] * t) / (b[1] + b[2] * t), [0.19, 6e-3, 0.01], (0.5, 6)),
    "Rat42": (lambda m, b, t: b[0] / (1 + m.exp(b[1] - b[2] * t)), [72, 2.6, 0.067], (9, 79)),
    "MGH10": (lambda m, b, t: b[0] * m.exp(b[1] / (t + b[2])), [5.6e-3, 6200, 350], (50, 125)),
    "Peak": (lambda m, b, t: b[0] * m.exp(-(((t - b[1]) / b[2]) ** 2)), [100, 67, 23], (0, 250)),
    "Rat43": (
        lambda m, b, t: b[0] / (1 + m.exp(b[1] - b[2] * t)) ** (1 / b[3]),
        [700, 5.3, 0.76, 1.3],
        (1, 15),
    ),
    "MGH09": (
        lambda m, b, t: b[0] * (t**2 + b[1] * t) / (t**2 + b[2] * t + b[3]),
        [0.19, 0.19, 0.12, 0.14],
        (0.06, 4),
    ),
    "Two decays": (
        lambda m, b, t: b[0] * m.exp(-b[1] * t) + b[2] * m.exp(-b[3] * t),
        [0.9, 1, 1.6, 6],
        (0, 3),
    ),
}
POINTS, MAX_STEPS = 40, 5000
# Each parameter starts up to this factor from the truth.
SPREADS = 2.0, 10.0
VERDICTS = "Right", "At another local minimum", "Falsely converged", "Reported a failure"

Answers = list[tuple[np.ndarray, bool]]  # each fit's point, and whether success is claimed


@dataclasses.dataclass(frozen=True)
class Fit:
    name: str
    t: np.ndarray
    y: np.ndarray
    units: np.ndarray  # of the parameters
    y_unit: float
    truth: np.ndarray
    start: np.ndarray

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.y_unit * MODELS[self.name][0](np, x / self.units, self.t) - self.y

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """By the complex step, which has no rounding error."""
        steps = 1e-30 * self.units
        return np.stack([self.residual(x + 1j * e).imag for e in np.diag(steps)], 1) / steps

    def cost(self, x: np.ndarray) -> float:
        return np.sum(self.residual(x) ** 2) / 2

    @functools.cached_property
    def least_cost(self) -> float:
        """From the truth, in units of the truth."""
        found = least_squares(
            lambda z: self.residual(z * self.truth) / self.y_unit,
            np.ones_like(self.truth),
            lambda z: self.jacobian(z * self.truth) * self.truth / self.y_unit,
            method="lm",
        )
        return self.cost(found.x * self.truth)

    def is_right(self, x: np.ndarray) -> bool:
        """An excess of 0.1% is a fifth of a standard error."""
        return self.cost(x) <= 1.001 * self.least_cost

    def is_local_minimum(self, x: np.ndarray) -> bool:
        """Whether the Hessian is definite, and Newton's step changes no parameter by 1%."""

        def gradient(z: np.ndarray) -> np.ndarray:
            return x * (self.residual(x * z) @ self.jacobian(x * z)) / self.cost(x)

        nudges = 1e-6 * np.eye(len(x))
        hessian = np.stack([gradient(1 + e) - gradient(1 - e) for e in nudges]) / 2e-6
        balanced = (hessian + hessian.T) / np.sqrt(np.outer(*[np.abs(np.diag(hessian))] * 2))
        if not np.isfinite(balanced).all() or np.linalg.eigvalsh(balanced)[0] < 1e-7:
            return False
        return np.abs(np.linalg.solve(hessian, gradient(np.ones_like(x)))).max() < 0.01


def drawn(name: str, spread: float, rng: np.random.Generator, decades: float = 4) -> Fit:
    model, typical, span = MODELS[name]
    n, t = len(typical), np.linspace(*span, POINTS)
    units, y_unit = 10 ** rng.uniform(-decades, decades, n), 10 ** rng.uniform(-decades, decades)
    while True:
        truth = typical * rng.uniform(0.8, 1.25, n)
        start, clean = truth * spread ** rng.uniform(-1, 1, n), model(np, truth, t)
        # No one starts from a curve that is a million times off.
        if 1e-6 < np.linalg.norm(model(np, start, t)) / np.linalg.norm(clean) < 1e6:
            break
    y = clean + 10 ** rng.uniform(-3.5, -2) * clean.max() * rng.standard_normal(POINTS)
    return Fit(name, t, y_unit * y, units, y_unit, truth * units, start * units)


def _any_residual(x: Any, index: Any, t: Any, y: Any, units: Any, y_unit: Any) -> Any:
    """Models with as many parameters share a program."""
    curves = [functools.partial(MODELS[name][0], jnp) for name in _named_with(len(x))]
    return y_unit * jax.lax.switch(index, curves, x / units, t) - y


def _named_with(parameters: int) -> list[str]:
    return [name for name, (_, typical, _) in MODELS.items() if len(typical) == parameters]


def _stacked(fits: list[Fit], *fields: str) -> tuple[np.ndarray, ...]:
    return tuple(np.stack([getattr(fit, field) for fit in fits]) for field in fields)


def ours(fits: list[Fit], dtype: str) -> Answers:
    """The `fits` are in the order of their numbers of parameters."""
    answers: Answers = []
    for n, members in itertools.groupby(fits, lambda fit: len(fit.start)):
        group = list(members)
        indices = np.array([_named_with(n).index(fit.name) for fit in group])
        starts, *data = _stacked(group, "start", "t", "y", "units", "y_unit")
        make = functools.partial(jm.problems.least_squares, jm.Euclidean(n), _any_residual)
        results = jm.solve_many(make, (indices, *data), starts.astype(dtype), max_steps=MAX_STEPS)
        answers += zip(np.asarray(results.x, float), np.asarray(results.converged), strict=True)
    return answers


def scipys(fits: list[Fit], exact: bool = False, **options: Any) -> Answers:
    def answer(fit: Fit) -> tuple[np.ndarray, bool]:
        jacobian = fit.jacobian if exact else "2-point"
        try:
            found = least_squares(fit.residual, fit.start, jacobian, **options)
        except ValueError:  # It met a Jacobian that is not finite.
            return fit.start, False
        return found.x, found.success

    return list(map(answer, fits))


def verdict(fit: Fit, x: np.ndarray, converged: bool) -> str:
    if fit.is_right(x):
        return VERDICTS[0]
    return VERDICTS[3 if not converged else 1 if fit.is_local_minimum(x) else 2]


def print_reliability(draws: int, rng: np.random.Generator) -> None:
    fits = [drawn(name, spread, rng) for name in MODELS for spread in SPREADS for _ in range(draws)]
    contestants = {
        "jaxmanifold, float64": lambda: ours(fits, "float64"),
        "jaxmanifold, float32": lambda: ours(fits, "float32"),
        "SciPy, defaults": lambda: scipys(fits),
        'SciPy, `x_scale="jac"`, exact Jacobian': lambda: scipys(fits, True, x_scale="jac"),
        'The same with `method="lm"`': lambda: scipys(fits, True, x_scale="jac", method="lm"),
    }
    print_header(f"Of {len(fits)} fits", *VERDICTS)
    for name, answers in contestants.items():
        counts = Counter(verdict(fit, *answer) for fit, answer in zip(fits, answers(), strict=True))
        print_row(name, *(counts[each] for each in VERDICTS))


def print_speed(count: int, name: str, rng: np.random.Generator) -> None:
    """In the model's own units, which suit SciPy's defaults."""
    fits = [drawn(name, SPREADS[0], rng, decades=0) for _ in range(count)]
    (starts, ys), t = _stacked(fits, "start", "y"), fits[0].t

    def problem(y: Any) -> jm.Problem:
        manifold = jm.Euclidean(starts.shape[1])
        return jm.problems.least_squares(manifold, lambda b: MODELS[name][0](jnp, b, t) - y)

    def right(points: Any) -> int:
        return sum(fit.is_right(x) for fit, x in zip(fits, points, strict=True))

    points, seconds, compiling = timed(lambda: np.asarray(jm.solve_many(problem, ys, starts).x), 5)
    print_header(f"{count} fits of {name}", "Right", "Seconds", "Over ours", "Compile, s")
    print_row("`solve_many`", right(points), f"{seconds:.3f}", 1, f"{compiling:.1f}")
    for method in ("trf", "lm"):
        answers, theirs = timed_once(functools.partial(scipys, fits, method=method))
        cells = right([x for x, _ in answers]), f"{theirs:.3f}", f"{theirs / seconds:.1f}", ""
        print_row(f'SciPy in a loop, `method="{method}"`', *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=25, help="for each model and kind of start")
    parser.add_argument("--fits", type=int, default=1000, help="that are timed")
    parser.add_argument("--model", choices=MODELS, default="Rat42", help="that is timed")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    print_reliability(options.draws, np.random.default_rng(options.seed))
    print()
    print_speed(options.fits, options.model, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
