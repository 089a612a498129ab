"""Verdicts, from the runs: on each paper's claim, and on each rival beside the default."""

import dataclasses
import math
import statistics
from collections.abc import Collection

from bench.reproduce import markdown as md
from bench.reproduce.dolan_more import MARGIN
from bench.reproduce.runs import Run, grouped, time_to_solve


@dataclasses.dataclass(frozen=True)
class Contest:
    """The best of one side against the best of another, over the rows that have both."""

    rows: int
    solved: int
    won: int  # or tied
    time: float  # the geometric mean of the ratio, where both solve

    @staticmethod
    def of(runs: list[Run], side: Collection[str], others: Collection[str]) -> "Contest":
        pairs = []
        for row in grouped(runs, "table", "case").values():
            times = {name: time_to_solve(cell) for name, cell in grouped(row, "method").items()}
            teams = [[times[name] for name in team if name in times] for team in (side, others)]
            pairs += [tuple(map(min, teams))] if all(teams) else []
        solved = [(own, other) for own, other in pairs if own < math.inf]
        won = sum(own <= md.TIE * other for own, other in solved)
        ratios = [own / other for own, other in solved if other < math.inf]
        time = statistics.geometric_mean(ratios) if ratios else math.nan
        return Contest(len(pairs), len(solved), won, time)

    @property
    def verdict(self) -> str:
        word = ("No", "Partly", "Yes", "Yes")[3 * self.won // self.rows]
        time = "" if math.isnan(self.time) else f", time ×{md.figure(self.time)}"
        unsolved = f", {self.rows - self.solved} unsolved" if self.solved < self.rows else ""
        return f"**{word}**: {self.won} of {self.rows} rows{time}{unsolved}"


@dataclasses.dataclass(frozen=True)
class Claim:
    """That one of the `methods` is faster than all the `rivals`."""

    paper: str
    methods: tuple[str, ...]
    rivals: tuple[str, ...]
    ours: str | None = None  # the library's form, where the printed one is an option

    def row(self, runs: list[Run]) -> list[str]:
        ours = Contest.of(runs, [self.ours], self.rivals).verdict if self.ours else ""
        verdict = Contest.of(runs, self.methods, self.rivals).verdict
        return [f"[{self.paper}](#{self.paper.lower()})", md.listed(self.rivals), verdict, ours]


def beside_default(runs: list[Run], rivals: Collection[str]) -> str:
    contests = {rival: Contest.of(runs, [rival], ["default"]) for rival in rivals}
    rows = [
        [rival, f"{contest.solved} of {contest.rows}", md.figure(contest.time)]
        for rival, contest in contests.items()
    ]
    ahead = [
        rival
        for rival, contest in contests.items()
        if contest.solved == contest.rows and contest.time * MARGIN <= 1
    ]
    return md.blocks(
        md.table(["Rival", "Rows solved", "Time, as a multiple of the default's"], rows),
        f"""Those that solve every row, and are at least {MARGIN} times as fast as the default:
        {md.listed(ahead or ["none"])}.""",
    )
