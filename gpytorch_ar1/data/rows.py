"""Grouping one output's observations by level: repeats are merged, and nested points are found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.tensors import digest, map_tensors
from gpytorch_ar1.errors import RowsError


@dataclass(frozen=True)
class Observations:
    """``n`` observations in the user's order and units.

    Attributes:
        x: ``… x n x d`` inputs without the level column, and then each dial's distance from its target.
        level: ``… x n`` level indices.
        y: The ``n`` values of one output, or the ``… x n x m`` of several, with NaN where one is missing.
        noise: Their noise variances, with NaN where none is given.
    """

    x: Tensor
    level: Tensor
    y: Tensor
    noise: Tensor

    def select(self, index: Tensor) -> "Observations":
        return map_tensors(self, lambda values: values[index])

    def rows_of(self, output: int) -> Tensor:
        """The places of the rows that have this output."""
        return (~self.y[:, output].isnan()).nonzero()[:, 0]

    def of_output(self, output: int) -> "Observations":
        rows = replace(self, y=self.y[:, output], noise=self.noise[:, output])
        return rows.select(self.rows_of(output)) if rows.y.isnan().any() else rows

    def members(self) -> list["Observations"]:
        """The observations of each training set in a batch."""
        if self.x.ndim == 2:
            return [self]
        tables = (table.flatten(0, self.x.ndim - 3) for table in vars(self).values())
        return [Observations(*member) for member in zip(*tables, strict=True)]

    def joined(self, other: "Observations") -> "Observations":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Observations(*(torch.cat([old, new.detach()]) for old, new in pairs))

    def fingerprint(self, level: int, count: int | None = None) -> list[int]:
        """The number of a level's rows and a digest of their values; or those of its first ``count`` rows."""
        rows = self.select((self.level == level).nonzero()[:count, 0])
        return [len(rows.y), digest(rows.x, rows.y, rows.noise.nan_to_num(-1.0))]


@dataclass(frozen=True)
class Rows:
    """One level's rows, sorted so that nothing depends on the user's order.

    Attributes:
        x: ``n x d``, in the centred unit cube.
        y: ``n`` outputs.
        noise: ``n`` given noise variances; NaN stands for the level's own noise.
        index: Each row's place in the user's table.
        match: The place of the row one level down that is at the same point, or -1 if this row is not nested.
        replicate_variance: The pooled variance of repeated rows that disagree; 0 if there are none.
    """

    x: Tensor
    y: Tensor
    noise: Tensor
    index: Tensor
    match: Tensor
    replicate_variance: float

    def __len__(self) -> int:
        return len(self.y)

    def select(self, index: Tensor | slice) -> "Rows":
        return map_tensors(self, lambda values: values[index])


def group_rows(
    data: Observations, box: Box, noises: Sequence[float | None], inputs: Sequence[list[int] | None] = ()
) -> tuple[Rows, ...]:
    """Split the observations into levels. ``noises`` has each level's stated variance, or None if it is estimated.

    Cheap rows are repeats if they agree in the ``inputs`` that their level and those below are limited to.
    """
    unit = box.to_unit(data.x)
    grouped: list[Rows] = []
    for level, noise in enumerate(noises):
        index = (data.level == level).nonzero()[:, 0]
        x, match = unit[index], torch.full_like(index, -1)
        if grouped and len(grouped[-1]):
            match = match_points(x, grouped[-1].x, box)
            x = torch.where(match[:, None] >= 0, grouped[-1].x[match], x)
        limits = inputs[: level + 1] if level < len(noises) - 1 else ()
        used = sorted({at for limit in limits for at in limit or ()}) if limits and all(limits) else slice(None)
        grouped.append(_merge_repeats(Rows(x, data.y[index], data.noise[index], index, match, 0.0), noise, used))
    return tuple(grouped)


def match_points(x: Tensor, candidates: Tensor, box: Box) -> Tensor:
    """For each point of the unit cube, the candidate that equals it up to rounding, or -1."""
    # Six significant digits, as float32 and most CSV writers keep, but never a visible share of the box.
    tolerance = (5e-6 * (box.centre.abs() / box.width + 0.5)).clamp_max(2e-5)
    tree = KDTree((candidates / tolerance).detach().cpu().numpy(), balanced_tree=False)
    distance, nearest = tree.query((x / tolerance).detach().cpu().numpy(), p=np.inf, distance_upper_bound=1.0)
    return torch.from_numpy(np.where(np.isfinite(distance), nearest, -1)).to(x.device)


def _merge_repeats(rows: Rows, level_noise: float | None, used: list[int] | slice) -> Rows:
    if len(rows) < 2:
        return rows
    x, y, given = rows.x.cpu().numpy()[:, used], rows.y.cpu().numpy(), rows.noise.cpu().numpy()
    noise = np.nan_to_num(given, nan=-1.0 if level_noise is None else level_noise)
    order = np.lexsort((y, noise, *x.T[::-1]))
    x, y, noise = x[order], y[order], noise[order]
    # Under a known, positive noise every repeat is a measurement of its own.
    repeats = (x[1:] == x[:-1]).all(-1) & (noise[1:] == noise[:-1]) & (noise[1:] <= 0)
    agrees = np.diff(y) <= 1e-6 * y.std()
    contradicts = repeats & ~agrees & (noise[1:] == 0)
    if contradicts.any():
        pairs = rows.index.cpu().numpy()[np.union1d(order[:-1][contradicts], order[1:][contradicts])]
        raise RowsError(
            "The same inputs have different outputs in {}, although their noise is declared to be 0. "
            "Correct those rows, or let the noise be learned with noise='auto'.",
            np.sort(pairs).tolist(),
        )
    # Equal repeats are copies of one run, unless others differ. The level is then noisy, and every one is a
    # measurement.
    is_measured = (noise[1:] < 0) & (repeats & ~agrees).any()
    kept = np.concatenate([[True], ~repeats | is_measured])
    group = np.cumsum(np.concatenate([[True], ~repeats]))[kept] - 1
    deviation = y[kept] - (np.bincount(group, y[kept]) / np.bincount(group))[group]
    pooled = (deviation**2).sum() / max(len(group) - group[-1] - 1, 1)
    return replace(rows.select(torch.from_numpy(order[kept]).to(rows.x.device)), replicate_variance=float(pooled))
