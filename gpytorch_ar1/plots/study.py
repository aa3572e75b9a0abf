"""Pictures of a study."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_ar1.optimization import Study, Trial
from gpytorch_ar1.optimization.storage.penalties import penalised
from gpytorch_ar1.plots.canvas import MARKERS, new_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A front is drawn with this share of its extent to spare on its good side, and this one on its dominated side.
_NEAR_MARGIN, _FAR_MARGIN = 0.15, 1.0


def plot_study(study: Study, *, result: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Every run against the cost spent, and the best feasible one of the target level. Infeasible runs are hollow.

    Added runs cost nothing, so they stand side by side in a grey band before the first paid run.

    Args:
        study: The study.
        result: The objective to draw, or a result that has a constraint. By default the first objective.
        ax: Where to draw.
    """
    name = _outputs(study)[0] if result is None else result
    told = [trial for trial in study.trials if trial.state != "pending"]
    added = [trial for trial in told if trial.cost == 0 and not trial.attempts and trial.state != "discarded"]
    paid = [trial for trial in told if trial.cost or trial.attempts]
    width = sum(trial.cost for trial in paid) / 5 or 1.0
    spent = np.r_[np.linspace(-width, 0, len(added) + 2)[1:-1], np.cumsum([trial.cost for trial in paid])]
    is_kept = np.array([trial.state != "discarded" for trial in added + paid], dtype=bool)
    trials, spent = list(compress(added + paid, is_kept)), spent[is_kept]
    values, ax = _values(study, trials, name), ax or new_axes()
    if added:
        ax.axvspan(-width, 0, color="0.92", zorder=0, label="added runs")
    _mark_runs(ax, study, trials, spent, values)
    _mark_limits(ax.axhline, study, name)
    penalties = penalised(study.trials, study._problem)
    if (failed := np.array([t.state == "failed" or t.number in penalties for t in trials], dtype=bool)).any():
        heights = np.full(failed.sum(), 0.03)
        ax.plot(spent[failed], heights, "x", color="C3", transform=ax.get_xaxis_transform(), label="failed")
    if (direction := study.objectives.get(name)) in ("minimize", "maximize"):
        counts = [trial.is_feasible and trial.level == study.levels[-1] for trial in trials]
        best = (np.fmin if direction == "minimize" else np.fmax).accumulate(np.where(counts, values, np.nan))
        label = "best feasible at the target" if study.constraints else "best at the target"
        ax.step(spent, best, where="post", color="black", label=label)
    if added:
        ax.set_xticks([tick for tick in ax.get_xticks() if 0 <= tick <= (ax.get_xlim()[1] if paid else 0)])
    return _finish(ax, "cost", name)


