"""Pose graphs in the plane: how the solve scales, and its time beside Pymanopt's. Prints Markdown.

A robot drives through a grid of streets. It measures each move, and its pose relative to the last
visit whenever it returns to a place. The start is the chain of the measured moves.
"""

import argparse
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxmanifold as jm
from bench.timing import (
    in_a_new_process,
    peak_gigabytes,
    print_header,
    print_row,
    timed,
    timed_once,
)

# The standard deviations of a measurement, in radians and in metres. A move is 1 m.
TURN_NOISE, SHIFT_NOISE = 0.01, 0.05
BLOCK = 4  # moves between two crossings
# A turn by a small angle changes a rotation by √2 times that angle.
WEIGHTS = np.array([1 / (2**0.5 * TURN_NOISE)] * 2 + [1 / SHIFT_NOISE])
# Pymanopt is timed at the loosest of these that brings its objective within this share of ours.
PEER_TOLERANCES, SAME_OBJECTIVE = (1, 0.1, 0.01, 0.001), 1e-6
PEER_SECONDS = 8  # the most for one run


@dataclasses.dataclass(frozen=True)
class Graph:
    tails: np.ndarray
    heads: np.ndarray
    measured: np.ndarray  # each head's pose, as seen from its tail
    truth: np.ndarray
    start: np.ndarray


def pose(angle: float, x: float, y: float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])


def city(n: int, seed: int = 0) -> Graph:
    """The town grows with n, so that there are about two loop closures for every five poses."""
    rng, truth, half_width = np.random.default_rng(seed), [np.eye(3)], max(0.8 * n**0.5, BLOCK)
    while len(truth) < n:
        turned = truth[-1] @ pose(rng.choice([0, 0, 1, -1]) * np.pi / 2, 0, 0)
        block = [np.round(turned @ pose(0, moves + 1, 0)) for moves in range(BLOCK)]
        truth += block if np.abs(block[-1][:2, 2]).max() <= half_width else []
    poses, edges, last_visit = np.array(truth[:n]), list(itertools.pairwise(range(n))), {}
    for index, place in enumerate(map(tuple, poses[:, :2, 2])):
        edges += [(last_visit[place], index)] if place in last_visit else []
        last_visit[place] = index
    tails, heads = np.array(edges).T
    noise = rng.normal(0, [TURN_NOISE, SHIFT_NOISE, SHIFT_NOISE], (len(edges), 3))
    measured = np.linalg.solve(poses[tails], poses[heads]) @ [pose(*row) for row in noise]
    start = np.array(list(itertools.accumulate(measured[: n - 1], np.matmul, initial=np.eye(3))))
    return Graph(tails, heads, measured, poses, start)


def residual(x: Any, tails: Any, heads: Any, measured: Any, weights: Any) -> Any:
    return (x[heads] - x[tails] @ measured)[:, :2] * weights[None, None]


def cost(graph: Graph, x: np.ndarray) -> float:
    return np.sum(residual(x, graph.tails, graph.heads, graph.measured, WEIGHTS) ** 2) / 2


def _laplacian(graph: Graph) -> Any:
    """The sparse Q for which the cost is ½ Σ aᵀQa, over the rows a of the poses side by side."""
    n, edges = len(graph.start), np.arange(len(graph.tails) + 1)
    blocks = np.broadcast_to(np.eye(3), graph.measured.shape), graph.measured.transpose(0, 2, 1)
    at_head, at_tail = (
        scipy.sparse.bsr_array(
            (WEIGHTS[:, None] * block, ends, edges), shape=(3 * edges[-1], 3 * n)
        )
        for block, ends in zip(blocks, (graph.heads, graph.tails), strict=True)
    )
    laplacian = ((at_head - at_tail).T @ (at_head - at_tail)).tocsr()
    laplacian.eliminate_zeros()
    return laplacian


