"""The scaling between the user's inputs and the centred unit cube in which all algebra is done."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Box:
    """The bounding box of the inputs. Each field has one value per input, and then one per dial."""

    centre: Tensor
    width: Tensor
    varies: Tensor

    @classmethod
    def around(cls, x: Tensor, num_dials: int = 0) -> "Box":
        """The box of ``n x d`` points. A constant column is as wide as its value is large, and at least 1.

        The last columns may be the distances of dials from their targets. Their ranges start at 0.
        """
        low, high = x.aminmax(dim=0)
        low[len(low) - num_dials :] = 0
        magnitude = torch.maximum(low.abs(), high.abs())
        varies = high - low > 1e-13 * magnitude
        return cls((low + high) / 2, torch.where(varies, high - low, magnitude.clamp_min(1.0)), varies)

    def leading(self, count: int) -> "Box":
        """That of the first columns, which leaves out the dials."""
        return self if count == len(self.width) else Box(self.centre[:count], self.width[:count], self.varies[:count])

    @property
    def num_varying(self) -> Tensor:
        """The number of inputs that count: a constant column changes no default."""
        return self.varies.sum().clamp_min(1).to(self.width)

    def to_unit(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.width

    def to_raw(self, x: Tensor) -> Tensor:
        return x * self.width + self.centre
