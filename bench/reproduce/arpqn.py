"""Wang and Yang: compressed modes and sparse PCA by a regularised proximal quasi-Newton method."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

import jaxmanifold as jm
from bench.instances import standardised
from bench.reproduce import markdown as md
from bench.reproduce.runs import (
    BUDGET,
    Job,
    Run,
    from_random_start,
    gaussian,
    mean,
    select,
    with_retraction,
)

# The paper's ALMSSN takes about as many steps, and each later one takes seconds at n = 1024.
_ALMSSN_BUDGET = 50
# By (η₁, η₂, γ₁, γ₂): the steps for n = 256 and r = 4, at μ = 0.1 (Table 1) and 0.2 (Table 2).
_PARAMETERS = {
    (0.1, 0.9, 0.3, 3): (253, 270),
    (0.1, 0.7, 0.3, 3): (255, 276),
    (0.2, 0.9, 0.3, 3): (218, 244),
    (0.2, 0.7, 0.3, 3): (221, 245),
    (0.2, 0.5, 0.3, 3): (221, 253),
    (0.2, 0.5, 0.1, 2): (260, 277),
    (0.2, 0.5, 0.1, 3): (250, 274),
    (0.2, 0.5, 0.1, 5): (253, 271),
}
_TABLES_1_AND_2 = {0.1: 2.495, 0.2: 4.336}
# Steps and F, for (n, r, μ) = (256, 4, 0.1).
_TABLE_3 = {"polar": (368, 2.493), "qr": (862, 2.493), "cayley": (260, 2.493)}
# By (table, n, r, μ) and method: steps and F.
_COMPARISONS = {
    (4, 128, 10, 0.1): {
        "ManPG": (3277, 4.815),
        "ManPG-Ada": (1381, 4.815),
        "ALMSSN": (45, 4.815),
        "ManPQN": (673, 4.825),
        "monotone ARPQN": (636, 4.824),
        "ARPQN": (442, 4.824),
    },
    (5, 1024, 4, 0.1): {"ALMSSN": (41, 4.336), "ARPQN": (350, 4.352)},
    (6, 1024, 10, 0.1): {"ALMSSN": (45, 10.841), "ARPQN": (568, 11.033)},
    (8, 2000, 5, 1.0): {
        "ManPG-Ada": (475, -100.375),
        "ALMSSN": (24, -100.030),
        "ARPQN": (151, -100.260),
    },
    (9, 2000, 20, 0.5): {"ARPQN": (540, -618.396)},
    (7, 2000, 20, 1.0): {"ARPQN": (462, -335.570)},
}
_DRAWS = {4: 3, 5: 1, 6: 1, 7: 1, 8: 5, 9: 1}


def _short_move(previous: Array, x: Array, *_: object) -> Array:
    """The paper's ‖V‖² ≤ 1e-8·nr, with the move in place of V."""
    return jnp.sum((x - previous) ** 2) <= 1e-8 * x.size


def _tolerance(n: int, r: int) -> float:
    return 1e-4 * (n * r) ** 0.5


def _modes(n: int, r: int, weight: float, seed: int) -> jm.Problem:
    return from_random_start(jm.problems.compressed_modes(n, r, weight), seed)


def _components(n: int, r: int, weight: float, seed: int) -> jm.Problem:
    a = standardised(gaussian(seed, 50, n))
    return from_random_start(jm.problems.sparse_pca(a, r, weight), seed)


def jobs() -> Iterator[Job]:
    for seed in range(10):
        for weight in _TABLES_1_AND_2:
            problem = _modes(256, 4, weight, seed)
            for parameters in _PARAMETERS:
                names = "accept_ratio", "good_ratio", "relax", "tighten"
                solver = jm.ARPQN(**dict(zip(names, parameters, strict=True)))
                yield Job("1", str(weight), str(parameters), problem, 0, solver, stop=_short_move)
        for retraction in _TABLE_3:
            problem = with_retraction(_modes(256, 4, 0.1, seed), retraction)
            yield Job("3", retraction, "ARPQN", problem, 0, stop=_short_move)
    for case, printed in _COMPARISONS.items():
        table, n, r, weight = case
        for seed in range(_DRAWS[table]):
            problem = (_modes if table < 7 else _components)(n, r, weight, seed)
            for method in printed:
                budget = _ALMSSN_BUDGET if method == "ALMSSN" else BUDGET
                yield Job("4", str(case), method, problem, _tolerance(n, r), budget=budget)


