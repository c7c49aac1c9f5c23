import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxmoo as jm

ANGLES = np.linspace(0, np.pi / 2, 200)
ARC = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def radial_error(rows):
    return np.abs(np.linalg.norm(rows, axis=1) - 1)


def test_noise_and_an_outlier_are_smoothed_away():
    noisy = ARC * (1 + 0.002 * np.random.default_rng(0).standard_normal((200, 1)))
    noisy[100] *= 0.97
    (curve,) = jm.smooth_front(noisy, span=0.3, max_gap=0.2).pieces
    assert radial_error(curve).max() < 0.003  # the outlier lies 0.03 off
    assert np.all(np.diff(curve[:, 0]) > -1e-4)


def test_a_plot_leaves_gaps_open():
    smooth = jm.smooth_front(np.delete(ARC, slice(80, 120), axis=0))
    ax = smooth.plot(label="front", color="red")
    assert len(ax.lines) == 2
    assert ax.get_legend_handles_labels()[1] == ["front"]
    drawn = np.vstack([line.get_xydata() for line in ax.lines])
    assert KDTree(drawn).query(ARC[100])[0] > 0.15
    assert smooth.labels[smooth.points[:, 0].argsort()].tolist() == [0] * 80 + [1] * 80
    assert len(jm.smooth_front(smooth.points, max_gap=0.5).pieces) == 1


def test_points_are_projected_on_the_boundary():
    problem = jm.problems.martin_linear()
    rough = jm.solve(problem, jm.RandomSearch(project=False, evolve=False), max_evaluations=300)
    smooth = jm.smooth_front(rough, problem)

    def slack(f):
        return np.min(
            np.array([3, 1.5, 1.1, 1, 1]) - f @ [[2.7, 1, 1 / 3, 1, 0], [1, 1, 1, 0, 1]], 1
        )

    assert slack(rough.f).max() > 0.02
    assert -1e-6 < slack(smooth.points).min() <= slack(smooth.points).max() < 5e-4
    assert len(smooth.pieces) == 1
    assert smooth.n_evaluations > len(rough)


def test_surfaces_get_a_mesh_for_each_piece():
    w = jm.directions(3, 1000)
    f = (w / np.linalg.norm(w, axis=1)[:, None])[abs(w[:, 0] - w[:, 1]) > 0.15]
    smooth = jm.smooth_front(f)
    assert len(smooth.pieces) == 2
    assert max(radial_error(rows).max() for rows in smooth.pieces) < 0.002
    assert all(
        len(mesh) > len(rows) for rows, mesh in zip(smooth.pieces, smooth.triangles, strict=True)
    )
    assert len(smooth.plot().collections) == 3


def test_degenerate_and_many_objective_fronts():
    flat = jm.smooth_front(np.column_stack([ARC, np.full(200, 5)]))
    assert np.all(flat.pieces[0][:, 2] == 5)
    assert radial_error(flat.pieces[0][:, :2]).max() < 1e-3
    assert len(flat.plot().lines) == 1
    assert jm.smooth_front([[1, 2], [3, 4]]).pieces[0].tolist() == [[1, 2]]
    np.testing.assert_allclose(jm.smooth_front([[0, 1], [1, 0]]).pieces[0].sum(axis=1), 1)
    many = jm.smooth_front(jm.directions(5, 210))
    np.testing.assert_allclose(many.pieces[0].sum(axis=1), 1)
    assert len(many.plot().get_xticks()) == 5


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"front": [[1.0], [2.0]]}, ValueError, "two or more objectives"),
        ({"front": [[1, np.nan]]}, ValueError, "front must not contain NaN"),
        ({"max_gap": 0}, ValueError, "max_gap must be one number above 0"),
        ({"span": 2}, ValueError, "span must be one number above 0 and of at most 1"),
        ({"problem": jm.problems.martin_linear()}, TypeError, "front must be a Result"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        jm.smooth_front(**{"front": ARC} | arguments)
