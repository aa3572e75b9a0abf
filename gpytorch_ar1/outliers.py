"""The training rows that a fit has down-weighed, as users see them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.dataset import Dataset
from gpytorch_ar1.data.export import make_frame
from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.inference.hierarchy import Hierarchy


@dataclass(frozen=True)
class Outliers:
    """The rows that their neighbours contradict, with an entry for each of their outputs that is down-weighed.

    Attributes:
        observed: Each entry's value.
        predicted: What the other rows predict for it.
        weight: Its share in the prediction at its own point: near 1 for a sound row without noise, and 0 for a crash.
    """

    observed: Tensor
    predicted: Tensor
    weight: Tensor
    _rows: Tensor = field(repr=False)
    _outputs: Tensor = field(repr=False)
    _dataset: Dataset = field(repr=False)

    @property
    def rows(self) -> list[int]:
        """The rows' places in the training data, ascending, and each once."""
        return self._rows.unique().tolist()

    def __len__(self) -> int:
        return len(self.rows)

    def to_frame(self, backend: str | None = None) -> Any:
        """The columns ``row``, ``level``, ``output``, ``observed``, ``predicted`` and ``weight``.

        ``backend`` is as for `Prediction.to_frame`. With pandas, rows that came in a frame keep their index.
        """
        dataset, names = self._dataset, self._dataset.schema.names
        columns = {
            "row": self._rows,
            "level": [names.levels[level] for level in dataset.schema.column.levels(dataset.X)[self._rows].tolist()],
            "output": [names.outputs[output] for output in self._outputs.tolist()],
            **{name: getattr(self, name) for name in ("observed", "predicted", "weight")},
        }
        return make_frame(
            columns, backend, None if dataset.labels is None else dataset.labels[self._rows.cpu().numpy()]
        )


def collect_outliers(
    hierarchies: Sequence[Hierarchy],
    data: Observations,
    dataset: Dataset,
    untransform: Callable[[Tensor, Tensor], Tensor],
) -> Outliers:
    """Those of one training set. ``untransform`` undoes any outcome transform, given the rows' inputs."""
    predicted, weight = data.y.clone(), torch.full_like(data.y, torch.nan)
    for output, hierarchy in enumerate(hierarchies):
        if len(table := hierarchy.outliers):
            rows, entries = table.find(hierarchy.data)
            rows = data.rows_of(output)[rows]
            predicted[rows, output], weight[rows, output] = table.predicted[entries], table.weight[entries]
    rows, outputs = (~weight.isnan()).nonzero().T
    observed, predicted = (untransform(dataset.X, y)[rows, outputs] for y in (data.y, predicted))
    return Outliers(observed, predicted, weight[rows, outputs], rows, outputs, dataset)
