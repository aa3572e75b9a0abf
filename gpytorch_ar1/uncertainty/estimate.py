"""A figure that comes with its uncertainty."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from gpytorch_ar1.prediction import upper_tail

_MOST_SHOWN = 6


@dataclass(frozen=True)
class Estimate:
    """A statistic of the outputs, with an interval that holds the model's uncertainty and the error of integration.

    Attributes:
        value: The best estimate, one per output.
    """

    value: Tensor
    _draws: Tensor = field(repr=False)

    def interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval, each in the shape of ``value``."""
        return central_interval(self._draws, probability)

    def __float__(self) -> float:
        if self.value.numel() > 1:
            raise ValueError(f"The estimate has a value for each of {len(self.value)} outputs. Pick one from .value.")
        return float(self.value)

    def __repr__(self) -> str:
        columns = (column[:_MOST_SHOWN].tolist() for column in (self.value, *self.interval()))
        cells = ["{:.4g} [{:.4g}, {:.4g}]".format(*cell) for cell in zip(*columns, strict=True)]
        return f"Estimate({', '.join(cells + ['…'] * (len(self.value) > _MOST_SHOWN))}, with 95 % intervals)"


def central_interval(draws: Tensor, probability: float) -> tuple[Tensor, Tensor]:
    """The ends of the interval that holds this share of the draws along the first dimension."""
    tail = upper_tail(probability)
    lower, upper = draws.new_tensor(np.quantile(draws.cpu().numpy(), [1 - tail, tail], axis=0))
    return lower, upper
