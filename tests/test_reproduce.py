"""The arithmetic of the performance profile, and the writing of the reproduction page."""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from bench.reproduce import dolan_more, markdown, page, profile
from bench.reproduce.runs import Job, Run, execute, select


def records(times, table="class", families=None):
    """From each method's seconds on each problem. None is a quick failure."""
    return [
        Run(
            table,
            f"{families[index] if families else 'family'} #{index}",
            method,
            "CONVERGED" if seconds else "STALLED",
            *(1.0, 0.0, 10, 10, 30, seconds or 1e-6, 0.0),
        )
        for method, column in times.items()
        for index, seconds in enumerate(column)
    ]


def test_a_failure_is_never_the_best_time_and_an_unsolved_problem_still_counts():
    ratios = dolan_more.ratios(records({"default": [1, 6, None, None], "B": [4, 2, 5, None]}))
    np.testing.assert_array_equal(ratios["default"], [1, 3, np.inf, np.inf])
    np.testing.assert_array_equal(ratios["B"], [4, 1, 1, np.inf])
    shares = dolan_more.share_within(ratios["B"], np.array([1, 3.9, 4, 1e9]))
    np.testing.assert_array_equal(shares, [0.5, 0.5, 0.75, 0.75])


def test_a_standing_compares_the_problems_that_both_solve():
    runs = records({"default": [1, 1, None], "B": [2, 8, 100]})
    runs[3] = dataclasses.replace(runs[3], value=1.01)
    standing = dolan_more.standings(runs)["B"]
    assert dataclasses.astuple(standing) == ("B", 3, 3, pytest.approx(4), 1, 0)


@pytest.mark.parametrize(
    ("default", "rival", "advice"),
    [
        ([1, 1], [0.9, 0.9], "the default."),
        ([1, 1], [0.1, None], "the default."),
        ([1, 1], [0.25, 1], "`B`, which takes 0.50 of the default's time."),
        ([None, None], [3, None], "`B`, which solves 1 of 2 against 0."),
    ],
)
def test_the_advice_follows_the_runs(default, rival, advice):
    assert profile.advice(records({"default": default, "B": rival})) == advice


def test_the_advice_names_a_family_with_another_answer():
    runs = records({"default": [1, 1], "B": [0.5, 8]}, families=["wide", "tall"])
    expected = "the default. For wide problems alone, `B`, which takes 0.50 of the default's time."
    assert profile.advice(runs) == expected


def test_cells_show_a_failure_and_rankings_pass_it_over():
    runs = records({"A": [1, None], "B": [3, 5], "C": [4, 6]})
    assert markdown.steps(select(runs, "class", method="A"), nested=True) == "10(3)†"
    assert markdown.seconds(select(runs, "class", method="B")) == "4.0"
    assert markdown.fastest(runs) == "B"
    assert markdown.fastest(records({"A": [1.05], "B": [1], "C": [1.2]})) == "B ≈ A"
    with pytest.raises(LookupError, match="rerun"):
        select(runs, "class", method="D")


def test_the_page_shows_every_solver_and_its_failures(tmp_path, monkeypatch):
    runs = []
    for name, (_, methods) in profile.CLASSES.items():
        times = {method: [1, 1] if method == "default" else [2, None] for method in methods}
        runs += records(times, name)
    runs[-2] = dataclasses.replace(runs[-2], value=0.5)
    record = {"machine": "an abacus", "seconds": 180, "runs": list(map(dataclasses.asdict, runs))}
    monkeypatch.setattr(page, "SECTIONS", {"profile": profile})
    text = page.publish({"profile": record}, tmp_path).read_text(encoding="utf-8")
    exported = [getattr(jm, name) for name in jm.__all__]
    solvers = {s.__name__ for s in exported if isinstance(s, type) and issubclass(s, jm.Solver)}
    shown = set(re.findall(r"^\| (\w+) .*\| 2\.0 \(1 of 2\) ", text, re.MULTILINE))
    assert shown == solvers - {"Solver"}
    prose = " ".join(text.split())
    assert "3 minutes of CPU time on an abacus" in prose
    assert "1 of `GBB` on family (STALLED)" in prose
    assert f"`{runs[-2].method}` does best" in prose
    assert (tmp_path / "images" / "profile.png").read_bytes().startswith(b"\x89PNG")


def test_a_record_describes_the_solve():
    problem = jm.Problem(jm.Sphere(3), lambda x: x @ (jnp.arange(2, 5) * x), start=np.ones(3))
    job = Job("table", "case", "GBB", problem, 1e-9, score=lambda x: abs(x[0]))
    run = execute(job)
    assert (run.status, run.value, run.score) == ("CONVERGED", pytest.approx(2), pytest.approx(1))
    cut = execute(dataclasses.replace(job, budget=2))
    assert (cut.finished, cut.steps) == (False, 2)
