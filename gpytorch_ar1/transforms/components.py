"""Finding the bases of a field by principal components, and measuring what they miss."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import torch
from scipy.linalg import qr
from torch import Tensor
from torch.nn.functional import one_hot

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import match_points
from gpytorch_ar1.transforms.field import FieldBasis, check_complete

_MOST_ROWS_PER_LEVEL, _NUM_FOLDS, _LEAST_NESTED_POINTS, _NUM_SHAPES = 400, 10, 4, 8
# A direction this much weaker than the strongest is rounding.
_ROUNDING = 1e-7


class FieldRows:
    """The rows of a field, ``n x d`` inputs with their levels and ``n x m`` outputs, about each level's mean.

    Attributes:
        centre: ``L x m``. A level without rows has the mean of the nearest below, or else above.
    """

    def __init__(self, x: Tensor, level: Tensor, Y: Tensor, num_levels: int) -> None:
        check_complete(Y)
        places = [(level == index).nonzero()[:, 0] for index in range(num_levels)]
        self.centre = torch.stack(
            [Y[places[index]].mean(0) for index in _nearest_with_rows([len(rows) for rows in places])]
        )
        self._gains = _gains(x, Y, places)
        kept = torch.cat([rows[:: len(rows) // _MOST_ROWS_PER_LEVEL + 1] for rows in places])
        self._level, self._Y = level[kept], Y[kept]
        # All runs at one point share a fold, as a new point has none.
        self._fold = x[kept].unique(dim=0, return_inverse=True)[1] % _NUM_FOLDS

    @cached_property
    def principal(self) -> "PrincipalComponents":
        """The outputs as they are, where the leading directions pool what all outputs have in common."""
        return self._components(torch.ones_like(self.centre))

    def aligned(self) -> "PrincipalComponents":
        """Each output of a cheap level with the sign and size that it has on the target."""
        return self._components(self._gains)

    def _components(self, gains: Tensor) -> "PrincipalComponents":
        weights = _row_weights(self._level, len(self.centre))
        spread = (weights * (self._Y - self.centre[self._level]) / gains[self._level]).norm(dim=0)
        # The square root lets quiet outputs count, and yet does not raise their noise to the size of the loud ones.
        largest = float(spread.max()) or 1.0
        units = gains * (spread.clamp_min(1e-12 * largest) * largest).sqrt()
        rows = (self._Y - self.centre[self._level]) / units[self._level]
        return PrincipalComponents(rows, self._level, self._fold, units)


class PrincipalComponents:
    """The principal directions of scaled rows. Each level counts the same, however many rows it has.

    Attributes:
        variances: Along the directions that are more than rounding, descending. There is at least one.
    """

    def __init__(self, rows: Tensor, level: Tensor, fold: Tensor, units: Tensor) -> None:
        # The folds work in the span of the rows, which is small however many outputs there are.
        self._span, triangle = torch.linalg.qr(rows.T)
        self._rows, self._level, self._fold, self._units = triangle.T, level, fold, units
        self.variances, self._directions, _ = self._decompose(torch.ones_like(level, dtype=torch.bool))

    def count_for(self, share: float, most: int) -> int:
        """The fewest directions that miss at most this share of the variance, or after which there is only noise."""
        variances = self.variances.tolist()
        for count in range(1, min(len(variances), most)):
            # White noise has a flat spectrum.
            is_noise = 2 * count + 4 < len(variances) and variances[count] < 2 * variances[2 * count + 4]
            if is_noise or sum(variances[count:]) <= share * sum(variances):
                return count
        return min(len(variances), most)

    def basis(self, count: int, is_local: bool = False) -> FieldBasis:
        """The leading directions; or those of the same span that each lie as near as they can to one output."""
        directions = self._directions[:count] @ self._span.T
        # The sign of a singular vector is arbitrary.
        directions = directions * directions.gather(1, directions.abs().argmax(1, keepdim=True)).sign()
        if is_local:
            pivots = qr(directions.cpu().numpy(), mode="r", pivoting=True)[1][: len(directions)]
            left, _, right = torch.linalg.svd(directions[:, sorted(pivots.tolist())])
            directions = (left @ right).T @ directions
        return FieldBasis(directions, self._units, *self._leftover(count), torch.ones_like(self._units[0]))

    def _decompose(self, is_used: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The variances and directions of some rows, and all rows about the levels' means in those."""
        level, num_levels = self._level[is_used], len(self._units)
        members = one_hot(level, num_levels).to(self._rows).T
        means = (members @ self._rows[is_used] / members.sum(1, keepdim=True))[
            _nearest_with_rows(members.sum(1).tolist())
        ]
        deviations = self._rows - means[self._level]
        _, values, directions = torch.linalg.svd(
            _row_weights(level, num_levels) * deviations[is_used], full_matrices=False
        )
        rank = max(int((values > _ROUNDING * values[0]).sum()), 1)
        return values[:rank].square(), directions[:rank], deviations

    def _leftover(self, count: int) -> tuple[Tensor, Tensor]:
        """Its variances and leading shapes, from rows that the basis has not seen: its own rows fit it too well."""
        residuals = torch.zeros_like(self._rows)
        for fold in self._fold.unique() if self._fold.any() else ():
            is_out = self._fold == fold
            _, directions, deviations = self._decompose(~is_out)
            residuals[is_out] = deviations[is_out] - deviations[is_out] @ directions[:count].T @ directions[:count]
        # A single row is its level's mean, and shows nothing of what is missed.
        counts = torch.bincount(self._level, minlength=len(self._units))
        sources = _nearest_with_rows(((counts > 1) if counts.max() > 1 else counts).tolist())
        variances, shapes = [], residuals.new_zeros(len(sources), _NUM_SHAPES, len(self._span))
        for level, source in enumerate(sources):
            _, values, directions = torch.linalg.svd(residuals[self._level == source], full_matrices=False)
            root = (values[:, None] * directions / counts[source] ** 0.5) @ self._span.T * self._units[level]
            variances.append(root.square().sum(0))
            shapes[level, : len(root)] = root[:_NUM_SHAPES]
        return torch.stack(variances), shapes


