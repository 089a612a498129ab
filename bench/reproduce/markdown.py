"""Tables, their cells, and the phrases that rank."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from bench.reproduce.runs import Run, grouped, mean, time_to_solve

TIE = 1.1


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    if any(len(line) != len(header) for line in lines):
        raise ValueError(f"Every row needs one cell for each of {header}.")
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def blocks(*parts: str) -> str:
    """Headings, tables and lists as they are, and prose wrapped."""
    return "\n\n".join(part if part.startswith(("#", "|", "- ")) else _wrap(part) for part in parts)


def bullets(items: Iterable[str]) -> str:
    return "\n".join(_wrap(f"- {item}", "  ") for item in items)


def _wrap(text: str, indent: str = "") -> str:
    options = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(" ".join(text.split()), 100, subsequent_indent=indent, **options)


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def dagger(runs: list[Run]) -> str:
    return "" if all(run.finished for run in runs) else "†"


def steps(runs: list[Run], nested: bool = False) -> str:
    """The mean count; if `nested`, also the inner iterations to a step, as the papers print it."""
    count = mean(runs, "steps")
    inner = f"({mean(runs, 'inner_iterations') / max(count, 1):.0f})" if nested else ""
    return f"{count:.0f}{inner}{dagger(runs)}"


def figure(number: float) -> str:
    """Two significant digits, or all those before the point."""
    return f"{number:.0f}" if number >= 9.95 else f"{number:#.2g}"


def seconds(runs: list[Run]) -> str:
    return figure(mean(runs, "seconds")) + dagger(runs)


def pair(printed: object, ours: str) -> str:
    return f"{printed} / **{ours}**" if printed else f"**{ours}**"


def fastest(runs: list[Run]) -> str:
    """Of the methods that finished every run, the one with the least time, and any that tie."""
    times = {name: time_to_solve(cell) for name, cell in grouped(runs, "method").items()}
    ranked = sorted((name for name in times if times[name] < math.inf), key=times.__getitem__)
    return " ≈ ".join(name for name in ranked if times[name] <= TIE * times[ranked[0]]) or "none"
