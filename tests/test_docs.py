import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmoo as jm

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: blocks
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


# Each of these checks what a page prints or says, from the variables that its code leaves.


def checkpoints(page):
    assert page.early.status == "stopped" and page.saved.progress < 1
    assert np.array_equal(page.result.f, page.uninterrupted.f)
    assert page.longer.n_evaluations == 40


def contributing(page):
    assert page.mutated.n_evaluations == 2050
    for result, tolerance in [(page.mutated, 0.03), (page.walked, 0.06)]:
        assert len(result) == 20 and result.n_evaluations <= 2050
        assert np.sqrt(result.f).sum(axis=1).max() < 1 + tolerance  # 1 on the front
        assert result.f.min(axis=0).max() < 0.01


def densify(page):
    on_the_front = np.sqrt(-np.log1p(-page.dense.f)).sum(axis=1)  # the distances to two centres
    assert len(page.dense) > 490 and np.allclose(on_the_front, 2, atol=0.02)
    assert len(page.one) == 1 and page.inverse.n_pieces == len(page.smooth.pieces) == 1


def discrete(page):
    assert page.ends.method == "Exact" and page.ends.x["on"].tolist() == [[1, 0, 0], [0, 1, 1]]
    assert page.schedules.x[0].tolist() == [1, 3, 0, 4, 2]  # the shortest job first
    assert not np.any(page.shares[:, 0] * page.shares[:, 1])


def exact(page):
    assert page.clean.f.tolist() == [[14, 6]] and page.clean.gap[0] == 0
    assert np.allclose(page.ends.f, [[-3, 4], [-1, 0]])
    assert abs(page.safest[0] - 1.75) < 1e-5


def finish(page):
    assert page.result.converged and np.all(page.result.x[-1] == 0)
    assert page.slope < 0 < page.worth
    assert page.quick.converged and page.quick.n_evaluations < 2000


def gibbs(page):
    assert len(page.result) == 100
    assert np.allclose(page.posterior.mean("f"), [0.5, -1.375], atol=0.05)
    assert page.lower < 0.05 / 2 < page.upper


def goals(page):
    assert np.allclose(page.result.x, [[7, 3]]) and np.allclose(page.result.deviations, [0, 0, 11])
    assert page.check.is_efficient and page.check.better is None
    assert page.table.ideal_point.tolist() == [0, 20, 0]
    assert page.table.nadir_point.tolist() == [80, 0, 50]


def indicators(page):
    assert jm.indicators.best_subset(page.front, ref=4, n_points=3).tolist() == [0, 1, 3]


def interactive(page):
    assert len(jm.load("plant.jaxmoo", page.plant).candidates) == 1
    cost, output, smoke = page.after - page.before
    assert cost <= 5 + 1e-9 and output > 0 and smoke < 0
    assert np.allclose(page.swt.rates[page.point.index[0], 1:], [17 / 3, 2 / 3])
    assert len(page.swt.preferred) == 1


def many_objectives(page):
    assert jm.indicators.reduce_objectives(page.front).omitted == ("f2", "f4")


def models(page):
    assert page.result.x[0]["w"].shape == (len(page.result), 4, 1)


def noise(page):
    assert np.all(np.abs(page.result.f[:, 0] - page.result.x**2) < 5 * page.result.stderr[:, 0])


def portfolios(page):
    assert len(page.result) == 9 and page.result.x[:, 2].max() <= 0.3 + 1e-6
    growth = (1 + page.test @ page.result.x[4]).prod()
    assert page.report.wealth["middle"].iloc[-1] == pytest.approx(growth)


def price_files(page):
    assert page.prices.to_dict("list") == {"ACME": [10.5, 11.5], "BOLT": [7.25, 7.5]}


def problems(page):
    assert np.all(page.result.x["pipes"] * page.result.x["diameter"] <= 0.5 + 1e-6)
    assert page.gloomy.evaluate([0, 1, 0]).f[0] < page.problem.evaluate([0, 1, 0]).f[0]
    assert page.cooler.evaluate({"fan": 1.0}).g[0] < 0
    assert page.x.shape == (500, 3) and page.x[:, 2].max() <= 0.2 + 1e-6


def pymoo(page):
    assert page.result.g.max() <= 0
    assert len(page.rewritten) == 100


