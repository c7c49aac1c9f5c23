import dataclasses
import io
import os
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.front import storage
from jaxmoo.model.spaces.base import as_space

SAMPLE = Path(__file__).parents[1] / "samples" / "result-v1.jaxmoo"


@pytest.fixture
def result():
    """min (x[0], x[1], 1 - x[0] - x[1]) over a Simplex(3), with awkward labels."""
    yield jm.load(SAMPLE)
    plt.close("all")


def test_version_1_opens_and_saves_whole(result, tmp_path):
    assert result.names == ("=SUM(A1)", "<b>", "$x_$")
    assert result.space == jm.Simplex(3)
    assert result.f.shape == (5, 3)
    np.testing.assert_allclose(result.f, result.x, atol=1e-6)
    result.save(tmp_path / "copy")
    np.testing.assert_equal(vars(jm.load(tmp_path / "copy")), vars(result))
    assert "5 points by SMC" in repr(result)


def test_bad_files_are_named(tmp_path):
    path, whole = tmp_path / "bad", SAMPLE.read_bytes()
    flipped = whole.replace(b'"status"', b'"statuz"')
    for content, cause in [
        (whole[:900], "truncated"),
        (flipped, "damaged"),
        (pickle.dumps([1]), "not a jaxmoo file"),
        (b"", "not a jaxmoo file"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            jm.load(path)
    storage.write(path, "result", 3, {})
    with pytest.raises(ValueError, match="version 3, newer"):
        jm.load(path)


def test_a_failed_write_leaves_the_old_file(result, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    (tmp_path / "front").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        result.save(tmp_path / "front")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_labels_stay_text_in_tables(result):
    table = result.to_pandas()
    assert table.to_csv(index=False).startswith("'=SUM(A1),<b>,$x_$,x[0]")
    assert "<b>" not in table._repr_html_()
    np.testing.assert_array_equal(table.to_numpy(), np.hstack([result.f, result.x]))


def test_each_kind_of_plot_draws_with_labels_as_text(result):
    flat = dataclasses.replace(result, f=result.f[:, 1:], names=result.names[1:]).plot()
    space, parallel = result.plot(), result.plot("parallel")
    np.testing.assert_array_equal(flat.collections[0].get_offsets(), result.f[:, 1:])
    assert space.get_zlabel() == flat.get_ylabel() == "$x_$"
    assert len(parallel.collections[1].get_segments()) == 5
    for ax in (flat, space, parallel):
        ax.figure.savefig(io.BytesIO())  # raises if a label is parsed as mathematics
    with pytest.raises(ValueError, match="kind must be"):
        result.plot("2d")


def test_version_1_opens_with_every_kind_of_space_and_the_goals():
    """``Exact`` had the goals cost <= 5, where the least is 6, then gain >= 3, at most 2.7."""
    result = jm.load(SAMPLE.with_stem("result-v1-goals"))
    space = {
        "r": jm.Real([1, 2], [3, 4], log=True, names=["u", "v"]),
        "n": jm.Integer(0, np.inf),
        "b": jm.Binary(2),
        "c": jm.Categorical(["oak", 2.5, None]),
        "s": jm.Simplex(3, 0.1, 0.7, (1, 2)),
    }
    assert result.space == as_space(space) and result.maximize == (False, True)
    row = result.to_pandas().iloc[0]
    assert row[["cost", "u", "n", "c", "enough", "one"]].tolist() == [6, 1, 2, "oak", 0, 0]
    np.testing.assert_allclose([*result.deviations, *result.gap], [1, 0.3, 0], atol=1e-6)
    assert result.goals.to_pandas().priority.tolist() == [1, 2]


def test_version_1_opens_with_the_least_violating_point():
    """``x`` in [0, 1] had to be at least 2."""
    result = jm.load(SAMPLE.with_stem("result-v1-infeasible"))
    assert (result.status, result.f.shape) == ("infeasible", (0, 2))
    np.testing.assert_equal(result.least_violating, (1, [1, -1], {"far": 1}))
