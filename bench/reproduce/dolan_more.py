"""Performance profiles (Dolan and Moré, 2002), and comparisons with the default."""

import dataclasses
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.reproduce.runs import Run

# A smaller gain may be noise in the timing.
MARGIN = 1.25
_WIDEST = 2**10
_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7b3294", "#999933"
_DASHES = "-", "--", "-."


def _columns(runs: list[Run], field: str) -> dict[str, np.ndarray]:
    """By method, a figure for each problem, which is infinite where it was not solved."""
    cases = list(dict.fromkeys(run.case for run in runs))
    columns = {run.method: np.full(len(cases), np.inf) for run in runs}
    for run in runs:
        if run.status == "CONVERGED":
            columns[run.method][cases.index(run.case)] = getattr(run, field)
    return columns


def ratios(runs: list[Run]) -> dict[str, np.ndarray]:
    """By method, its time on each problem over the best time there. Infinite if unsolved."""
    times = _columns(runs, "seconds")
    best = np.min(list(times.values()), axis=0)
    return {name: time / np.where(np.isfinite(best), best, 1) for name, time in times.items()}


def share_within(ratio: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The profile: the share of all problems that took at most each factor of the best time."""
    return np.mean(ratio[:, None] <= factors[None, :], axis=0)


@dataclasses.dataclass(frozen=True)
class Standing:
    """A method beside the default."""

    method: str
    solved: int
    problems: int
    # On the problems that both solved: the geometric mean of its time over the default's, and
    # how often its objective is more than 0.1% higher, or lower.
    time: float
    higher: int
    lower: int


def standings(runs: list[Run]) -> dict[str, Standing]:
    times, values = _columns(runs, "seconds"), _columns(runs, "value")

    def standing(name: str) -> Standing:
        solved = np.isfinite(times[name])
        both = solved & np.isfinite(times["default"])
        logs = np.log(times[name][both] / times["default"][both])
        reference = values["default"][both]
        # The offset keeps rounding from counting where the minimum is zero.
        gap, slack = values[name][both] - reference, 1e-3 * np.abs(reference) + 1e-9
        time = float(np.exp(logs.mean())) if both.any() else np.nan
        counts = int(np.sum(gap > slack)), int(np.sum(gap < -slack))
        return Standing(name, int(solved.sum()), solved.size, time, *counts)

    return {name: standing(name) for name in times}


def ahead_of_default(runs: list[Run]) -> list[Standing]:
    """Those that solve more problems, or as many and faster by the margin. The best is first."""
    table = standings(runs)
    bar = (-table["default"].solved, 1 / MARGIN)
    ranks = {entry: (-entry.solved, entry.time) for entry in table.values()}
    return sorted((entry for entry in ranks if ranks[entry] < bar), key=ranks.__getitem__)


def draw(classes: dict[str, list[Run]], path: Path) -> None:
    """A panel for each class of problems."""
    rows = -(-len(classes) // 2)
    figure = Figure((11, 3.1 * rows), layout="constrained")
    for index, (title, runs) in enumerate(classes.items()):
        axes, by_method = figure.add_subplot(rows, 2, index + 1), ratios(runs)
        named = [name for name in by_method if name != "default"]
        for name, ratio in by_method.items():
            style = {"color": "black", "linewidth": 3}
            if name in named:
                place = named.index(name)
                style = {"color": _COLOURS[place % 8], "linestyle": _DASHES[place % 3]}
            factors = np.unique([1, *ratio[ratio < _WIDEST], _WIDEST])
            axes.step(factors, share_within(ratio, factors), where="post", label=name, **style)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:.0f}")
        axes.set(xlim=(0.95, _WIDEST), xticks=4 ** np.arange(6), ylim=(-0.03, 1.03))
        axes.set(xlabel="time, as a multiple of the fastest", ylabel="share of problems solved")
        axes.set_title(f"{title} ({ratio.size} problems)", loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
