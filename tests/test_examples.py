"""The examples run."""

import re

from tests import scripts


def test_demo(tmp_path):
    output = scripts.run("examples/demo.py", tmp_path / "demo.png")
    assert output.count("Result: CONVERGED") == 2
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_tuning_closes_most_of_the_gap_to_the_planted_components():
    output = scripts.run("examples/tune_weight.py")
    first, *_, last, planted = map(float, re.findall(r"loss (\S+)", output))
    assert last - planted < (first - planted) / 3
