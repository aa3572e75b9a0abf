"""The picture of the link between two levels."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.names import index_of
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.plots.canvas import MARKERS, arrays, finish, new_axes, plain
from gpytorch_ar1.plots.model import MOST_ROWS_DRAWN, rows_at_target, scatter_runs, training_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _POINTS_DRAWN, _NEIGHBOURS = 4000, 1000, 160


def plot_link(
    model: AR1MultiFidelityGP, level: int | str = -1, *, output: int | str = 0, ax: "Axes | None" = None
) -> "Axes":
    """A level against the one below: its rows, and the fitted curve with its 95 % band.

    The curve is the level's mean where the level below has that value, among inputs between the rows. The band holds
    the model's uncertainty and all that the inputs add, so it is wide where the level below is not the whole story.
    Continuous fidelities are at their targets. Runs at other values are hollow, and meet the level below at those.

    Args:
        model: A fitted model.
        level: The upper level, by index or name. By default the target.
        output: The output, by index or name.
        ax: The axes to draw on.
    """
    names = model.names
    index, output = (
        model.dataset.schema.level_index(level, model.advisor.note),
        index_of(output, names.outputs, "output"),
    )
    if not index:
        raise ValueError("The cheapest level has no level below it, and so no link. Ask for a higher one.")
    ax, color = ax or new_axes(), f"C{index}"
    x, levels, y = training_rows(model)
    points = _between_rows(x, [names.inputs.index(name) for name in model.categories])
    lower, own = (model.predict(points, at - len(names.levels)) for at in (index - 1, index))
    below, mean, variance = arrays(lower.mean[:, output], own.mean[:, output], own.variance[:, output])
    grid, curve, deviation = _smoothed(below, mean, variance)
    ax.plot(grid, curve, color=color, label="fitted link")
    ax.fill_between(grid, curve - 1.96 * deviation, curve + 1.96 * deviation, color=color, alpha=0.2, linewidth=0)
    ax.plot(
        below[:_POINTS_DRAWN], mean[:_POINTS_DRAWN], ".", color="0.4", markersize=1.5, zorder=1, label="predictions"
    )

    rows = ((levels == index) & ~y[:, output].isnan()).nonzero()[:, 0]
    rows = rows[:: len(rows) // MOST_ROWS_DRAWN + 1]
    if len(rows):
        settings = {place: model.dataset.X[rows, place] for place in model.target_fidelities}
        at_rows = model.predict(x[rows], index - 1 - len(names.levels), fidelity=settings)
        across, up, is_exact = at_rows.mean[:, output], y[rows, output], rows_at_target(model)[rows]
        height, low, high = arrays(up, *(end[:, output] for end in at_rows.interval()))
        ax.hlines(height, low, high, color="0.1", linewidth=1)
        scatter_runs(ax, across, up, torch.ones_like(up), is_exact, color="0.1", marker=MARKERS[0], label="rows")
    ax.set_title(plain(names.outputs[output]))
    return finish(ax, f"level {names.levels[index - 1]}", f"level {names.levels[index]}")


def _between_rows(x: Tensor, categorical: list[int]) -> Tensor:
    """Points on lines from one row to another, mostly near the first, whose categories they keep."""
    rng = np.random.default_rng(0)
    start, end = x[torch.as_tensor(rng.integers(len(x), size=(2, _POINTS)), device=x.device)]
    share = x.new_tensor(rng.random((_POINTS, 1)) ** 3).repeat(1, x.shape[1])
    share[:, categorical] = 0.0
    return start.lerp(end, share)


def _smoothed(below: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid along the level below, and the level's mean and deviation there, by local linear regression."""
    grid = np.linspace(np.quantile(below, 0.001), np.quantile(below, 0.999), 150)
    gaps = (below - grid[:, None]) / (np.ptp(grid) or 1.0)
    reach = np.partition(np.abs(gaps), _NEIGHBOURS, axis=1)[:, _NEIGHBOURS, None].clip(0.07)
    weights = np.exp(-2 * (gaps / reach) ** 2)
    weights /= weights.sum(1, keepdims=True)
    centre, average = (weights * gaps).sum(1, keepdims=True), (weights @ mean)[:, None]
    moments = (weights * (gaps - centre) * other for other in (mean - average, gaps - centre))
    covariance, spread = (terms.sum(1, keepdims=True) for terms in moments)
    slope = covariance / (spread + 1e-12)
    residuals = mean - average - slope * (gaps - centre)
    return grid, (average - slope * centre)[:, 0], np.sqrt((weights * (residuals**2 + variance)).sum(1))