def plot_pareto(study: Study, objectives: Sequence[str] | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Two objectives of every run, with `Study.pareto_trials` ringed. Infeasible runs are hollow.

    The view is fitted to the front, and the legend counts the runs that lie beyond it.

    Args:
        study: A study of several objectives.
        objectives: The two to draw, if it has more.
        ax: Where to draw.
    """
    names = list(study.objectives if objectives is None else objectives)
    if len(names) != 2 or len(set(names) & set(study.objectives)) != 2 or study.direction == "explore":
        raise ValueError(
            f"A front needs two objectives to minimize or maximize, and the study has {study.objectives}. "
            "Pass two of them as objectives, or use plot_study."
        )
    trials, ax = study.trials, ax or new_axes()
    values = [_values(study, trials, name) for name in names]
    _mark_runs(ax, study, trials, *values)
    for draw, name in zip((ax.axvline, ax.axhline), names, strict=True):
        _mark_limits(draw, study, name)
    front = sorted(study.pareto_trials, key=lambda trial: trial.values[names[0]])
    ax.plot(
        *(_values(study, front, name) for name in names),
        "o-" if len(study.objectives) == 2 else "o",  # Seen along a third objective, a front is no staircase.
        drawstyle="steps-post" if study.objectives[names[0]] == "minimize" else "steps-pre",
        color="black",
        linewidth=1,
        markersize=11,
        markerfacecolor="none",
        label="Pareto front",
    )
    is_beyond = np.zeros(len(trials), dtype=bool)
    for set_view, name, own in zip((ax.set_xlim, ax.set_ylim), names, values, strict=True):
        if view := _view(_values(study, front, name), own, study.objectives[name]):
            set_view(view)
            is_beyond |= (own < view[0]) | (own > view[1])
    if is_beyond.any():
        ax.plot([], [], " ", label=f"runs beyond the view: {is_beyond.sum()}")
    return _finish(ax, *(f"{name} ({study.objectives[name]})" for name in names))


def _view(front: np.ndarray, values: np.ndarray, direction: str) -> tuple[float, float] | None:
    """Limits that keep far runs from flattening the front. None if the front has no extent."""
    if not len(front) or not (extent := np.ptp(front)):
        return None
    below, above = (_NEAR_MARGIN, _FAR_MARGIN) if direction == "minimize" else (_FAR_MARGIN, _NEAR_MARGIN)
    near = values[(values >= front.min() - below * extent) & (values <= front.max() + above * extent)]
    margin = 0.05 * np.ptp(near)
    # The limits keep the values' sign, so that the scale can be made logarithmic.
    return max(near.min() - margin, near.min() / 2 if near.min() > 0 else -np.inf), near.max() + margin


def _finish(ax: "Axes", x_label: str, y_label: str) -> "Axes":
    """Label the axes, and put the legend above them, where it covers nothing."""
    ax.set(xlabel=plain(x_label), ylabel=plain(y_label))
    # Matplotlib leaves out labels that start with an underscore, as its own do and a level's name may.
    handles = [
        artist
        for artist in (*ax.collections, *ax.lines, *ax.patches)
        if not str(artist.get_label()).startswith("_child")
    ]
    legend = ax.legend(
        handles,
        [""] * len(handles),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3 if len(handles) <= 3 else 2,
        fontsize="small",
        frameon=False,
        borderaxespad=0.2,
    )
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))
    return ax


def _outputs(study: Study) -> list[str]:
    return list({**study.objectives, **study.constraints})


def _values(study: Study, trials: list[Trial], name: str) -> np.ndarray:
    """NaN for a run that has no result, or only a penalty."""
    if name not in _outputs(study):
        raise ValueError(f"result={name!r} is not known. Pass one of {_outputs(study)}.")
    penalties = penalised(study.trials, study._problem)
    return np.array(
        [t.values.get(name, np.nan) if t.state == "complete" and t.number not in penalties else np.nan for t in trials]
    )


def _mark_runs(ax: "Axes", study: Study, trials: list[Trial], x: np.ndarray, y: np.ndarray) -> None:
    is_feasible = np.array([trial.is_feasible for trial in trials], dtype=bool)
    groups = _groups(study, trials)
    for index, (label, is_member) in enumerate(groups):
        is_target, colour = index == len(groups) - 1, f"C{index}"
        shown = np.array(is_member, dtype=bool) & ~np.isnan(y)
        style: dict[str, Any] = {"marker": MARKERS[index % len(MARKERS)], "s": 30 if is_target else 14}
        ax.scatter(x[shown & is_feasible], y[shown & is_feasible], color=colour, label=label, **style)
        if (hollow := shown & ~is_feasible).any():
            ax.scatter(
                x[hollow], y[hollow], facecolors="none", edgecolors=colour, label=f"{label}, infeasible", **style
            )


def _groups(study: Study, trials: list[Trial]) -> list[tuple[str, list[bool]]]:
    """The label and the runs of each level. Continuous fidelities have two groups: the finest setting, and the rest."""
    levels = study.levels
    if isinstance(finest := levels[-1], dict):
        label = plain(", ".join(f"{name} = {value:g}" for name, value in finest.items()))
        return [("other settings", [t.level != finest for t in trials]), (label, [t.level == finest for t in trials])]
    labels = [plain(level) if isinstance(level, str) else f"level {level}" for level in levels]
    labels[-1] += " (target)"
    return [(label, [trial.level == level for trial in trials]) for label, level in zip(labels, levels, strict=True)]


def _mark_limits(draw: Callable[..., Any], study: Study, name: str) -> None:
    for count, limit in enumerate(end for end in study.constraints.get(name, ()) if end is not None):
        draw(limit, color="grey", linestyle="--", linewidth=1, label=None if count else plain(f"limit on {name}"))
