from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxmoo as jm
from jaxmoo.front.posterior import Posterior
from jaxmoo.model.spaces.base import as_space

RHO = np.array([0.0, 0.8])


def autoregressive(n_draws=8000):
    """A batch of two, whose unit-variance chains have the autocorrelations ``RHO``."""
    noise = np.random.default_rng(0).normal(size=(2, 4, n_draws + 100))
    z = np.stack(
        [lfilter([(1 - r**2) ** 0.5], [1, -r], e) for r, e in zip(RHO, noise, strict=True)]
    )
    z = z[..., 100:]
    space = as_space({"z": jm.Real(-9, 9), "f": jm.Real(0.1, 0.1, 2)})
    return Posterior(
        x={"z": z, "f": np.full((*z.shape, 2), 0.1)},
        f=np.stack([z, 3 + 2 * z], axis=-1),
        log_density=-(z**2) / 2,
        names=("=SUM(A1)", "$x_$"),
        maximize=(False, True),
        space=space,
        method="RandomWalk",
        parameters={"noise": z**2},
        statistics={"diverging": z > 99},
    )


BATCH = autoregressive()


def test_summaries_match_the_closed_forms_of_an_autoregression():
    efficiency = (1 - RHO) / (1 + RHO)
    np.testing.assert_allclose(BATCH.relative_efficiency()["z"], efficiency, rtol=0.25)
    error = BATCH.stderr("f")
    np.testing.assert_allclose(error, np.outer((32000 * efficiency) ** -0.5, [1, 2]), rtol=0.125)
    assert np.all(np.abs(BATCH.mean("f") - [0, 3]) < 4 * error)
    np.testing.assert_allclose(BATCH.interval("f")[1], [[1.96, 6.92]] * 2, atol=0.12)
    expected = RHO[:, None] ** np.arange(4)
    np.testing.assert_allclose(BATCH.autocorrelation(max_lag=3)["z"], expected, atol=0.03)
    np.testing.assert_allclose(BATCH.r_hat("noise"), 1, atol=0.005)
    assert list(BATCH.mean()) == ["z", "f"]
    assert np.isnan(BATCH.r_hat()["f"]).all() and not BATCH.stderr()["f"].any()


def test_diagnostics_see_a_drift_and_a_stray_group():
    z = BATCH.x["z"].copy()
    z[0, 2, :800] += 1
    scores = np.abs(BATCH.geweke(z))
    assert np.argwhere(scores > 4).tolist() == [[0, 2]]
    z[1, 0] += 2
    assert BATCH.r_hat(z)[1] > 1.3
    between = z[1].mean(axis=1).std(ddof=1) / 2
    assert replace(BATCH, _are_particles=True).stderr(z)[1] >= 0.999 * between


def test_tables_and_plots_keep_labels_as_text():
    table = BATCH.summary()
    assert table.loc[(1, "$x_$"), "mean"] == pytest.approx(BATCH[1].mean("f")[1])
    assert list(BATCH[0].summary().index) == ["'=SUM(A1)", "$x_$", "z", "f[0]", "f[1]", "noise"]
    small = autoregressive(50)[1]
    trace, marginals = small.plot_trace("$x_$"), small.plot_marginals(["$x_$", "f[0]"])
    np.testing.assert_array_equal(trace.axes[0].lines[3].get_ydata(), small.f[3, :, 1])
    for figure in (trace, marginals):
        figure.canvas.draw()
        plt.close(figure)


def test_arviz_agrees():
    arviz = pytest.importorskip("arviz")
    data = BATCH.to_arviz()
    assert data.posterior["f_"].dims == ("chain", "draw", "batch", "objective")
    assert data.sample_stats["diverging"].dims == ("chain", "draw", "batch")
    size = arviz.ess(data, var_names="z", method="mean")["z"]
    np.testing.assert_allclose(BATCH.effective_sample_size()["z"], size, rtol=0.03)


def test_arviz_keeps_variables_that_are_named_like_its_dimensions():
    pytest.importorskip("arviz")
    names = ["chain", "chain_", "draw", "objective", "batch", "lp", "lp_dim_0"]
    small = autoregressive(5)
    x = {name: np.full((2, 4, 5, 2), i) for i, name in enumerate(names)}
    data = replace(small, x=x, space=as_space({n: jm.Real(0, 9, 2) for n in names})).to_arviz()
    found = {name: data.posterior[name].values.max() for name in data.posterior.data_vars}
    assert [found[name] for name in ["chain__", "chain_", "draw_", *names[3:]]] == list(range(7))
    assert data.sample_stats["lp_"].dims == ("chain", "draw", "batch_")


def test_a_plot_says_what_it_leaves_out_and_a_notebook_shows_it_once(monkeypatch):
    small = autoregressive(5)[0]
    wide = replace(small, x=np.zeros((4, 5, 20)), space=jm.Real(0, 1, 20))
    figure = wide.plot_trace()
    assert "first 12 of 23" in figure.get_supxlabel()
    figure._repr_html_()
    assert plt.fignum_exists(figure.number)
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_html_()  # as IPython does with the value of a cell, before it shows open figures
    assert not plt.fignum_exists(figure.number)
    assert not wide.plot_trace("x[19]").get_supxlabel()
    plt.close()


def test_a_saved_posterior_opens(tmp_path):
    small = autoregressive(5)
    small.save(tmp_path / "draws")
    for path in (tmp_path / "draws", Path(__file__).parents[1] / "samples/posterior-v1.jaxmoo"):
        loaded = jm.load(path)
        np.testing.assert_allclose(loaded.x["z"], small.x["z"])
        assert (loaded.space, loaded.names, repr(loaded)) == (small.space, small.names, repr(small))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BATCH.mean("weights"), "of must be one of"),
        (lambda: BATCH.mean(np.ones(3)), "of must begin with the axes"),
        (lambda: BATCH.interval(level=90), "level must"),
        (lambda: BATCH.geweke(first=0.6), "first and last"),
        (lambda: BATCH.plot_trace(), r"posterior\[0\]"),
        (lambda: BATCH[0].plot_trace("y"), "labels must be among"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