def rankings(page):
    assert page.ranking.index[0] == "east"
    assert not page.convex.efficient["west"] and not page.general.efficient["west"]
    assert page.degrees.loc["gamble", "poor"] == 1 and page.degrees.loc["sure", "gamble"] == 2
    assert page.proposal == "large" and jm.load("plants.jaxmoo").history == ["medium"]
    assert page.design.ratios.round(3).tolist() == [1.402, 0.567, 1.031]


def sampling(page):
    assert abs(page.fitted.mean()["rate"] - 7 / 4) < 4 * page.fitted.stderr()["rate"]
    assert abs(page.fitted.log_normalizer.value - np.log(60 / 4**7)) < 0.05


def scalarizations(page):
    assert len(page.even) == 1 and page.stiff.f[0, 1] <= 0.01
    assert page.priced.f[0] @ [1, 50_000] < page.even.f[0] @ [1, 50_000]
    assert page.balanced(page.even.f[0]) < 0.25
    assert len(page.five) == 5
    assert page.density([2, 2, 1.5, 2]) > page.density([3, 3, 3, 3])


def sensitivity(page):
    assert np.allclose(page.effects.data["price"][1:-1], page.result.x[1:-1] ** 2)


def simulators(page):
    assert page.bag.evaluate([0, 0, 1, 1, 0]).f[1] == 70
    assert page.more.n_evaluations == 20


def solving(page):
    assert np.array_equal(jm.load("part.jaxmoo").f, page.part.f)


def transformations(page):
    assert page.reached > 0.95 and np.ptp(page.x) > 0.5


def tutorial(page):
    radius, height = page.result.x["radius"], page.result.x["height"]
    metal, volumes = page.result.f.T
    is_free = metal < 6 * np.pi * 4**2  # the best radius is within its bound
    best_volumes = np.sqrt(metal**3 / (54 * np.pi))  # at a height of twice the radius
    assert is_free[page.k] and np.allclose(volumes[is_free], best_volumes[is_free], rtol=0.01)
    assert np.median(height[is_free] / radius[is_free]) == pytest.approx(2, rel=0.05)
    assert page.result.trade_offs[page.k, 1, 0] == pytest.approx(radius[page.k] / 2, rel=0.05)
    assert page.choice.f[0, 1] == volumes[volumes >= 330].min()
    radius, height = page.refined.x["radius"], page.refined.x["height"]
    assert np.allclose(height[radius < 3.99], 2 * radius[radius < 3.99], rtol=1e-3)


def uncertainty(page):
    assert np.allclose([page.regret.x[0], page.regret.regret[0]], 75)


CHECKS = {
    "CONTRIBUTING.md": contributing,
    "checkpoints.md": checkpoints,
    "densify.md": densify,
    "discrete.md": discrete,
    "exact.md": exact,
    "finish.md": finish,
    "gibbs.md": gibbs,
    "goals.md": goals,
    "indicators.md": indicators,
    "interactive.md": interactive,
    "many-objectives.md": many_objectives,
    "models.md": models,
    "noise.md": noise,
    "portfolios.md": portfolios,
    "price-files.md": price_files,
    "problems.md": problems,
    "pymoo.md": pymoo,
    "rankings.md": rankings,
    "sampling.md": sampling,
    "scalarizations.md": scalarizations,
    "sensitivity.md": sensitivity,
    "simulators.md": simulators,
    "solving.md": solving,
    "transformations.md": transformations,
    "tutorial.md": tutorial,
    "uncertainty.md": uncertainty,
}


@pytest.mark.parametrize("page", sorted({*BLOCKS, *CHECKS}))
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    exec(compile("\n".join(BLOCKS[page]), page, "exec"), variables)
    plt.close("all")
    if page in CHECKS:
        CHECKS[page](SimpleNamespace(**variables))


def test_refreshing_a_page_replaces_its_output_and_draws_its_pictures(tmp_path):
    refresh_page = runpy.run_path(str(ROOT / "docs/tools/refresh.py"))["refresh_page"]
    first = "```python\nimport matplotlib.pyplot as plt\nn = 6\n```\n"
    second = "\nText.\n\n```python\nprint(7 * n)\nplt.plot([1, n])\n```\n"
    output, image = '\n```text title="Output"\n{}\n```\n', "\n![A line](pictures/line.png)\n"
    page = tmp_path / "page.md"
    page.write_text(first + output.format("stale") + second + image)
    for _ in range(2):
        refresh_page(page)
        assert page.read_text() == first + second + output.format(42) + image
    assert plt.imread(tmp_path / "pictures/line.png").std() > 0

    page.write_text(first + image)
    with pytest.raises(ValueError, match="opens no figure"):
        refresh_page(page)