def pymanopt_solver(graph: Graph, method: str) -> Callable[[float], np.ndarray]:
    """From a tolerance to the poses. Each derivative is one sparse product."""
    import pymanopt
    from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup

    n, laplacian = len(graph.start), _laplacian(graph)
    manifold = Product([SpecialOrthogonalGroup(2, k=n), Euclidean(n, 2)])
    on_manifold = pymanopt.function.numpy(manifold)

    def product(turns: np.ndarray, shifts: np.ndarray) -> list[np.ndarray]:
        columns = np.concatenate([turns.transpose(0, 2, 1), shifts[:, None]], axis=1)
        image = (laplacian @ columns.reshape(-1, 2)).reshape(n, 3, 2)
        return [image[:, :2].transpose(0, 2, 1), image[:, 2]]

    @on_manifold
    def value(turns: np.ndarray, shifts: np.ndarray) -> float:
        return cost(graph, _poses(turns, shifts))

    @on_manifold
    def hessian(turns: Any, shifts: Any, turn_by: Any, shift_by: Any) -> list[np.ndarray]:
        # Pymanopt holds the tangent RΩ as Ω.
        return product(turns @ turn_by, shift_by)

    problem = pymanopt.Problem(
        manifold, value, euclidean_gradient=on_manifold(product), euclidean_hessian=hessian
    )

    def solve(tol: float) -> np.ndarray:
        limits = {"min_gradient_norm": tol, "max_iterations": 10**5, "max_time": PEER_SECONDS}
        optimizer = getattr(pymanopt.optimizers, method)(**limits, verbosity=0)
        start = [graph.start[:, :2, :2].copy(), graph.start[:, :2, 2].copy()]
        return _poses(*optimizer.run(problem, initial_point=start).point)

    return solve


def _poses(turns: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    poses = np.tile(np.eye(3), (len(turns), 1, 1))
    poses[:, :2, :2], poses[:, :2, 2] = turns, shifts
    return poses


def ours(n: int, repeats: int) -> dict[str, Any]:
    """With no options."""
    jax.config.update("jax_enable_x64", True)
    graph = city(n)
    args = graph.tails, graph.heads, graph.measured, WEIGHTS
    problem = jm.problems.least_squares(jm.Power(jm.SpecialEuclidean(2), n), residual, args)
    result, seconds, compiling = timed(lambda: jm.solve(problem, graph.start), repeats)
    return {
        "Poses": n,
        "Measurements": len(graph.tails),
        "Status": jm.Status(int(result.status)).name,
        "Objective": cost(graph, np.asarray(result.x)),
        "Steps": int(result.steps),
        "Products": int(result.stats.inner_iterations),
        "Seconds": seconds,
        "ms a step": 1e3 * seconds / int(result.steps),
        "Compile, s": compiling,
        "Peak, GB": peak_gigabytes(),
    }


def pymanopts(n: int, method: str, goal: float) -> tuple[float, float]:
    """The objective, and the seconds."""
    graph = city(n)
    solve = pymanopt_solver(graph, method)
    for tol in PEER_TOLERANCES:
        poses, seconds = timed_once(solve, tol)
        if (value := cost(graph, poses)) <= goal or seconds > PEER_SECONDS:
            break
    if value <= goal:
        seconds = min(seconds, timed(functools.partial(solve, tol))[1])
    return value, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", type=int, default=500, help="and then ten times as many")
    n = parser.parse_args().poses

    small, large = in_a_new_process(ours, n, 5), in_a_new_process(ours, 10 * n, 1)
    print_header(*small)
    for row in (small, large):
        print_row(*(f"{cell:.2f}" if isinstance(cell, float) else cell for cell in row.values()))
    print(f"\nA step takes {large['ms a step'] / small['ms a step']:.1f} times as long.\n")

    print_header(f"{n} poses", "Objective", "Seconds", "Over ours")
    print_row("jaxmanifold", f"{small['Objective']:.5f}", f"{small['Seconds']:.2f}", 1)
    goal = small["Objective"] * (1 + SAME_OBJECTIVE)
    for method in ("TrustRegions", "ConjugateGradient"):
        value, seconds = in_a_new_process(pymanopts, n, method, goal)
        ratio = f"{'' if value <= goal else 'over '}{seconds / small['Seconds']:.1f}"
        print_row(f"Pymanopt, {method}", f"{value:.5f}", f"{seconds:.2f}", ratio)


if __name__ == "__main__":
    main()
