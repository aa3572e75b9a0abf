"""Hyperparameters by name, and their places in the optimiser's vector."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# By a hyperparameter's name: ``tr(weights ∂S)``, which is ``B x p``, and ``∂S α``, which is ``B x n x p``. The ``p``
# columns may run on into the hyperparameters that follow the named one.
Derivatives = dict[str, tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Hyperparameter:
    """``size`` numbers that a `Level` holds under ``name``, once for each of its candidates."""

    name: str
    size: int = 1
    bounds: tuple[float, float] = (-math.inf, math.inf)


@dataclass(frozen=True)
class Normal:
    """The prior of a hyperparameter's entries: a ``mean`` and ``deviation`` each, and a ``common`` deviation."""

    mean: float | Sequence[float]
    deviation: float | Sequence[float]
    common: float = 0.0


class Packing:
    """Packs named values into a vector of ``size`` entries, and back. Nothing else knows a position."""

    def __init__(self, hyperparameters: Sequence[Hyperparameter]) -> None:
        self.hyperparameters = tuple(hyperparameters)
        ends = list(itertools.accumulate(entry.size for entry in hyperparameters))
        self.places = {
            entry.name: slice(end - entry.size, end) for entry, end in zip(hyperparameters, ends, strict=True)
        }
        self.size = ends[-1]

    def span(self, names: Sequence[str]) -> slice:
        """The places of hyperparameters that follow one another."""
        return slice(self.places[names[0]].start, self.places[names[-1]].stop)

    def pack(self, values: Mapping[str, Tensor]) -> Tensor:
        """``… x P``, from one ``… x size`` tensor per name."""
        return torch.cat([values[name] for name in self.places], -1)

    def pack_derivatives(self, derivatives: Sequence[Derivatives]) -> tuple[Tensor, Tensor]:
        """The ``B x P`` traces and ``B x n x P`` products of a sum, from those of its summands."""
        traces, products = (side.new_zeros(*side.shape[:-1], self.size) for side in next(iter(derivatives[0].values())))
        for name, (trace, product) in itertools.chain.from_iterable(own.items() for own in derivatives):
            columns = slice(self.places[name].start, self.places[name].start + trace.shape[-1])
            traces[:, columns].add_(trace)
            products[..., columns].add_(product)
        return traces, products

    def unpack(self, points: Tensor) -> dict[str, Tensor]:
        """The inverse of `pack`, as views."""
        return dict(zip(self.places, points.split([entry.size for entry in self.hyperparameters], -1), strict=True))

    def fill(self, values: Mapping[str, float | Sequence[float]], default: float) -> list[float]:
        """A plain list of ``P`` numbers. One number serves all entries of its name, and other names are left out."""
        row: list[float] = []
        for entry in self.hyperparameters:
            value = values.get(entry.name, default)
            row += value if isinstance(value, list | tuple) else [value] * entry.size  # type: ignore[list-item]
        return row
