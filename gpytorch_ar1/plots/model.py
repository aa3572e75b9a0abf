"""Pictures of a model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.frames import as_frame
from gpytorch_ar1.data.names import index_of, matches
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.plots.canvas import MARKERS, arrays, finish, new_axes, plain, two_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS_DRAWN = 2000


def plot_slice(
    model: AR1MultiFidelityGP, along: int | str = 0, at: Any = None, *, output: int | str = 0, ax: "Axes | None" = None
) -> "Axes":
    """Every level's mean and 95 % band along one input, with the rows: the farther from the slice, the fainter.

    Continuous fidelities are at their targets. Runs at other values are drawn hollow, as the curve need not meet them.

    Args:
        model: A fitted model.
        along: The input that varies, by index or name.
        at: The other inputs: a whole point, or a mapping from names to values. By default the middle of the data,
            and the commonest category.
        output: The output, by index or name.
        ax: The axes to draw on.
    """
    ax, output = ax or new_axes(), index_of(output, model.names.outputs, "output")
    along, line = _line(model, along, at)
    x, levels, y = training_rows(model)
    offsets = (x - line[0]) / (x.amax(0) - x.amin(0)).clamp_min(1e-300)
    offsets[:, along] = 0
    opacity = (0.12 + 0.88 * (-30 * offsets.square().sum(-1)).exp()).clamp_max(1.0)
    nearest, is_exact = opacity.argsort(descending=True), rows_at_target(model)
    for level, name in enumerate(model.names.levels):
        prediction = model.predict(line, level - len(model.names.levels))
        style: dict[str, Any] = {"color": f"C{level}"}
        label = f"level {name}" if model.fidelity_feature is not None else "prediction"
        label += "" if is_exact[levels == level].all() else setting_label(model, model.target_fidelities)
        ax.plot(*arrays(line[:, along], prediction.mean[:, output]), label=plain(label), **style)
        grid, lower, upper = arrays(line[:, along], *(end[:, output] for end in prediction.interval()))
        ax.fill_between(grid, lower, upper, alpha=0.2, linewidth=0, **style)
        shown = nearest[levels[nearest] == level][:MOST_ROWS_DRAWN]
        style["marker"] = MARKERS[level % len(MARKERS)]
        scatter_runs(ax, x[shown, along], y[shown, output], opacity[shown], is_exact[shown], **style)
    return finish(ax, model.names.inputs[along], model.names.outputs[output])


def plot_cross_validation(
    model: AR1MultiFidelityGP, *, output: int | str = 0, ax: "tuple[Axes, Axes] | None" = None, **options: Any
) -> "tuple[Axes, Axes]":
    """Leave-one-out predictions against the observed outputs, and their standardised residuals, on two axes.

    ``options`` go to `AR1MultiFidelityGP.cross_validate`.
    """
    left, right = two_axes(ax)
    output, result = index_of(output, model.names.outputs, "output"), model.cross_validate(**options)
    fields = (result.observed, result.mean, (result.variance + result.noise).sqrt(), result.standardized_residuals)
    has_output = ~result.observed[:, output].isnan()
    observed, mean, deviation, residuals = arrays(*(field[has_output, output] for field in fields))
    name = f"{model.names.outputs[output]}{_transformed(model)}"

    left.errorbar(observed, mean, 1.96 * deviation, fmt="o", markersize=4, elinewidth=1, label="with 95 % interval")
    left.axline((observed.mean(),) * 2, slope=1, color="0.6", linewidth=1, zorder=0)
    left.set_title(f"RMSE {result.rmse.reshape(-1)[output]:.3g}, Q² {result.q2.reshape(-1)[output]:.4f}")
    right.axhspan(-1.96, 1.96, color="0.92", zorder=0, label="95 % belong here")
    right.axhline(0, color="0.6", linewidth=1, zorder=1)
    right.plot(mean, residuals, "o", markersize=4)
    right.set_ylim(np.array([-1, 1]) * max(3.0, 1.15 * np.abs(residuals).max()))
    return finish(left, f"observed {name}", f"predicted {name}"), finish(
        right, f"predicted {name}", "standardised residual"
    )


def plot_scale(
    model: AR1MultiFidelityGP, along: int | str = 0, at: Any = None, *, output: int | str = 0, ax: "Axes | None" = None
) -> "Axes":
    """ρ(x) between each pair of levels along one input, with its 95 % band. Arguments as in `plot_slice`."""
    names = model.names
    if len(names.levels) < 2:
        raise ValueError("A model of one level has no ρ. Use plot_slice.")
    ax, output = ax or new_axes(), index_of(output, names.outputs, "output")
    along, line = _line(model, along, at)
    for level in range(1, len(names.levels)):
        rho = model.predict_scale(line, level - len(names.levels))
        x, mean, lower, upper = arrays(line[:, along], *(values[:, output] for values in (rho.mean, *rho.interval())))
        ax.plot(x, mean, color=f"C{level}", label=plain(f"from {names.levels[level - 1]} to {names.levels[level]}"))
        ax.fill_between(x, lower, upper, color=f"C{level}", alpha=0.2, linewidth=0)
    return finish(ax, names.inputs[along], f"scale ρ{_transformed(model)}")


def _transformed(model: AR1MultiFidelityGP) -> str:
    transform = model.preprocessor.outcome_transform
    return "" if transform is None else f" (transformed by {type(transform).__name__})"


def training_rows(model: AR1MultiFidelityGP) -> tuple[Tensor, Tensor, Tensor]:
    """The rows' inputs, level indices and outputs, as the user gave them."""
    if model.batch_shape:
        raise ValueError("A plot is for a model of one training set, not a batch. Build a model of that one.")
    X, column = model.dataset.X, model.dataset.schema.column
    return column.drop(X), column.levels(X), model.preprocessor.untransform_outputs(X, model.dataset.Y)


