"""A model with continuous fidelities, seen as a model of levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from gpytorch_ar1.model import AR1MultiFidelityGP


@dataclass(frozen=True)
class DialLevels:
    """Offers what a search asks of a model of levels, where each level is a setting of the dials.

    Its ``X`` has the inputs and a level column, and no dials.

    Attributes:
        model: One level, with any number of dials.
        fidelities: ``s``, the values of the level column.
        settings: ``s x k``, the values of the model's dials at each level.
        row_levels: The level nearest to each of the model's rows.
        fidelity_feature: The place of the level column.
    """

    model: AR1MultiFidelityGP
    fidelities: Sequence[float]
    settings: Tensor
    row_levels: Tensor
    fidelity_feature: int

    target_fidelities: ClassVar[dict[int, float]] = {}
    batch_shape: ClassVar[torch.Size] = torch.Size()

    @classmethod
    def of_one_dial(cls, model: AR1MultiFidelityGP, values: Sequence[float]) -> Self:
        """The dial's own column is the level column, with these values."""
        (column,), X = model.target_fidelities, model.train_inputs[0].double()
        settings = X.new_tensor(values)
        nearest = (X[:, column, None] - settings).abs().argmin(dim=-1)
        return cls(model, list(values), settings[:, None], settings[nearest], column)

    @property
    def num_outputs(self) -> int:
        return self.model.num_outputs

    @property
    def train_inputs(self) -> tuple[Tensor]:
        x, at = self.model.dataset.schema.column.drop(self.model.train_inputs[0]), self.fidelity_feature
        return (torch.cat([x[:, :at], self.row_levels[:, None].to(x), x[:, at:]], dim=-1),)

    def up_to(self, level: int) -> Self:
        count = list(self.fidelities).index(level) + 1
        return replace(self, fidelities=self.fidelities[:count], settings=self.settings[:count])

    def posterior(self, X: Tensor, **options: Any) -> Any:
        return self.model.posterior(self._with_dials(X), **options)

    def condition_on_observations(self, X: Tensor, Y: Tensor, settings: Tensor | None = None) -> Self:
        """Runs between the levels come with their own ``n x k`` settings."""
        model = self.model.condition_on_observations(self._with_dials(X, settings), Y)
        return replace(self, model=model, row_levels=torch.cat([self.row_levels, X[:, self.fidelity_feature]]))

    def _with_dials(self, X: Tensor, settings: Tensor | None = None) -> Tensor:
        at = self.fidelity_feature
        if settings is None:
            settings = self.settings[(X[..., at, None] - X.new_tensor(self.fidelities)).abs().argmin(dim=-1)]
        dials = dict(zip(self.model.target_fidelities, settings.unbind(-1), strict=True))
        return self.model.dataset.schema.column.insert(torch.cat([X[..., :at], X[..., at + 1 :]], dim=-1), -1, dials)
