"""The rows to which a fit has given a noise of their own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.data.tensors import map_tensors


@dataclass(frozen=True)
class OutlierTable:
    """``k`` rows of one output in the user's units. They are known by their values, so that it fits any subset of rows.

    Attributes:
        predicted: What the other rows predict for each.
        noise: The variance that each is given.
        weight: Its share in the prediction at its own point. At 0, ``predicted`` takes the place of its output, so that
            an error code such as 1e30 changes neither the level's scaling nor the output's sign.
    """

    x: Tensor
    level: Tensor
    y: Tensor
    predicted: Tensor
    noise: Tensor
    weight: Tensor

    @classmethod
    def of(cls, data: Observations, index: Tensor, predicted: Tensor, noise: Tensor, weight: Tensor) -> "OutlierTable":
        return cls(data.x[index], data.level[index], data.y[index], predicted, noise, weight)

    @classmethod
    def empty(cls, data: Observations) -> "OutlierTable":
        return cls.of(data, data.level[:0], data.y[:0], data.y[:0], data.y[:0])

    def __len__(self) -> int:
        return len(self.y)

    def select(self, index: Tensor) -> "OutlierTable":
        return map_tensors(self, lambda values: values[index])

    def joined(self, other: "OutlierTable") -> "OutlierTable":
        return OutlierTable(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))

    def find(self, data: Observations) -> tuple[Tensor, Tensor]:
        """The places of the observations that are in the table, ascending, and the table's entry for each."""
        rows, entries = ((data.y[:, None] == self.y) & (data.level[:, None] == self.level)).nonzero().T
        is_same = torch.isclose(data.x[rows], self.x[entries], rtol=1e-12, atol=0).all(-1)
        return rows[is_same], entries[is_same]

    def applied(self, data: Observations) -> Observations:
        """The observations as the model uses them."""
        if not len(self):
            return data
        rows, entries = self.find(data)
        y = torch.where(self.weight > 0, self.y, self.predicted)
        return replace(
            data, y=data.y.index_put((rows,), y[entries]), noise=data.noise.index_put((rows,), self.noise[entries])
        )
