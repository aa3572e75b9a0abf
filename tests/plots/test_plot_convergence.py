"""The picture of convergence, and the other pictures of a model with continuous fidelities."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1
from gpytorch_ar1.plots import plot_convergence, plot_field, plot_link, plot_slice
from tests.meshes import TARGETS, ladder, limit, scattered, solve
from tests.problems import assert_close, points, table

matplotlib.use("agg")
X, Y = ladder()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def stacked():
    """Experiments above a solver, with two outputs."""
    x = points(6, seed=5).numpy()
    tables = [X, np.c_[x, np.zeros(6)]], [np.c_[Y, 2 * Y], np.outer(1.5 * limit(x), [1, 2])]
    return fit_ar1(AR1MultiFidelityGP.from_levels(*tables, target_fidelities={2: 0.0}))


def lines(ax):
    return {line.get_label().split(" ")[0].rstrip(","): line for line in ax.lines}


def test_it_draws_the_solvers_curve_band_limit_and_runs(stacked):
    point = X[-1:, :2]
    ax = plot_convergence(stacked, point, output=1)
    size, mean = lines(ax)["prediction"].get_data()
    assert (size[0], size[-1], ax.get_title()) == (0, 0.4, "level 0")
    assert_close(mean, 2 * solve(point, size), 0.02)
    assert_close(lines(ax)["runs"].get_data(), [[0.4, 0.2, 0.1], 2 * solve(point, np.array([0.4, 0.2, 0.1]))], 1e-12)
    ends = [end[0, 1].item() for end in stacked.predict(point, 0).interval()]
    assert_close(lines(ax)["limit"].get_xydata(), [[0, mean[0]]], 1e-9)
    assert_close(ax.collections[1].get_segments()[0][:, 1], ends, 1e-9)
    band = ax.collections[0].get_paths()[0].vertices
    assert_close(np.unique(band[band[:, 0] == 0, 1]), ends, 1e-9)
    assert "runs" not in lines(plot_convergence(stacked, point + 0.01))


def test_an_infinite_target_lies_at_zero_and_runs_at_other_settings_are_hollow():
    X, _ = scattered(40, 2)
    X[:4, :2], X[:4, 2], X[:4, 3] = 0.5, [0.2, 0.2, 0.2, 0.3], [2, 4, 8, 4]
    runs = pd.DataFrame(X, columns=["a", "b", "size", "steps"])
    model = fit_ar1(AR1MultiFidelityGP(runs, solve(X, *X[:, 2:].T), target_fidelities=TARGETS))
    ax = plot_convergence(model, runs.iloc[0], "steps")
    curve, end, on_curve, elsewhere = ax.lines
    inverse, mean = curve.get_data()
    assert_close(mean, solve(X[:1], 0.2) + inverse, 0.02)
    assert_close(end.get_xydata(), [[0, limit(X)[0]]], 0.03)
    assert list(on_curve.get_xdata()) == [1 / 2, 1 / 4, 1 / 8] and list(elsewhere.get_xdata()) == [1 / 4]
    assert elsewhere.get_markerfacecolor() == "none" and "at size = 0.2" in curve.get_label()
    texts = [tick.get_text() for tick in ax.get_xticklabels()]
    assert texts[0] == "∞" and [1 / float(text) for text in texts[1:]] == pytest.approx(ax.get_xticks()[1:])


def test_a_slice_does_not_pass_coarse_runs_off_as_the_limits(stacked):
    ax = plot_slice(stacked)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "level 0 at s2 = 0",
        "runs short of the target",
        "level 1",
    ]
    coarse, exact = ax.collections[1::2]
    assert len(coarse.get_offsets()) == len(X) and not len(coarse.get_facecolors()) and len(exact.get_facecolors())


def test_a_link_pairs_runs_with_the_level_below_on_their_own_mesh():
    model = fit_ar1(AR1MultiFidelityGP.from_levels([X, X[::4]], [Y, 2 * Y[::4]], target_fidelities={2: 0.0}))
    assert_close(plot_link(model).collections[-1].get_offsets().data, np.c_[Y[::4], 2 * Y[::4]], 1e-3)


def test_a_field_draws_all_levels_on_the_mesh_that_a_frame_names(stacked):
    cheap = plot_field(stacked, {"x0": X[0, 0], "x1": X[0, 1], "s2": 0.4}).lines[0]
    assert_close(cheap.get_ydata(), [Y[0], 2 * Y[0]], 1e-3)


def test_bad_arguments_are_named(stacked):
    for draw, message in [
        (lambda: plot_convergence(AR1MultiFidelityGP(*table()), [0.5, 0.5]), "no continuous fidelity"),
        (lambda: plot_convergence(stacked, X[:2, :2]), "2 points"),
        (lambda: plot_convergence(stacked, X[0, :2], "x0"), "is no continuous fidelity"),
        (lambda: plot_convergence(stacked, X[0, :2], fidelity={2: 0.1}), "varies in this picture"),
        (lambda: plot_slice(stacked, "s2"), "plot_convergence"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()
