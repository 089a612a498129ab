"""The examples, and the code in the README and the manual, run."""

import re

import pytest

from tests import scripts

PAGES = [scripts.ROOT / "README.md", *sorted(scripts.ROOT.glob("docs/*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def test_demo(tmp_path):
    output = scripts.run("examples/demo.py", tmp_path / "demo.png")
    assert output.count("Result: CONVERGED") == 2
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_tuning_closes_most_of_the_gap_to_the_planted_components():
    output = scripts.run("examples/tune_weight.py")
    first, *_, last, planted = map(float, re.findall(r"loss (\S+)", output))
    assert last - planted < (first - planted) / 3


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": page.stem}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), names)
    assert "jm" in names