def rows_at_target(model: AR1MultiFidelityGP) -> Tensor:
    """Whether each row has all continuous fidelities at their targets."""
    X, targets = model.dataset.X, model.target_fidelities
    return X[:, list(targets)].isclose(X.new_tensor(list(targets.values())), rtol=1e-6, atol=0).all(-1)


def setting_label(model: AR1MultiFidelityGP, setting: Mapping[int, Any]) -> str:
    """Words such as `` at cells = ∞``, from the values of continuous fidelities by column."""
    names = model.dataset.schema.query_names
    words = [f"{names[place]} = " + f"{float(value):g}".replace("inf", "∞") for place, value in setting.items()]
    return f" at {', '.join(words)}" if words else ""


def scatter_runs(ax: "Axes", across: Tensor, up: Tensor, opacity: Tensor, is_exact: Tensor, **style: Any) -> None:
    """Runs as markers, which are hollow for those that are short of a continuous fidelity's target."""
    from matplotlib.markers import MarkerStyle

    outline = MarkerStyle(style["marker"], "none")
    hollow: dict[str, Any] = {"marker": outline, "linewidths": 1, "label": "runs short of the target"}
    for rows, own in [(is_exact, style | {"linewidths": 0}), (~is_exact, style | hollow)]:
        if rows.any():
            x, y, alpha = arrays(across[rows], up[rows], opacity[rows])
            ax.scatter(x, y, s=24, alpha=alpha, zorder=3, **own)  # type: ignore[arg-type]


def _line(model: AR1MultiFidelityGP, along: int | str, at: Any) -> tuple[int, Tensor]:
    """The varying input's index, and points that span the data along it."""
    names, x = model.names.inputs, training_rows(model)[0]
    if isinstance(along, str) and matches([along], model.names.dials)[0]:
        raise ValueError(f"{along!r} is a continuous fidelity. Draw along it with plot_convergence.")
    index, (low, high) = index_of(along, names, "along"), x.aminmax(dim=0)
    if names[index] in model.categories:
        raise ValueError(f"{names[index]!r} holds categories. Draw along a numeric input, and choose one with at=.")
    point = (low + high) / 2
    for name in model.categories:
        point[names.index(name)] = x[:, names.index(name)].mode().values
    frame = None if isinstance(at, dict) and not at else as_frame(at, names)
    if frame is not None and (frame.is_named or isinstance(at, dict)):
        if len(frame) != 1:
            raise ValueError(f"at has {len(frame)} rows. Pass one point.")
        # A row of the training table may come whole, with its level, outputs and whatever else it holds.
        if not isinstance(at, dict) and frame.has(names):
            frame = frame.select(names)
        others = [] if isinstance(at, dict) else [model.names.level_column, *model.names.outputs]
        for place, key in enumerate(at if isinstance(at, dict) else frame.names):
            if key not in others:
                own = index_of(key, names, "at")
                known = model.dataset.schema.categories.get(own)
                point[own] = (frame.columns([place]).numbers() if known is None else known.encode(frame, place)).item()
    elif at is not None and not isinstance(at, dict):
        point = as_float_tensor(at if frame is None else frame.block, "at", x.device).flatten().to(x)
        if len(point) != len(names):
            raise ValueError(f"at has {len(point)} values. Pass one for each of {list(names)}, or a dict by name.")
    line = point.repeat(200, 1)
    line[:, index] = torch.linspace(low[index], high[index], len(line), dtype=x.dtype, device=x.device)
    return index, line
