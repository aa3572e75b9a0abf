"""Pictures of a study."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_ar1.optimization import Study, Trial
from gpytorch_ar1.optimization.storage.penalties import penalised
from gpytorch_ar1.plots.canvas import MARKERS, finish, new_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_study(study: Study, *, result: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Every run against the cost spent, and the best feasible one of the target level. Infeasible runs are hollow.

    Args:
        study: The study.
        result: The objective to draw, or a result that has a constraint. By default the first objective.
        ax: Where to draw.
    """
    name = _outputs(study)[0] if result is None else result
    trials = [trial for trial in study.trials if trial.state != "pending"]
    spent, values = np.cumsum([trial.cost for trial in trials]), _values(study, trials, name)
    ax = ax or new_axes()
    _mark_runs(ax, study, trials, spent, values)
    _mark_limits(ax.axhline, study, name)
    if (failed := np.isnan(values)).any():
        heights = np.full(failed.sum(), 0.03)
        ax.plot(spent[failed], heights, "x", color="C3", transform=ax.get_xaxis_transform(), label="failed")
    if (direction := study.objectives.get(name)) in ("minimize", "maximize"):
        counts = [trial.is_feasible and trial.level == study.levels[-1] for trial in trials]
        best = (np.fmin if direction == "minimize" else np.fmax).accumulate(np.where(counts, values, np.nan))
        label = "best feasible at the target" if study.constraints else "best at the target"
        ax.step(spent, best, where="post", color="black", label=label)
    return finish(ax, "cost", name)


def plot_pareto(study: Study, objectives: Sequence[str] | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Two objectives of every run, with `Study.pareto_trials` ringed. Infeasible runs are hollow.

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
    _mark_runs(ax, study, trials, *(_values(study, trials, name) for name in names))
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
    return finish(ax, *(f"{name} ({study.objectives[name]})" for name in names))


def _outputs(study: Study) -> list[str]:
    return list({**study.objectives, **study.constraints})


def _values(study: Study, trials: list[Trial], name: str) -> np.ndarray:
    """NaN for a run that has no result, or only a penalty."""
    if name not in _outputs(study):
        raise ValueError(f"result={name!r} is not known. Pass one of {_outputs(study)}.")
    penalties = penalised(study.trials, _outputs(study))
    return np.array([t.values[name] if t.state == "complete" and t.number not in penalties else np.nan for t in trials])


def _mark_runs(ax: "Axes", study: Study, trials: list[Trial], x: np.ndarray, y: np.ndarray) -> None:
    is_feasible = np.array([trial.is_feasible for trial in trials], dtype=bool)
    for index, level in enumerate(study.levels):
        is_target, colour = level == study.levels[-1], f"C{index}"
        label = (plain(level) if isinstance(level, str) else f"level {level}") + " (target)" * is_target
        shown = np.array([trial.level == level for trial in trials], dtype=bool) & ~np.isnan(y)
        style: dict[str, Any] = {"marker": MARKERS[index % len(MARKERS)], "s": 30 if is_target else 14}
        ax.scatter(x[shown & is_feasible], y[shown & is_feasible], color=colour, label=label, **style)
        if (hollow := shown & ~is_feasible).any():
            ax.scatter(
                x[hollow], y[hollow], facecolors="none", edgecolors=colour, label=f"{label}, infeasible", **style
            )


def _mark_limits(draw: Callable[..., Any], study: Study, name: str) -> None:
    for count, limit in enumerate(end for end in study.constraints.get(name, ()) if end is not None):
        draw(limit, color="grey", linestyle="--", linewidth=1, label=None if count else plain(f"limit on {name}"))
