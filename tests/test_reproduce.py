"""The cache, the verdicts, the performance profile and the writing of the reproduction page."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from bench.reproduce import amanpg, claims, dolan_more, markdown, page, profile, tables
from bench.reproduce.cache import Cache
from bench.reproduce.runs import Job, Run, execute, select


def records(times, table="class", families=None):
    """From each method's seconds on each problem. None is a quick failure."""
    return [
        Run(
            table,
            f"{families[index] if families else 'family'} #{index}",
            method,
            "CONVERGED" if seconds else "STALLED",
            *(1.0, 0.0, 10, 10, 30, seconds or 1e-6),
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
    with pytest.raises(LookupError, match="no run"):
        select(runs, "class", method="D")


def test_the_page_shows_every_solver_and_its_failures(tmp_path, monkeypatch):
    runs = []
    for name, (_, methods) in profile.CLASSES.items():
        times = {method: [1, 1] if method == "default" else [2, None] for method in methods}
        runs += records(times, name)
    runs[-2] = dataclasses.replace(runs[-2], value=0.5)
    monkeypatch.setattr(page, "PAPERS", {})
    monkeypatch.setattr(page, "_RIVALS", ())
    monkeypatch.setattr(page, "machine", lambda: "an abacus")
    text = page.publish({"profile": runs}, 180, tmp_path).read_text(encoding="utf-8")
    exported = [getattr(jm, name) for name in jm.__all__]
    solvers = {s.__name__ for s in exported if isinstance(s, type) and issubclass(s, jm.Solver)}
    shown = set(re.findall(r"^\| (\w+) .*\| 2\.0 \(1 of 2\) ", text, re.MULTILINE))
    assert shown == solvers - {"Solver", "LevenbergMarquardt"}  # which needs residuals
    prose = " ".join(text.split())
    assert "3 minutes of CPU time on an abacus" in prose
    assert "1 of `GBB` on family (STALLED)" in prose
    assert f"`{runs[-2].method}` does best" in prose
    assert (tmp_path / "images" / "profile.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("own", "verdict"),
    [
        ([1, 1.05, 16 / 1.05], "**Yes**: 2 of 3 rows, time ×2.0"),
        ([0.5, 4, None], "**Partly**: 1 of 3 rows, time ×1.4, 1 unsolved"),
        ([None, None, None], "**No**: 0 of 3 rows, 3 unsolved"),
    ],
)
def test_a_verdict_follows_the_best_rival_of_each_row(own, verdict):
    runs = records({"A": own, "B": [1, None, 2], "C": [9, 1, 9], "default": [0.1, 0.1, 0.1, 0.1]})
    assert claims.Claim("Paper", ("A",), ("B", "C")).row(runs)[2] == verdict


def test_a_rival_beats_the_default_only_if_it_solves_every_row():
    runs = records({"default": [1, 1], "A": [0.5, 0.5], "B": [0.1, None], "C": [0.9, 0.9]})
    assert claims.beside_default(runs, "ABC").endswith(" A.")


def test_gpower_is_interpolated_within_its_sweep_only():
    runs = [
        dataclasses.replace(run, scores={"Sparsity": sparsity, "Variance": 1 - sparsity})
        for run, sparsity in zip(records({"ℓ₁": [1, 1, None]}), (0.6, 0.2, 0.9), strict=True)
    ]
    assert amanpg.at_sparsity(runs, 0.3, "Variance") == pytest.approx(0.7)
    assert np.isnan(amanpg.at_sparsity(runs, 0.7, "Variance"))


def test_the_default_run_takes_rows_of_the_full_one():
    for table in (table for paper in page.PAPERS.values() for table in paper.TABLES):
        assert set(table.chosen) <= set(table.printed), table.name


def test_a_table_shows_the_printed_figures_and_how_much_of_it_was_run():
    def build(seed, *row):
        return [Job("polar", None, 0), Job("qr", None, 0)]

    columns = {"F": tables.lowest(1)}
    table = tables.Table(
        "arpqn-retractions", ("n", "r", "μ"), build, ((512, 8, 0.1),), (2, 3), columns
    )
    assert len(list(table.jobs(full=True))) == 6 * 3 * 2
    runs = [
        Run(job.table, job.case, job.method, "CONVERGED", index, 0, 10 * index, 0, 0, index + 1)
        for index, job in enumerate(table.jobs(full=False))
    ]
    assert table.write(runs).splitlines()[2:] == [
        "| 512 | 8 | 0.1 | 6.659 / **1.0** | 696 / **10**, 2.0 s | 1341 / **20**, 3.0 s | polar |",
        "",
        "*1 of 6 rows and 2 of 3 draws.*",
    ]


def rayleigh(x, levels):
    return jnp.sum(levels * x**2)


def doubled(x, levels):
    return jnp.sum(2 * levels * x**2)


def lowest_level(levels, cost=rayleigh):
    return jm.Problem(jm.Sphere(3), cost, (np.array(levels, float),), start=np.ones(3))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def test_a_new_process_finds_a_solve_but_never_a_stale_one(folder, compilations):
    problem, cache = lowest_level([2, 3, 4]), Cache(folder)
    first = cache.solve(problem, jm.GBB(), 1e-9, 100)
    assert (first.status, first.value) == ("CONVERGED", pytest.approx(2))
    compilations.clear()
    assert Cache(folder).solve(problem, jm.GBB(), 1e-9, 100).seconds == first.seconds
    assert not compilations

    assert cache.solve(lowest_level([5, 3, 4]), jm.GBB(), 1e-9, 100).value == pytest.approx(3)
    assert cache.solve(problem, jm.GBB(), 1e-9, 2).steps == 2
    assert cache.solve(problem, jm.GBB(), 1e-2, 100).steps < first.steps
    assert cache.solve(problem, jm.GBB(decrease=0.9), 1e-9, 100).evaluations != first.evaluations
    assert cache.solve(lowest_level([2, 3, 4], doubled), jm.GBB(), 1e-9, 100).value > 3.9


def test_an_edit_reruns_a_solve_only_if_its_program_changes(folder, monkeypatch, request):
    def after_edit(edit):
        cache = Cache(folder)
        cache._sources += edit
        return cache.solve(lowest_level([2, 3, 4]), jm.GBB(), 1e-9, 100)

    assert after_edit("").seconds == after_edit("a comment").seconds
    monkeypatch.setattr(jm.GBB, "_step", lambda self, objective, state, context: state)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)  # Later tests must not find the edited step traced.
    assert after_edit("a step that stays").status == "MAX_STEPS"


def test_a_record_sums_a_series_and_counts_only_the_time_of_a_warm_start(folder):
    def sequel(outcomes):
        return lowest_level([5, 3, 4]) if len(outcomes) == 1 else None

    def scores(outcomes):
        return {"steps": [outcome.steps for outcome in outcomes]}

    cache, job = Cache(folder), Job("GBB", lowest_level([2, 3, 4]), 1e-9, scores=scores)
    series = execute(dataclasses.replace(job, sequel=sequel), cache)
    assert (series.value, series.steps) == (pytest.approx(3), sum(series.scores["steps"]))
    assert len(series.scores["steps"]) == 2
    warm = execute(dataclasses.replace(job, tol=1e-2, warm_up="GBB"), cache)
    assert (warm.finished, warm.steps) == (True, 0)
    assert warm.seconds > cache.solve(job.problem, jm.GBB(), 1e-3, 2000).seconds
