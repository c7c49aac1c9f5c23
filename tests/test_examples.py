import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from legibility import illegible

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
@pytest.mark.filterwarnings("error:.*Newton steps stalled:RuntimeWarning")
def test_an_example_ends_in_a_legible_picture_or_a_table(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    plt.close("all")
    runpy.run_path(str(script), run_name="__main__")
    figures = [plt.figure(number) for number in plt.get_fignums()]
    assert figures or capsys.readouterr().out
    assert not [fault for figure in figures for fault in illegible(figure)]


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_is_in_the_list_and_has_its_picture_in_the_gallery(script):
    assert f"]({script.name})" in (ROOT / "examples" / "README.md").read_text()
    assert (ROOT / "docs" / "pictures" / "examples" / f"{script.stem}.png").is_file()
