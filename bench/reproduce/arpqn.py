"""Wang and Yang: compressed modes and sparse PCA by a regularised proximal quasi-Newton method."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import jaxmanifold as jm
from bench.instances import compressed_modes, standardised
from bench.reproduce import markdown as md
from bench.reproduce.claims import Claim
from bench.reproduce.runs import (
    Job,
    Run,
    from_random_start,
    gaussian,
    grouped,
    mean,
    select,
    with_retraction,
)
from bench.reproduce.tables import Table, jobs_of, lowest

CLAIM = Claim("ARPQN", ("monotone ARPQN", "ARPQN"), ("ManPG", "ManPG-Ada", "ALMSSN", "ManPQN"))

# (η₁, η₂, γ₁, γ₂)
_CHOICES = (
    *((0.1, good, 0.3, 3.0) for good in (0.9, 0.7)),
    *((0.2, good, 0.3, 3.0) for good in (0.9, 0.7, 0.5)),
    *((0.2, 0.5, 0.1, tighten) for tighten in (2.0, 3.0, 5.0)),
)
_MANPG_BUDGET = 70_000
_WARM = "after subgradient steps"


def _short_move(previous: Array, x: Array, *_: object) -> Array:
    """The paper's ‖V‖² ≤ 1e-8·nr, with the move in place of V."""
    return jnp.sum((x - previous) ** 2) <= 1e-8 * x.size


def _tolerance(n: int, r: int) -> float:
    return 1e-4 * (n * r) ** 0.5


def _modes(seed: int, n: int, r: int, weight: float) -> jm.Problem:
    return from_random_start(jm.problems.compressed_modes(n, r, weight), seed)


def _components(seed: int, n: int, r: int, weight: float) -> jm.Problem:
    a = standardised(gaussian(seed, 50, n))
    return from_random_start(jm.problems.sparse_pca(a, r, float(weight)), seed)


def _after_subgradient_steps(seed: int, n: int, r: int, weight: float) -> np.ndarray:
    """The start in the authors' demos: nr steps of length k^(−3/4) from a random point."""
    modes = compressed_modes(seed, n, r, weight)
    x = modes.start
    for k in range(1, n * r + 1):
        g = modes.value_and_gradient(x)[1] + weight * np.sign(x)
        x = scipy.linalg.polar(x - k**-0.75 * (g - x @ (x.T @ g + g.T @ x) / 2))[0]
    return x


def _parameters(seed: int, table: int, *size: float) -> Iterator[Job]:
    problem, names = _modes(seed, *size), ("accept_ratio", "good_ratio", "relax", "tighten")
    for choice in _CHOICES:
        solver = jm.ARPQN(**dict(zip(names, choice, strict=True)))
        yield Job(str(choice), problem, 0, solver, stop=_short_move)
    warm = dataclasses.replace(problem, start=_after_subgradient_steps(seed, *size))
    yield Job(_WARM, warm, 0, jm.ARPQN(), stop=_short_move)


def _retractions(seed: int, *size: float) -> Iterator[Job]:
    for name in ("polar", "qr", "cayley"):
        problem = with_retraction(_modes(seed, *size), name)
        yield Job(name, problem, 0, jm.ARPQN(), stop=_short_move)


def _comparisons(seed: int, table: int, n: int, r: int, weight: float) -> Iterator[Job]:
    problem = (_modes if table < 7 else _components)(seed, n, r, weight)
    for method in (*CLAIM.rivals, *CLAIM.methods):
        budget = _MANPG_BUDGET if method.startswith("ManPG") else None
        yield Job(method, problem, _tolerance(n, r), budget=budget)


def _step_span(runs: list[Run]) -> str:
    counts = [mean(grouped(runs, "method")[str(choice)], "steps") for choice in _CHOICES]
    return f"{min(counts):.0f} to {max(counts):.0f}{md.dagger(runs)}"


def _value_span(runs: list[Run]) -> str:
    values = [run.value for run in runs if run.method != _WARM]
    return f"{min(values):.3f} to {max(values):.3f}"


def _warm_end(runs: list[Run]) -> str:
    cell = grouped(runs, "method")[_WARM]
    return f"{mean(cell, 'value'):.3f}, {md.steps(cell)}"


_PARAMETERS = Table(
    "arpqn-parameters",
    ("Table", "n", "r", "μ"),
    _parameters,
    ((1, 256, 4, 0.1), (2, 256, 4, 0.2)),
    (5, 50),
    {"F": _value_span, "Steps": _step_span, f"F and steps {_WARM}": _warm_end},
    by_method=False,
)
_RETRACTIONS = Table(
    "arpqn-retractions",
    ("n", "r", "μ"),
    _retractions,
    ((256, 4, 0.1),),
    (5, 50),
    {"F": _value_span},
)
_COMPARISONS = Table(
    "arpqn-comparisons",
    ("Table", "n", "r", "μ"),
    _comparisons,
    (
        (4, 128, 10, 0.1),
        (5, 1024, 4, 0.1),
        (6, 1024, 10, 0.25),
        (7, 1000, 20, 1),
        (8, 2000, 5, 1),
        (9, 2000, 20, 1.25),
    ),
    (1, 50),
    {"F": lowest(3)},
)
TABLES = _PARAMETERS, _RETRACTIONS, _COMPARISONS
jobs = jobs_of(*TABLES)


def write(runs: list[Run]) -> str:
    loose = mean(select(runs, _RETRACTIONS.name, "256, 4, 0.1"), "stationarity")
    return md.blocks(
        "## ARPQN",
        """Wang and Yang, *An adaptive regularized proximal Newton-type methods for composite
        optimization over the Stiefel manifold*. `ARPQN` is the paper's NLS-ARPQN, and "monotone" is
        its ARPQN. Starts are random. The paper leaves out the constants of the search and of the
        metric, so steps cannot match closely. It never runs ARPN; the
        [profile](#which-solver-to-pick) does.""",
        """**Tables 1 and 2**: eight choices of (η₁, η₂, γ₁, γ₂) on compressed modes. These and
        Table 3 use the paper's stopping rule, ‖V‖² ≤ 1e-8·nr, with the last move in place of V.
        We give the range of F over the starts, and of the steps over the choices.""",
        _PARAMETERS.write(runs),
        "**Table 3**: retractions.",
        _RETRACTIONS.write(runs),
        f"""That rule bounds a step, not a residual, so from a random start it fires on plateaus. At
        (256, 4, 0.1) the mean stationarity is then {loose:.2g}, where ManPG's own rule asks for
        {_tolerance(256, 4):.2g}. The authors' demos first take nr subgradient steps, which the
        paper does not mention; the last column of Tables 1 and 2 starts so.""",
        """**Tables 4 to 9**: compressed modes (4 to 6) and sparse PCA with 50 samples (7 to 9),
        with every method held to ManPG's stationarity, 1e-4·√(nr). In sparse PCA, F varies by a few
        units between draws.""",
        _COMPARISONS.write(runs),
    )