def _steps_and_value(printed: tuple[int, float], runs: list[Run]) -> list[str]:
    count, value = printed
    return [md.pair(count, md.steps(runs)), md.pair(f"{value:.3f}", f"{mean(runs, 'value'):.3f}")]


def _parameters(runs: list[Run]) -> Iterator[list[object]]:
    """Over the eight choices: the least and the most steps, and the mean objective."""
    for index, (weight, value) in enumerate(_TABLES_1_AND_2.items()):
        printed = [counts[index] for counts in _PARAMETERS.values()]
        ours = [
            mean(select(runs, "1", str(weight), str(choice)), "steps") for choice in _PARAMETERS
        ]
        row = select(runs, "1", str(weight))
        spans = [f"{min(counts):.0f} to {max(counts):.0f}" for counts in (printed, ours)]
        values = md.pair(value, f"{mean(row, 'value'):.3f}")
        yield [index + 1, weight, md.pair(*spans) + md.dagger(row), values]


def _comparisons(runs: list[Run]) -> Iterator[list[object]]:
    for case, methods in sorted(_COMPARISONS.items()):
        heading = [case[0], str(case[1:])[1:-1], _DRAWS[case[0]]]
        for method, printed in methods.items():
            cell = select(runs, "4", str(case), method)
            yield [*heading, method, *_steps_and_value(printed, cell), md.seconds(cell)]
            heading = ["", "", ""]


def write(runs: list[Run]) -> str:
    retractions = [
        [name, *_steps_and_value(printed, select(runs, "3", name))]
        for name, printed in _TABLE_3.items()
    ]
    stopped = select(runs, "3")
    loose = mean(stopped, "stationarity")
    backtracks = sum(run.evaluations - run.steps - 1 for run in stopped)
    winners = [
        f"{md.fastest(select(runs, '4', str(case)))} in Table {case[0]}"
        for case, methods in _COMPARISONS.items()
        if len(methods) > 1 and any(run.finished for run in select(runs, "4", str(case)))
    ]
    return md.blocks(
        "## ARPQN",
        """Wang and Yang, *An adaptive regularized proximal Newton-type methods for composite
        optimization over the Stiefel manifold*. `ARPQN` is the paper's NLS-ARPQN, and "monotone" is
        its ARPQN. Starts are random. The paper leaves out the operator of its compressed modes,
        which is −½ times the periodic three-point Laplacian on [0, 50]. It also leaves out the
        constants of the search and of the metric, so step counts cannot match closely.""",
        """**Tables 1 and 2**: eight choices of (η₁, η₂, γ₁, γ₂) on compressed modes, n = 256 and
        r = 4, from 10 starts. These and Table 3 use the paper's stopping rule, ‖V‖² ≤ 1e-8·nr, with
        the last move in place of V.""",
        md.table(["Table", "μ", "Steps, over the choices", "F"], _parameters(runs)),
        "**Table 3**: retractions, at μ = 0.1.",
        md.table(["Retraction", "Steps", "F"], retractions),
        f"""**These three tables are not reproduced.** The rule bounds a step, not a residual, so
        where it stops depends on the unstated constants. Our steps are shorter: our {len(stopped)}
        runs of Table 3 backtrack {backtracks} times in all, and each of the paper's 80 to 2343
        times. So the choices and the nonmonotone search hardly matter, and our runs stop sooner, at
        a mean stationarity of {loose:.2g}. ManPG's own rule divides V by the step size, and asks
        for {_tolerance(256, 4):.2g}. The paper's counts thus appear to be at unequal accuracy, and
        the objectives that it prints for ARPQN are above the minima too.""",
        f"""**Tables 4 to 9**: compressed modes (4 to 6) and sparse PCA with 50 samples (7 to 9).
        Here every method is held to ManPG's stationarity, 1e-4·√(nr), within {BUDGET:,} steps
        ({_ALMSSN_BUDGET} for ALMSSN). That is why ARPQN and ManPQN take more steps than printed,
        and reach a lower F on compressed modes. In sparse PCA, F also varies by a few units between
        draws.""",
        md.table(
            ["Table", "n, r, μ", "Draws", "Method", "Steps", "F", "Seconds"], _comparisons(runs)
        ),
        md.bullets(
            [
                f"""The paper has NLS-ARPQN fastest in most cases. At equal accuracy, the fastest of
                those rerun is {md.listed(winners)}.""",
                """Not rerun, for time: the other sizes, and the missing methods at the larger ones.
                The paper never runs ARPN; the [profile](#which-solver-to-pick) does.""",
            ]
        ),
    )
