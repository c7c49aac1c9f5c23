import os
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).parents[1]


def test_the_notebook_runs_to_its_pictures_and_a_chosen_point(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [ROOT, ROOT / "kernels"])))
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    notebook = nbformat.read(ROOT / "examples" / "colab.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    tables = [data["text/html"] for data in shown if "text/html" in data]
    text = "".join(output.get("text", "") for output in outputs)
    text += "".join(data.get("text/plain", "") for data in shown)

    assert sum("image/png" in data for data in shown) == 6
    assert sum("wasted a day" in table and "<table" in table[:500] for table in tables) == 2
    assert any("d wasted a day / d missed a day" in table for table in tables)
    assert any(table.startswith("<iframe") for table in tables)
    assert "optimal globally" in text and "Solved by Exact" in text
    assert "Warning" not in text
