"""Pictures of a study with constraints and several objectives."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt

from gpytorch_ar1 import AR1Warning, Study
from gpytorch_ar1.plots import plot_pareto, plot_study

matplotlib.use("agg")

RUNS = [
    ("coarse", 0.0, 9.0, 0.5),
    ("fine", 4.0, 5.0, 0.5),
    ("fine", 1.0, 8.0, 2.0),
    ("fine", 2.0, 3.0, 0.5),
    ("fine", 3.0, 2.0, 0.5),
    ("fine", -1e30, 2.0, 0.5),
]


@pytest.fixture
def study():
    objectives = {"mass": "minimize", "lift": "maximize"}
    study = Study([[0], [9]], costs={"coarse": 1, "fine": 10}, objectives=objectives, constraints={"load": (0, 1)})
    with pytest.warns(AR1Warning, match="penalty"):
        for x, (level, *values) in enumerate(RUNS):
            study.tell(study.enqueue([x], level), dict(zip(["mass", "lift", "load"], values, strict=True)))
    yield study
    plt.close("all")


def drawn(ax):
    lines = {line.get_label(): np.column_stack(line.get_data()).tolist() for line in ax.lines}
    return lines | {dots.get_label(): dots.get_offsets().tolist() for dots in ax.collections}


def test_the_front_is_drawn_among_runs_marked_by_level_and_feasibility(study):
    assert drawn(plot_pareto(study)) == {
        "Pareto front": [[2, 3], [4, 5]],
        "coarse": [[0, 9]],
        "fine (target)": [[4, 5], [2, 3], [3, 2]],
        "fine (target), infeasible": [[1, 8]],
        "runs beyond the view: 2": [],
    }
    assert drawn(plot_pareto(study, ["lift", "mass"]))["Pareto front"] == [[3, 2], [5, 4]]


def test_progress_counts_only_feasible_target_runs(study):
    shown = drawn(plot_study(study))
    assert shown["best feasible at the target"][1:] == [[11, 4], [21, 4], [31, 2], [41, 2], [51, 2]]
    assert [cost for cost, _ in shown["failed"]] == [51]
    assert drawn(plot_study(study, result="lift"))["best feasible at the target"][-1] == [51, 5]


def test_a_limited_result_is_drawn_with_its_limits(study):
    heights = [line.get_ydata()[0] for line in plot_study(study, result="load").lines if line.get_linestyle() == "--"]
    assert heights == [0, 1]


def test_what_cannot_be_drawn_is_named(study):
    with pytest.raises(ValueError, match="result='drag' is not known"):
        plot_study(study, result="drag")
    with pytest.raises(ValueError, match="needs two objectives"):
        plot_pareto(study, ["mass", "load"])


def test_a_far_run_does_not_flatten_the_front_and_the_legend_covers_nothing(study):
    study.add([8], "fine", {"mass": 30.0, "lift": 1.0, "load": 0.5})
    ax = plot_pareto(study)
    ax.figure.canvas.draw()
    assert 4 < ax.get_xlim()[1] < 7 and not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_added_runs_stand_apart_and_a_level_may_start_with_an_underscore():
    study = Study([[0], [1]], costs={"_coarse": 1, "_fine": 10})
    study.tell(study.enqueue([0.9]), 0.5)
    study.add([[0.1], [0.5], [0.7]], "_fine", [3.0, 2.0, 1.0])
    study.discard(3)
    ax = plot_study(study)
    (first, _), (second, _), paid = drawn(ax)["_fine (target)"]
    assert first < second < 0 and paid == [10, 0.5]
    assert {"_coarse", "added runs"} <= {text.get_text() for text in ax.get_legend().get_texts()}
