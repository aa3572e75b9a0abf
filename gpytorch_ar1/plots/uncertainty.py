"""The pictures of an output's distribution, and of calibrated parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpytorch_ar1.data.names import index_of
from gpytorch_ar1.plots.canvas import arrays, finish, new_axes, plain
from gpytorch_ar1.uncertainty.calibration import Calibration
from gpytorch_ar1.uncertainty.propagation import Propagation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_distribution(result: Propagation, *, output: int | str = 0, ax: "Axes | None" = None) -> "Axes":
    """The histogram of an output, with its mean and its 1 % and 99 % quantiles, each within its 95 % interval.

    Args:
        result: What `AR1MultiFidelityGP.propagate` returned.
        output: The output, by index or name.
        ax: The axes to draw on.
    """
    if not isinstance(result, Propagation):
        raise ValueError(f"result is a {type(result).__name__}. Pass the result of model.propagate().")
    output, ax = index_of(output, result.outputs, "output"), ax or new_axes()
    _histogram(ax, *arrays(result.samples[:, output]), color="0.75", label="posterior mean")
    marks = [
        (result.mean, "C0", "mean"),
        (result.quantile(0.01), "C1", "1 % and 99 %"),
        (result.quantile(0.99), "C1", ""),
    ]
    for estimate, colour, label in marks:
        value, lower, upper = (float(figure[output]) for figure in (estimate.value, *estimate.interval()))
        ax.axvline(value, color=colour, linewidth=1.2, label=label)
        ax.axvspan(lower, upper, color=colour, alpha=0.25, linewidth=0)
    return finish(ax, result.outputs[output], "density")


def plot_calibration(fit: Calibration, *, ax: Any = None) -> np.ndarray:
    """Each parameter's posterior beside its prior, and below those the samples of each pair of parameters.

    Args:
        fit: What `AR1MultiFidelityGP.calibrate` returned.
        ax: The ``p x p`` axes to draw on, as from ``plt.subplots(p, p)``.

    Returns:
        Those axes, as an array.
    """
    if not isinstance(fit, Calibration):
        raise ValueError(f"fit is a {type(fit).__name__}. Pass the result of model.calibrate().")
    count = len(fit.parameters)
    axes: Any = np.asarray(_new_grid(count) if ax is None else ax, dtype=object)
    if axes.size != count**2:
        raise ValueError(
            f"This plot needs {count} x {count} axes. Pass those of plt.subplots({count}, {count}), or none."
        )
    axes = axes.reshape(count, count)
    samples, prior, lower, upper = arrays(fit.samples.T, fit.prior_samples.T, *fit.interval())
    for (row, column), own in np.ndenumerate(axes):
        own.set_visible(column <= row)
        if column == row:
            _histogram(own, samples[row], label="posterior")
            # A sharp posterior would vanish in the prior's range, so the view is at most four times its own.
            low, high = own.get_xlim()
            _histogram(own, prior[row], histtype="step", color="0.3", label="prior")
            own.axvspan(lower[row], upper[row], color="C0", alpha=0.15, linewidth=0, label="95 %")
            reach, (least, most) = 1.5 * (high - low), own.get_xlim()
            own.set(xlim=(max(least, low - reach), min(most, high + reach)), yticks=[])
        elif column < row:
            own.scatter(samples[column], samples[row], s=3, alpha=0.3, linewidths=0)
            own.set_xlim(axes[column, column].get_xlim())
            own.set_ylabel(plain(fit.parameters[row]) if column == 0 else "")
        own.set_xlabel(plain(fit.parameters[column]) if row == count - 1 else "")
    axes[0, 0].legend(fontsize="small")
    return axes


def _new_grid(count: int) -> np.ndarray:
    figure = new_axes().figure
    figure.clear()
    figure.set_size_inches(2 + 2.2 * count, 1.4 + 1.8 * count)
    return figure.subplots(count, count, squeeze=False)


def _histogram(ax: "Axes", values: np.ndarray, **style: Any) -> None:
    """A density, without the few extreme values that would squeeze the rest into one bar."""
    low, high = np.quantile(values, [5e-4, 1 - 5e-4])
    # A constant gets one narrow bar.
    pad = max(1e-9 * abs(high) - (high - low), 0)
    ax.hist(values, min(int(len(values) ** 0.5 / 2) + 1, 60), range=(low - pad, high + pad), density=True, **style)
