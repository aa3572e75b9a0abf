"""Pictures of a model or a study. Each function takes Matplotlib axes, or makes them, and returns them.

Matplotlib is an extra: install the package with ``[plot]``.
"""

from gpytorch_ar1.plots.convergence import plot_convergence
from gpytorch_ar1.plots.field import plot_field
from gpytorch_ar1.plots.link import plot_link
from gpytorch_ar1.plots.model import plot_cross_validation, plot_scale, plot_slice
from gpytorch_ar1.plots.sensitivity import plot_sobol
from gpytorch_ar1.plots.study import plot_pareto, plot_study
from gpytorch_ar1.plots.uncertainty import plot_calibration, plot_distribution

__all__ = [
    "plot_calibration",
    "plot_convergence",
    "plot_cross_validation",
    "plot_distribution",
    "plot_field",
    "plot_link",
    "plot_pareto",
    "plot_scale",
    "plot_slice",
    "plot_sobol",
    "plot_study",
]
