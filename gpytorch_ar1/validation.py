"""The scores of cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.export import frame_of_outputs
from gpytorch_ar1.data.rows import Observations, match_points
from gpytorch_ar1.diagnostics.folds import predict_folds
from gpytorch_ar1.inference.field import FieldOutputs
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.outputs import Outputs
from gpytorch_ar1.transforms.field import Field

TABLES = ("observed", "mean", "variance", "noise")
_MOST_OUTPUTS_PRINTED = 8


@dataclass(frozen=True)
class CrossValidation:
    """Predictions of the target level's ``n`` rows, each made without its fold. Tensors are ``n x m``.

    Where a row lacks an output they hold NaN, and the scores pass over it. Under an outcome transform they are in its
    units, as the printed scores, the frame and the plot say.

    Attributes:
        index: The rows' places in the training data, ascending. A copy of a row is not listed again.
        observed: Their outputs.
        mean: The predictive means.
        variance: The predictive variances of the noise-free outputs.
        noise: The rows' noise variances.
    """

    index: Tensor
    observed: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor
    _outputs: Sequence[str] = field(default=(), repr=False)
    _labels: Any = field(default=None, repr=False)
    _units: str = field(default="", repr=False)

    @property
    def standardized_residuals(self) -> Tensor:
        """The errors over their predicted deviations, noise included. About 95 % should lie within ±2."""
        return (self.observed - self.mean) / (self.variance + self.noise).sqrt()

    @property
    def rmse(self) -> Tensor:
        """The root mean squared error: one number, or one per output if there are several."""
        return (self.observed - self.mean).square().nanmean(0).sqrt().squeeze(-1)

    @property
    def q2(self) -> Tensor:
        """One minus the mean squared error over the variance of the observed outputs."""
        return 1 - self.rmse.square() / (self.observed - self.observed.nanmean(0)).square().nanmean(0).squeeze(-1)

    @property
    def max_error(self) -> Tensor:
        """The largest absolute error."""
        return (self.observed - self.mean).abs().masked_fill(self.observed.isnan(), 0).amax(0).squeeze(-1)

    def to_frame(self, backend: str | None = None) -> Any:
        """A row per target row, with its place in the training data as ``row``; otherwise as `Prediction.to_frame`."""
        columns = {
            "observed": self.observed,
            "mean": self.mean,
            "stddev": self.variance.sqrt(),
            "noise": self.noise,
            "standardized_residual": self.standardized_residuals,
        }
        units = {"units": [self._units] * len(self.index)} if self._units else {}
        labels = None if self._labels is None else self._labels[self.index.cpu().numpy()]
        return frame_of_outputs(columns, self._outputs, backend, labels, row=self.index, **units)

    def __repr__(self) -> str:
        scores = [score.reshape(-1) for score in (self.rmse, self.q2, self.max_error)]
        title = f"Cross-validation of {len(self.index)} rows{f' {self._units}' if self._units else ''}"
        if len(scores[0]) > _MOST_OUTPUTS_PRINTED:
            title += f", over {len(scores[0]):,} outputs (median Q²)"
            scores = [
                score[None] for score in (scores[0].square().mean().sqrt(), scores[1].nanmedian(), scores[2].max())
            ]
        rows = zip(*(score.tolist() for score in scores), strict=True)
        parts = [f"RMSE {rmse:.4g}, Q² {q2:.4f}, largest error {largest:.4g}" for rmse, q2, largest in rows]
        if len(parts) == len(self._outputs) > 1:
            parts = [f"{name} {part}" for name, part in zip(self._outputs, parts, strict=True)]
        return f"{title}: {'; '.join(parts)}"


def cross_validate(outputs: Outputs, folds: int | None, all_levels: bool, seed: int) -> CrossValidation:
    """Validate each output; see `AR1MultiFidelityGP.cross_validate`."""
    result = _of_hierarchies(outputs.hierarchies, outputs.project(outputs.data), folds, all_levels, seed)
    return _of_field(result, outputs.field, outputs.data) if isinstance(outputs, FieldOutputs) else result


def _of_hierarchies(
    hierarchies: Sequence[Hierarchy], data: Observations, folds: int | None, all_levels: bool, seed: int
) -> CrossValidation:
    rows = [data.rows_of(output) for output in range(len(hierarchies))]
    index = torch.cat(
        [own[hierarchy.rows[-1].index] for own, hierarchy in zip(rows, hierarchies, strict=True)]
    ).unique()
    results = data.y.new_full((3, len(index), len(hierarchies)), torch.nan)
    for output, (own, hierarchy) in enumerate(zip(rows, hierarchies, strict=True)):
        has_output, target = torch.isin(index, own), hierarchy.rows[-1]
        among_own = torch.searchsorted(own, index[has_output])
        # A row that this output merged with an equal one takes that one's results.
        place = match_points(hierarchy.box.to_unit(hierarchy.data.x[among_own]), target.x, hierarchy.box)
        place[torch.searchsorted(among_own, target.index)] = torch.arange(len(target), device=index.device)
        results[:, has_output, output] = torch.stack(predict_folds(hierarchy, folds, all_levels, seed))[:, place]
    return CrossValidation(index, data.y[index], *results)


def _of_field(result: CrossValidation, basis: Field, data: Observations) -> CrossValidation:
    """The validation of the outputs, from that of their coefficients. The basis stays that of all rows."""
    given = data.noise[result.index]
    noise = torch.where(given.isnan(), basis.variance(result.noise, None), given)
    variance = basis.variance(result.variance, None) + basis.leftover(None)
    return CrossValidation(result.index, data.y[result.index], basis.mean(result.mean, None), variance, noise)
