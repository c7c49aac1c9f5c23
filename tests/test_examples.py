import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from legibility import illegible

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_ends_in_a_legible_picture_or_a_table(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    plt.close("all")
    runpy.run_path(str(script), run_name="__main__")
    figures = [plt.figure(number) for number in plt.get_fignums()]
    assert figures or capsys.readouterr().out
    assert not [fault for figure in figures for fault in illegible(figure)]
