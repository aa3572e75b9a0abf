"""The picture of an output against a continuous fidelity."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpytorch_ar1.data.dials import Dial
from gpytorch_ar1.data.names import index_of
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.plots.canvas import arrays, finish, new_axes, plain
from gpytorch_ar1.plots.model import setting_label, training_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Runs this close to the point, as a share of each input's range, were made there.
_SAME_POINT = 1e-5


def plot_convergence(
    model: AR1MultiFidelityGP,
    x: Any,
    along: int | str | None = None,
    *,
    fidelity: Mapping[int | str, float] | None = None,
    level: int | str | None = None,
    output: int | str = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The prediction at one point against a continuous fidelity, with its 95 % band, the limit and any runs there.

    Under an infinite target the axis is linear in the fidelity's inverse, so that the limit has a place on it.

    Args:
        model: A fitted model with ``target_fidelities``.
        x: One point, as `AR1MultiFidelityGP.predict` takes it.
        along: The fidelity that varies, by its column or name. By default the first.
        fidelity: The values of the others along the curve, as in `AR1MultiFidelityGP.predict`. Runs at other values
            are drawn hollow. The limit has all at their targets.
        level: By index or name. By default the highest on which the fidelity varies.
        output: The output, by index or name.
        ax: The axes to draw on.
    """
    schema, names, X = model.dataset.schema, model.names, model.dataset.X
    if not schema.column.dials:
        raise ValueError("The model has no continuous fidelity. Name one in target_fidelities=, or use plot_slice.")
    inputs, levels, y = training_rows(model)
    output, place = index_of(output, names.outputs, "output"), schema.dial_places[0]
    place = place if along is None else schema.dial_place(along, "along")
    dial, name = schema.column.dials[schema.dial_places.index(place)], schema.query_names[place]
    if level is None:
        varying = [int(own) for own in levels.unique() if len(X[levels == own, place].unique()) > 1]
        level = max(varying, default=len(names.levels) - 1) - len(names.levels)
    point, _, index, _ = model.dataset.read_points(x, level, fidelity, model.advisor.note)
    if point.numel() != schema.width:
        raise ValueError(f"x has {point.numel() // schema.width} points. Pass one.")
    if any(schema.dial_place(key, "fidelity") == place for key in fidelity or ()):
        raise ValueError(f"{name!r} varies in this picture. Leave it out of fidelity=, or choose another with along=.")
    point, level = point.reshape(1, -1), index - len(names.levels)
    others = {other: point[0, other] for other in schema.dial_places if other != place}
    x = schema.column.drop(point)

    # The points crowd towards the target, where a low order makes the curve steep.
    distances = dial.distance(X[:, place], name)
    grid = dial.value_at(distances.max() * torch.linspace(0, 1, 200).to(X).square())
    curve = model.predict(x.expand(len(grid), -1), level, fidelity={**others, place: grid})
    across, mean, lower, upper = arrays(
        _position(dial, grid), *(values[:, output] for values in (curve.mean, *curve.interval()))
    )
    ax, color = ax or new_axes(), f"C{index}"
    ax.plot(across, mean, color=color, label=plain(f"prediction{setting_label(model, others)}, with 95 % band"))
    ax.fill_between(across, lower, upper, color=color, alpha=0.2, linewidth=0)

    limit = model.predict(x, level)
    centre, low, high = (float(values[0, output]) for values in (limit.mean, *limit.interval()))
    ax.vlines(across[0], low, high, color="0.1", linewidth=1.5, zorder=3)
    ax.plot(across[0], centre, "D", color="0.1", zorder=4, label=_limit_label(centre, low, high))

    reach = _SAME_POINT * (inputs.amax(0) - inputs.amin(0)) + 1e-7 * x.abs()
    is_here = ((inputs - x).abs() <= reach).all(-1) & (levels == index) & ~y[:, output].isnan()
    is_on_curve = X[:, list(others)].isclose(point[:, list(others)]).all(-1)
    elsewhere = "runs at other " + " or ".join(schema.query_names[other] for other in others)
    for rows, face, label in [(is_here & is_on_curve, color, "runs"), (is_here & ~is_on_curve, "none", elsewhere)]:
        if rows.any():
            runs = arrays(_position(dial, X[rows, place]), y[rows, output])
            ax.plot(*runs, "o", color=color, markerfacecolor=face, zorder=5, label=plain(label))
    if math.isinf(dial.target):
        _label_inverse_axis(ax, dial, distances)
    if len(names.levels) > 1:
        ax.set_title(plain(f"level {names.levels[index]}"))
    return finish(ax, name, names.outputs[output])


def _position(dial: Dial, values: Tensor) -> Tensor:
    return 1 / values.abs() if math.isinf(dial.target) else values


def _limit_label(centre: float, low: float, high: float) -> str:
    """With as many digits as tell the ends of the interval apart."""
    digits = min(math.ceil(math.log10(max(abs(centre) / max(high - low, 1e-300), 1.0))) + 2, 10)
    return f"limit {centre:#.{digits}g} ({low:#.{digits}g} to {high:#.{digits}g})"


def _label_inverse_axis(ax: "Axes", dial: Dial, distances: Tensor) -> None:
    """Ticks at the runs' values if they are few, and else at round ones, as far as there is room."""
    values = dial.value_at(distances[distances > 0].unique()).tolist()
    if len(values) > 6:
        values = [float(f"{values[-1] * factor:.2g}") for factor in (8, 4, 2, 4 / 3, 1)]
    ticks = {0.0: "∞" if dial.target > 0 else "−∞"}
    for value in values:
        if 1 / abs(value) - max(ticks) > 0.06 * distances.max():
            ticks[1 / abs(value)] = f"{value:.6g}"
    ax.set_xticks(list(ticks), list(ticks.values()))
