"""From a level's suspects to the table of outliers that a fit goes on with."""

import torch

from gpytorch_ar1.data.rows import Observations, Rows
from gpytorch_ar1.diagnostics.crashes import find_crashes
from gpytorch_ar1.diagnostics.residuals import Suspects
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.outliers import OutlierTable
from gpytorch_ar1.transforms.power import PowerTransform


def known_outliers(hierarchy: Hierarchy, keeps_earlier: bool) -> OutlierTable:
    """Those that a fit starts with: the runs that crashed, and with ``keeps_earlier`` the last fit's other outliers."""
    data, seeks = hierarchy.data, [space.spec.seeks_outliers for space in hierarchy.spaces]
    crashes = [
        crash
        for crash in (find_crashes(data) if any(seeks) else ())
        if seeks[crash.level] and data.noise[crash.index].isnan()
    ]
    index, predicted = (
        data.level.new_tensor([own.index for own in crashes]),
        data.y.new_tensor([own.expected for own in crashes]),
    )
    table = OutlierTable.of(
        data, index, predicted, (data.y[index] - predicted).square().clamp_max(1e100), torch.zeros_like(predicted)
    )
    earlier = hierarchy.outliers
    return table.joined(earlier.select((earlier.weight > 0) & ~torch.isin(earlier.y, table.y) & keeps_earlier))


def table_of(suspects: Suspects, rows: Rows, data: Observations, power: PowerTransform) -> OutlierTable:
    """The suspects in the user's units, each with the noise variance under which its residual is the most likely."""
    places = rows.index.new_tensor(suspects.places)
    residuals, variances = rows.y.new_tensor(suspects.residuals), rows.y.new_tensor(suspects.variances)
    index, weight = rows.index[places], (variances / residuals.square()).clamp(1e-300, 0.5)
    noise = (1 - weight) * (residuals * power.gain(data.y[index])).square()
    return OutlierTable.of(data, index, power.invert(rows.y[places] - residuals)[0], noise, weight)
