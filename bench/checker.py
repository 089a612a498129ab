"""Judges every contestant's point. Plain NumPy, sharing nothing with the library."""

import dataclasses

import numpy as np

from bench.instances import Instance, Matrix


@dataclasses.dataclass(frozen=True)
class Verdict:
    value: float
    stationarity: float
    feasibility: float
    passed: bool


def judge(instances: list[Instance], points: list[Matrix]) -> Verdict:
    """The sum of the values, and the worst of the other figures."""
    verdicts = [dataclasses.astuple(_judge(*pair)) for pair in zip(instances, points, strict=True)]
    values, stationarities, feasibilities, passed = zip(*verdicts, strict=True)
    return Verdict(sum(values), np.max(stationarities), np.max(feasibilities), all(passed))


def _judge(instance: Instance, x: Matrix) -> Verdict:
    if not np.isfinite(x).all():
        return Verdict(np.nan, np.nan, np.nan, False)
    cost, gradient = instance.value_and_gradient(x)
    constrained = np.ones((x.shape[1],) * 2) if instance.orthogonal else np.eye(x.shape[1])
    feasibility = np.linalg.norm(constrained * (x.T @ x) - np.eye(x.shape[1]))
    if instance.weight:
        step = 1 / instance.lipschitz
        residual = tangent_prox_step(x, gradient, instance.weight, step) / step
        feasible = feasibility <= instance.tol * step
    else:
        residual = gradient - x @ (constrained * (x.T @ gradient + gradient.T @ x) / 2)
        feasible = feasibility <= 1e-10
    value, stationarity = cost + instance.weight * np.abs(x).sum(), np.linalg.norm(residual)
    return Verdict(value, stationarity, feasibility, feasible and stationarity <= instance.tol)


def soft_threshold(v: Matrix, threshold: float) -> Matrix:
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def tangent_prox_step(x: Matrix, gradient: Matrix, weight: float, step: float) -> Matrix:
    """The tangent V that minimises ⟨gradient, V⟩ + ‖V‖²/(2·step) + weight·‖X + V‖₁.

    Damped Newton on the dual, with a dense Jacobian and exact line searches.
    """
    p = x.shape[1]
    transpose = np.eye(p * p).reshape(p, p, p, p).transpose(0, 1, 3, 2).reshape(p * p, p * p)
    symmetrise = (np.eye(p * p) + transpose) / 2

    def solve_at(argument: Matrix) -> tuple[Matrix, Matrix]:
        v = soft_threshold(argument, step * weight) - x
        return v, (x.T @ v + v.T @ x) / 2

    def line_minimum(argument: Matrix, direction: Matrix) -> float:
        def rising(length: float) -> bool:
            return np.vdot(solve_at(argument + length * (x @ direction))[1], direction) > 0

        low, high = 0.0, 1.0
        while not rising(high) and high < 1e12:
            low, high = high, 4 * high
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (low, middle) if rising(middle) else (middle, high)
        return high

    argument = x - step * gradient
    for _ in range(2000):
        v, residual = solve_at(argument)
        error = np.linalg.norm(residual)
        if error <= max(1e-14, 1e-8 * np.linalg.norm(v)):
            return v
        jacobian = np.zeros((p, p, p, p))
        for j, kept in enumerate(np.abs(argument.T) > step * weight):
            jacobian[:, j, :, j] = x[kept].T @ x[kept]
        system = symmetrise @ jacobian.reshape(p * p, p * p) @ symmetrise
        damping = min(error / (step * weight + error), 0.1) + 1e-12
        direction = np.linalg.solve(system + damping * np.eye(p * p), -residual.ravel())
        direction = (symmetrise @ direction).reshape(p, p)
        argument = argument + line_minimum(argument, direction) * (x @ direction)
    raise RuntimeError(f"The checker's own solve stopped at a residual of {error:.1e}.")
