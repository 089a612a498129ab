"""Curve fits to exact data, with parameters in any units; free, or held in some way."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmanifold as jm
from bench.campaign.case import Case, Rng

# Each model has three parameters, and is fitted at 24 points between 0 and 1.
CURVES = [
    (lambda m, b, t: b[0] * (1 - m.exp(-b[1] * t)) + b[2], [2.0, 1.0, 0.5]),
    (lambda m, b, t: b[0] * t / (b[1] + t) + b[2] * t**3, [2.0, 0.4, 0.5]),
    (lambda m, b, t: b[0] / (1 + m.exp(b[1] - b[2] * t)), [3.0, 2.5, 6.0]),
    (lambda m, b, t: b[0] * m.exp(-((t - b[1]) ** 2) / b[2]), [1.0, 0.5, 0.1]),
    (lambda m, b, t: b[0] * m.exp(b[1] / (t + b[2])), [0.5, 2.0, 1.5]),
]
TIMES = np.linspace(0, 1, 24)


def curve_misfit(x: Any, y: Any, unit: Any, chosen: Any) -> Any:
    # The other models get harmless parameters, since 0·NaN would spoil the sum.
    times = jnp.asarray(TIMES, x.dtype)
    fits = [
        on * model(jnp, jnp.where(on > 0, x / unit, 1), times)
        for (model, _), on in zip(CURVES, chosen, strict=True)
    ]
    return jnp.sum((sum(fits) - y) ** 2)


def curve_fit(rng: Rng, _: float, moving: Any = 1, units: int = 3) -> Case:
    index, unit = rng.integers(len(CURVES)), 10 ** rng.uniform(-6, 6, units) * np.ones(3)
    model, typical = CURVES[index]
    truth, motion = typical * rng.uniform(0.7, 1.4, 3), moving * rng.standard_normal(3)
    # By the complex step, which has no rounding error.
    jacobian = np.stack([model(np, truth + 1e-30j * e, TIMES).imag / 1e-30 for e in np.eye(3)], 1)
    chosen = np.eye(len(CURVES))[index]
    data = model(np, truth, TIMES), unit, chosen
    return Case(
        jm.Euclidean(3),
        curve_misfit,
        data,
        truth * unit,
        np.linalg.cond(jacobian * truth) ** 2,
        view=lambda x: list(x / (truth * unit)),
        unit=truth * unit,
        change=(jacobian @ (motion * truth), 0 * unit, 0 * chosen),
        motion=list(motion),
        distance=lambda x: np.linalg.norm(x - truth * unit),
        is_minimiser=functools.partial(_is_minimiser, data, np.ones(3) * moving > 0),
    )


def _is_minimiser(data: tuple[Any, ...], free: np.ndarray, x: np.ndarray) -> bool:
    """In float64, the Hessian is clearly definite and the Newton step is under 1% of each entry."""

    def relative(shares: Any) -> Any:
        return curve_misfit(x * (1 + shares), *data)

    gradient, hessian = (np.asarray(of(relative)(0 * x)) for of in (jax.grad, jax.hessian))
    hessian = hessian[np.ix_(free, free)]
    curvatures = np.linalg.eigvalsh(hessian)
    definite = curvatures[0] > 1e-6 * curvatures[-1]
    return definite and np.abs(np.linalg.solve(hessian, gradient[free])).max() < 0.01


def pushed_misfit(x: Any, slope: Any, y: Any, unit: Any, chosen: Any, *_: Any) -> Any:
    return curve_misfit(x, y, unit, chosen) + slope @ (x / unit - 1)


def pushed_fit(rng: Rng, held: bool, units: int = 3) -> Case:
    """A slope pushes the first parameter up. If that is to be `held`, no change moves it."""
    fit = curve_fit(rng, 1, np.array([not held, 1, 1]), units)
    slope = np.array([-(10 ** rng.uniform(-2, 0)), 0, 0])
    data, change = (slope, *fit.data), (0 * slope, *fit.change)
    return dataclasses.replace(fit, cost=pushed_misfit, data=data, change=change)


def with_bounds(rng: Rng, _: float) -> Case:
    """In half of the draws, one bound is met."""
    fit = pushed_fit(rng, held := rng.random() < 0.5)
    data = held * fit.data[0], *fit.data[1:]
    high = fit.solution * [1 if held else np.inf, np.inf, 10]
    return dataclasses.replace(fit, data=data, bounds=(0, high))


def with_l1(rng: Rng, _: float, units: int = 3) -> Case:
    fit = pushed_fit(rng, False, units)
    return dataclasses.replace(fit, weight=-fit.data[0] / fit.data[2])


def excess(x: Any, *data: Any) -> Any:
    return x[:1] - data[-1]


def with_a_constraint(kind: str, rng: Rng, _: float) -> Case:
    fit = pushed_fit(rng, True)
    data, change = (*fit.data, fit.solution[0]), (*fit.change, 0.0)
    return dataclasses.replace(fit, data=data, change=change, **{kind: excess})


def positive(rng: Rng, condition: float) -> Case:
    fit = curve_fit(rng, condition)
    return dataclasses.replace(
        fit, manifold=jm.Positive(3), distance=lambda x: np.linalg.norm(np.log(x / fit.solution))
    )


FAMILIES: dict[str, Callable[[Rng, float], Case]] = {
    "Curve fits": curve_fit,
    "Curve fits on Positive": positive,
    "Curve fits with Box": with_bounds,
    "Curve fits with L1": with_l1,
    "Curve fits with L1, in one unit": functools.partial(with_l1, units=1),
    "Curve fits with an equality": functools.partial(with_a_constraint, "equalities"),
    "Curve fits with an inequality": functools.partial(with_a_constraint, "inequalities"),
}
