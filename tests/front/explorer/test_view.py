import html
import re
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from browser import CHROMIUM, Browser

import jaxmoo as jm
from jaxmoo.front.explorer import content
from jaxmoo.model.spaces.base import as_space

MARKUP = "</script><b>a&amp;b"
CHOICES = ["=1+1", "<i>oak</i>", 'é, "x"']


def made_up(space, x, f, names, **fields):
    n = len(f)
    plain = {
        "g": np.zeros((n, 0)),
        "h": np.zeros((n, 0)),
        "constraint_names": (),
        "maximize": (False,) * len(names),
        "status": "ok",
        "message": "",
    }
    unused = dict.fromkeys(["archive", "history", "least_violating"])
    counts = {"n_evaluations": n, "n_gradients": 0, "n_invalid": 0}
    given = {"x": x, "f": f, "names": names, "space": as_space(space), "index": np.arange(n)}
    return jm.Result(method="SMC", **given, **unused, **counts, **plain | fields)


def mixed(n=11):
    t = np.linspace(0, 1, n)
    space = {"width": jm.Real(0, 1), "bolts": jm.Integer(0, 3), "@wood": jm.Categorical(CHOICES)}
    rates = np.arange(9.0 * n).reshape(n, 3, 3)
    rates[:, 1, 2] = np.nan
    return made_up(
        space,
        {"width": t.astype(np.float32), "bolts": np.arange(n) % 4, "@wood": np.arange(n) % 3},
        np.column_stack([10 * t, t**2, 1 - t]),
        ("=cost", MARKUP, "width"),
        maximize=(False, True, False),
        g=-t[:, None],
        constraint_names=("{{script}}",),
        trade_offs=rates,
        shadow_prices=np.full((n, 3, 1), np.inf),
    )


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    browser = Browser(tmp_path_factory.mktemp("browser"))
    yield browser
    browser.close()


def show(browser, result):
    result.explore().save(browser.folder / "front.html")
    browser.open(browser.folder / "front.html")
    assert browser.evaluate("document.body.className") == "ready"


def brush(browser, axis, *shares):
    browser.drag(*(browser.place(".axis-line", axis, down=s) for s in shares))


def test_a_reader_filters_picks_and_downloads_and_labels_stay_text(browser):
    result = mixed()
    show(browser, result)
    assert browser.texts("#count") == ["11 of 11 points"]
    assert browser.texts(".ytitle") == [f"{MARKUP} (max)"]
    assert browser.texts(".axis-title")[0] == "=cost (min)"
    assert set(CHOICES) <= set(browser.texts("#parallel .tick"))

    brush(browser, 0, 0.02, 0.2, 0.45)  # costs from 5.5 to 9.8
    assert browser.texts("#count") == ["4 of 11 points"]
    table = pd.read_csv(browser.download("#download"), index_col=0)
    expected = result.to_pandas().iloc[6:10]
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    assert table.columns[0] == "'=cost" and table["'@wood"][6] == "'=1+1"

    browser.drag(browser.place("#scatter .point", 7 + 1))  # seven grey points come first
    assert browser.texts("#picked") == ["Point 7"]
    assert browser.texts("#count") == ["4 of 11 points"]
    cells = browser.texts("#tables td")
    assert list(zip(cells[::2], cells[1::2], strict=True)) == [
        ("=cost (min)", "7"),
        (f"{MARKUP} (max)", "0.49"),
        ("width (min)", "0.3"),
        ("width", "0.7"),
        ("bolts", "3"),
        ("@wood", "<i>oak</i>"),
        ("{{script}}", "-0.7"),
        ("=cost", f"{result.trade_offs[7, 1, 0]:g}"),
        ("width", "unknown"),
        ("{{script}}", "∞"),
    ]
    assert not browser.texts("b, i")

    browser.drag(browser.place("#reset"))
    assert browser.texts("#count") == ["11 of 11 points"]
    left, bottom = browser.place("#scatter .point", 2)
    right, top = browser.place("#scatter .point", 4)
    browser.drag((left - 12, bottom + 6), (right, top), (right + 12, top - 6))
    assert browser.texts("#count") == ["3 of 11 points"]


def test_an_axis_holds_several_ranges_which_move_and_clear_and_axes_change_places(browser):
    show(browser, mixed())  # the first axis has the costs 0, 1, ..., 10, from the bottom

    def selected_costs():
        return browser.evaluate("selectedRows()")

    brush(browser, 0, 0.15, -0.1)  # past the top, which takes in the highest cost
    brush(browser, 0, 0.65, 0.85)
    assert selected_costs() == [2, 3, 9, 10]
    brush(browser, 0, 0.75, 0.55)
    assert selected_costs() == [4, 5, 9, 10]

    browser.drag(browser.place(".axis-title", 0), browser.place(".axis-title", 1))
    assert browser.texts(".axis-title")[1] == "=cost (min)"
    assert selected_costs() == [4, 5, 9, 10]
    brush(browser, 1, 0.3)
    assert selected_costs() == list(range(11))


def test_5000_points_with_many_variables_and_no_rates(browser):
    x = np.random.default_rng(0).random((5000, 40))
    x[:, 0] = np.linspace(0, 1, 5000)
    x[:, 1:39] = 0.5
    show(browser, made_up(jm.Real(0, 1, 40), x, np.c_[x[:, 0], 1 - x[:, 0]], ("a", "b")))
    assert browser.texts(".axis-title") == ["a (min)", "b (min)", "x[0]", "x[39]"]
    brush(browser, 3, 0.25, 0.5)
    low, high = browser.evaluate("filters.get(axes[3])[0]")
    assert (low, high) == pytest.approx((0.5, 0.75), abs=0.02)
    assert browser.texts("#count") == [
        f"{np.sum((low <= x[:, 39]) & (x[:, 39] <= high))} of 5000 points"
    ]
    browser.drag(browser.place("#scatter .nsewdrag"))
    assert len(browser.texts("#tables tr")) == 2 + 40
    assert browser.texts("#tables p") == ["This result has no trade-off rates."]


def test_an_empty_result_says_why(browser):
    show(browser, replace(mixed(0), status="infeasible", message="<b>too heavy</b>"))
    text = browser.evaluate("document.body.innerText")
    assert "no points" in text and "infeasible. <b>too heavy</b>" in text
    assert "Download" not in text


def test_a_notebook_gets_the_saved_page_in_a_frame(tmp_path):
    view = mixed().explore()
    view.save(tmp_path / "front.html")
    framed = re.search(r'srcdoc="([^"]*)"', view._repr_html_())[1]
    assert html.unescape(framed).encode() == (tmp_path / "front.html").read_bytes()


def test_numeric_choices_are_in_order_and_stay_numbers_and_rates_may_be_missing():
    result = made_up(jm.Categorical([10, -5, 2]), np.arange(3), np.eye(3)[:, :2], ("a", "b"))
    page = content.page_content(result)
    column = page["columns"][2]
    assert page["tradeOffs"] is None and page["shadowPrices"] is None
    assert column["cells"] == ["-5", "2", "10"] and column["values"] == [2, 0, 1]


def test_errors_say_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match=r"jaxmoo\[explore\]"):
        mixed().explore()
    monkeypatch.setattr(content, "_MOST_NUMBERS", 100)
    with pytest.raises(ValueError, match="smaller n_points"):
        mixed().explore()
