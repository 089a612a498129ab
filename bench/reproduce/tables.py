"""A table of a paper: its rows, the jobs of each, and the printed figures beside ours."""

import contextlib
import csv
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from bench.reproduce import markdown as md
from bench.reproduce.runs import NESTED_BUDGETS, Job, Run, grouped, mean, select

Column = Callable[[list[Run]], str]


def _parsed(text: str) -> int | float | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _label(row: Iterable[object]) -> str:
    return ", ".join(map(str, row))


def lowest(digits: int) -> Column:
    """The least of the methods' mean objectives."""

    def column(runs: list[Run]) -> str:
        cells = grouped(runs, "method").values()
        finished = [cell for cell in cells if not md.dagger(cell)] or cells
        return f"{min(mean(cell, 'value') for cell in finished):.{digits}f}"

    return column


@dataclasses.dataclass(frozen=True)
class Table:
    name: str  # of its file in printed/, if the paper has figures for it
    parameters: tuple[str, ...]  # the columns that state an instance
    build: Callable[..., Iterable[Job]]  # from a seed and those parameters
    chosen: tuple[tuple, ...]  # the rows of a run that is not full
    draws: tuple[int, int] = (1, 1)  # in such a run, and in a full one
    columns: Mapping[str, Column] = dataclasses.field(default_factory=dict)
    by_method: bool = True  # whether each method has a column too

    @property
    def printed(self) -> dict[tuple, dict[str, str]]:
        """By row, the paper's cells."""
        path = Path(__file__).parent / "printed" / f"{self.name}.csv"
        if not path.exists():
            return {row: {} for row in self.chosen}
        lines = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
        return {tuple(_parsed(line[name]) for name in self.parameters): line for line in lines}

    def jobs(self, full: bool) -> Iterator[Job]:
        for row in self.printed if full else self.chosen:
            for seed in range(self.draws[full]):
                for job in self.build(seed, *row):
                    yield dataclasses.replace(job, table=self.name, case=_label(row))

    def write(self, runs: list[Run]) -> str:
        """With a line below that says how much of the table was run."""
        runs, printed = select(runs, self.name), self.printed
        rows = {row: found for row in printed if (found := grouped(runs, "case").get(_label(row)))}
        methods = list(grouped(runs, "method")) if self.by_method else []
        ranked = len(methods) > 1

        def line(row: tuple) -> list[object]:
            cells, theirs = grouped(rows[row], "method"), printed[row]
            return [
                *row,
                *(md.pair(theirs.get(name), of(rows[row])) for name, of in self.columns.items()),
                *(_cell(theirs.get(name, ""), cells.get(name)) for name in methods),
                *ranked * [md.fastest([run for run in rows[row] if run.method != "default"])],
            ]

        header = [*self.parameters, *self.columns, *methods, *ranked * ["Fastest"]]
        draws = max(map(len, grouped(runs, "case", "method").values()))
        notes = [f"{len(rows)} of {len(printed)} rows"] if len(rows) < len(printed) else []
        notes += [f"{draws} of {self.draws[1]} draws"] if self.draws[1] > 1 else []
        return md.table(header, map(line, rows)) + (f"\n\n*{md.listed(notes)}.*" if notes else "")


def _cell(printed: str, runs: list[Run] | None) -> str:
    """The paper prints either seconds or steps."""
    if runs is None:
        return ""
    if printed.endswith(" s"):
        return md.pair(printed.removesuffix(" s"), md.seconds(runs)) + " s"
    steps = md.steps(runs, nested=runs[0].method in NESTED_BUDGETS)
    return f"{md.pair(printed, steps)}, {md.figure(mean(runs, 'seconds'))} s"


def jobs_of(*tables: Table) -> Callable[[bool], Iterator[Job]]:
    return lambda full: (job for table in tables for job in table.jobs(full))
