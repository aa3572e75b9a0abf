"""The picture of all outputs at one point."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_ar1.data.frames import as_frame
from gpytorch_ar1.data.names import matches
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.errors import listed
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.plots.canvas import arrays, finish, new_axes, plain, two_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_field(
    model: AR1MultiFidelityGP, x: Any, coordinates: Any = None, *, observed: Any = None, ax: Any = None
) -> "Axes | tuple[Axes, Axes]":
    """The target's predicted curve with its 95 % band, beside the cheaper levels' curves.

    On a plane it draws two maps instead: the target's mean, and half the width of its band.

    Args:
        model: A fitted model with several outputs, with or without ``components``.
        x: One point, as `AR1MultiFidelityGP.predict` takes it.
        coordinates: Where the outputs lie: ``m`` numbers, or ``m x 2``; or a dict or series of those by output.
            By default 0, 1, ….
        observed: The outputs of a run at that point, to draw over a curve.
        ax: The axes to draw on, or two for a plane.
    """
    count, prediction = model.num_outputs, model.predict(x)
    if prediction.mean.numel() != count:
        raise ValueError(f"x has {prediction.mean.numel() // count} points. Pass one.")
    (places,) = arrays(as_float_tensor(_in_order(coordinates, model.names.outputs), "coordinates"))
    if places.shape not in ((count,), (count, 1), (count, 2)):
        raise ValueError(f"coordinates has shape {places.shape}. Pass {count} numbers, or {count} x 2 on a plane.")
    mean, lower, upper = arrays(*(values.flatten() for values in (prediction.mean, *prediction.interval())))
    if places.size > count:
        if observed is not None:
            raise ValueError("observed is drawn over a curve, and not on a plane. Leave it out.")
        return _draw_maps(places, {"mean": mean, "half the width of the 95 % band": (upper - lower) / 2}, ax)

    ax, names, order = ax or new_axes(), model.names.levels, _drawing_order(places.ravel())
    places, mean, lower, upper = (values.ravel()[order] for values in (places, mean, lower, upper))
    X = model.dataset.read_points(x, -1, None, model.advisor.note)[0]
    point, setting = model.dataset.schema.column.drop(X), {place: X[..., place] for place in model.target_fidelities}
    for level, name in enumerate(names[:-1]):
        (curve,) = arrays(model.predict(point, level - len(names), fidelity=setting).mean.flatten())
        ax.plot(places, curve[order], "--", color=f"C{level}", linewidth=1, label=plain(f"level {name}"))
    color = f"C{len(names) - 1}"
    ax.plot(places, mean, color=color, label=plain(f"level {names[-1]}, with 95 % band"))
    ax.fill_between(places, lower, upper, color=color, alpha=0.25, linewidth=0)
    if observed is not None:
        (values,) = arrays(
            model.dataset.schema.read_outputs(observed, "observed", prediction.mean.device, model.advisor.note)
        )
        if values.size != count:
            raise ValueError(f"observed has {values.size} values. Pass the {count} outputs of one run.")
        ax.plot(places, values.ravel()[order], "k.", markersize=4, label="observed")
    return finish(
        ax, "output" if coordinates is None else str(getattr(coordinates, "name", None) or "position"), "value"
    )


def _in_order(coordinates: Any, outputs: Sequence[str]) -> Any:
    """Coordinates that are labelled with the outputs' names go by those."""
    if coordinates is None:
        return range(len(outputs))
    if isinstance(coordinates, Mapping):
        labels, values = list(coordinates), list(coordinates.values())
    elif (frame := as_frame(coordinates)) is not None:
        labels, values = list(frame.labels), list(frame.numbers())
    else:
        return coordinates
    found = matches(outputs, list(map(str, labels)))
    if all(found):
        return [values[places[0]] for places in found]
    if (any(found) and any(isinstance(label, str) for label in labels)) or isinstance(coordinates, Mapping):
        absent = (name for name, places in zip(outputs, found, strict=True) if not places)
        raise ValueError(f"coordinates has none for the outputs {listed(absent)}. Add them, or pass an array.")
    return values


def _drawing_order(places: np.ndarray) -> np.ndarray:
    """Ascending, unless the curve only turns back once or twice, as around an aerofoil."""
    steps = np.diff(places)
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    return np.arange(len(places)) if turns <= 2 else places.argsort(kind="stable")


def _draw_maps(places: np.ndarray, maps: dict[str, np.ndarray], ax: Any) -> "tuple[Axes, Axes]":
    pair = two_axes(ax)
    for axes, (title, values), colors in zip(pair, maps.items(), ("viridis", "magma"), strict=True):
        axes.figure.colorbar(axes.tricontourf(places[:, 0], places[:, 1], values, levels=20, cmap=colors), ax=axes)
        axes.set(title=title, aspect="equal")
    return pair
