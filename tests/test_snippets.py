"""The code in the README and the manual runs."""

import re

import pytest

from tests import scripts

PAGES = [scripts.ROOT / "README.md", *sorted(scripts.ROOT.glob("docs/*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": page.stem}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), names)
    assert "jm" in names