def _nearest_with_rows(counts: Sequence[float]) -> list[int]:
    """For each level itself, or if it has no rows the nearest below that has, or else the first above."""
    present = [index for index, count in enumerate(counts) if count]
    return [max((other for other in present if other <= index), default=present[0]) for index in range(len(counts))]


def _row_weights(level: Tensor, num_levels: int) -> Tensor:
    counts = torch.bincount(level, minlength=num_levels).double()
    return ((counts - 1).clamp_min(1) * (counts > 0).sum()).rsqrt()[level, None]


def _gains(x: Tensor, Y: Tensor, places: Sequence[Tensor]) -> Tensor:
    """``L x m``: each level's signed spread over the target's, measured at the points that consecutive levels share."""
    box, gains = Box.around(x), [torch.ones_like(Y[0])]
    for lower, upper in reversed(list(pairwise(places))):
        ratio = torch.ones_like(Y[0])
        matches = (
            match_points(box.to_unit(x[upper]), box.to_unit(x[lower]), box) if len(lower) and len(upper) else upper[:0]
        )
        if (matches >= 0).sum() >= _LEAST_NESTED_POINTS:
            below, above = (y - y.mean(0) for y in (Y[lower[matches[matches >= 0]]], Y[upper[matches >= 0]]))
            ratio = (below.norm(dim=0) / above.norm(dim=0)).copysign((below * above).sum(0))
            # An output that is constant on either level says nothing.
            is_clear = [y.norm(dim=0) > 1e-9 * y.norm(dim=0).max() for y in (below, above)]
            ratio = torch.where(is_clear[0] & is_clear[1], ratio, 1.0)
        gains.insert(0, gains[0] * ratio)
    return torch.stack(gains)
