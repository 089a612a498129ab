"""The same jobs in eager PyTorch. Each returns a call that says whether it reached `tol`."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Job = Callable[[], bool]
_MAX_STEPS = 10_000


def job(name: str, *arguments: Any, tol: float) -> Job:
    """JAX arrays among the `arguments` are shared, on their device."""
    shared = [torch.from_dlpack(a) if hasattr(a, "__dlpack__") else a for a in arguments]
    return globals()[name](*shared, tol)


def _sym(a: Tensor) -> Tensor:
    return (a + a.mT) / 2


def _trace_gradient_norm(a: Tensor, x: Tensor) -> float:
    image = a @ x
    return 2 * float(torch.linalg.matrix_norm(image - x @ (x.mT @ image)).max())


def eigh(a: Tensor, p: int, tol: float) -> Job:
    return lambda: _trace_gradient_norm(a, torch.linalg.eigh(a)[1][..., -p:]) <= tol


def lobpcg(a: Tensor, start: Tensor, tol: float) -> Job:
    """At the loosest of its own tolerances, in steps of 3, that gives our accuracy."""

    def reaches(own_tol: float) -> bool:
        x = torch.lobpcg(a, X=start.clone(), tol=own_tol, niter=1000)[1]
        return _trace_gradient_norm(a, x) <= tol

    candidates = [tol / 3**k for k in range(12)]
    return functools.partial(reaches, next(filter(reaches, candidates), candidates[-1]))


def slpg_on_pca(a: Tensor, start: Tensor, weight: float, tol: float) -> Job:
    return lambda: _slpg(lambda x: a.T @ (-2 * (a @ x)), start, weight, tol)


def slpg_on_modes(start: Tensor, weight: float, tol: float) -> Job:
    stiffness = (len(start) / 50) ** 2
    return lambda: _slpg(
        lambda x: stiffness * (2 * x - x.roll(1, 0) - x.roll(-1, 0)), start, weight, tol
    )


def _slpg(gradient: Callable[[Tensor], Tensor], x: Tensor, weight: float, tol: float) -> bool:
    """Xiao, Liu and Yuan's method, with two multiplier steps and both Barzilai-Borwein lengths."""

    def tangent(x: Tensor) -> Tensor:
        g = gradient(x)
        return g - x @ _sym(x.T @ g)

    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    slope, multiplier = tangent(x), _sym(x.T @ (weight * x.sign()))
    step = 0.1 / float((slope + weight * x.sign()).norm())
    for count in range(_MAX_STEPS):
        for _ in range(2):
            reduced = slope - x @ multiplier
            y = torch.nn.functional.softshrink(x - step * reduced, step * weight)
            multiplier = multiplier - _sym(x.T @ (y - x)) / step
        if (length := float((y - x).norm())) <= tol * step:
            return True
        if length > 0.5:
            step /= 2
            continue
        y = y @ (1.5 * identity - 0.5 * (y.T @ y))
        following = tangent(y)
        move, change = y - x, following - slope - (y - x) @ multiplier
        cross = (move * change).sum().abs()
        step = float(cross / (change * change).sum() if count % 2 else (move * move).sum() / cross)
        x, slope = y, following
    return False
