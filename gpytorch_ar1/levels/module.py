"""The GPyTorch module that stores one level's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic

import gpytorch
import torch
from torch import Tensor
from torch.nn import Parameter

from gpytorch_ar1.data.tensors import Record
from gpytorch_ar1.levels.parameters import LevelParameters
from gpytorch_ar1.levels.space import CandidateModel, ModelSpace


class Buffers(torch.nn.Module, Generic[Record]):
    """Keeps a dataclass of tensors in the state dict. Those of a table may change their number of rows."""

    def __init__(self, record: Record, is_table: bool = False) -> None:
        super().__init__()
        self._kind, self._is_table = type(record), is_table
        for name, value in vars(record).items():
            self.register_buffer(name, value.clone())

    def read(self) -> Record:
        return self._kind(**{name: value.clone() for name, value in self.named_buffers()})

    def write(self, record: Record) -> None:
        self._resize(vars(record), "")
        for name, value in self.named_buffers():
            value.copy_(getattr(record, name))

    def _resize(self, state: Mapping[str, Tensor], prefix: str) -> None:
        for name, value in list(self.named_buffers()) if self._is_table else ():
            if len(new := state.get(prefix + name, value)) != len(value):
                self.register_buffer(name, value.new_zeros(len(new), *value.shape[1:]))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._resize(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


@dataclass(frozen=True)
class WarmStart:
    """What a fit leaves for the next one.

    Attributes:
        optima: Where each candidate of the model space ended, behind a flag. The flag is 1 if a refit is to start
            there, -1 if it may skip the candidate, and 0 if that was not searched.
        last_fit: Four whole numbers: the two of the rows' fingerprint, a digest of the fit's settings and result, and
            the number of rows at the last full search.
    """

    optima: Tensor
    last_fit: Tensor

    @classmethod
    def empty(cls, space: ModelSpace, like: Tensor) -> "WarmStart":
        size = 1 + sum(entry.size for entry in space.searched_hyperparameters) + space.num_scale + space.width
        return cls(like.new_zeros(len(space.candidates), size), like.new_zeros(4, dtype=torch.long))


class Level(gpytorch.Module):
    """Stores `LevelParameters`, so that they can be trained, moved and saved. No shape depends on the number of rows.

    Each hyperparameter has a row for as many candidates as the level may average. Those in use come first, and the
    others have a weight of 0.
    """

    weights: Tensor
    candidate_codes: Tensor
    inflation: Tensor
    inducing_points: Tensor

    def __init__(self, start: LevelParameters) -> None:
        super().__init__()
        space, like = start.space, start.trend
        self.space, self.spec, self.index, self.kernel = space, space.spec, space.index, start.kernel
        for name, value in start.values.items():
            self.register_parameter(name, Parameter(value.repeat(space.most_averaged, 1), name not in space.given))
        self.trend = Parameter(start.trend.clone(), space.num_trend > 0)
        self.scale = Parameter(start.scale.clone(), space.num_free > space.num_trend)
        self.register_buffer("weights", like.new_zeros(space.most_averaged))
        self.register_buffer("candidate_codes", like.new_zeros(space.most_averaged, dtype=torch.long))
        self.register_buffer("inflation", start.inflation.clone())
        self.register_buffer("inducing_points", start.inducing_points.clone())
        self.scaling, self.warm_start = Buffers(start.scaling), Buffers(WarmStart.empty(space, like))
        self.write(start)

    def read(self) -> LevelParameters:
        """The present values. Gradients flow from them to the module's parameters."""
        pairs = zip(self.candidate_codes.tolist(), self.weights.tolist(), strict=True)
        weights = {CandidateModel.decoded(code): weight for code, weight in pairs if weight}
        return LevelParameters(
            space=self.space,
            scaling=self.scaling.read(),
            weights=weights,
            values={entry.name: getattr(self, entry.name)[: len(weights)] for entry in self.space.hyperparameters},
            trend=self.trend,
            scale=self.scale,
            inflation=self.inflation,
            inducing_points=self.inducing_points,
            kernel=self.kernel,
        )

    @torch.no_grad()
    def write(self, parameters: LevelParameters) -> None:
        count = len(parameters.weights)
        spare = [0] * (len(self.weights) - count)
        self.weights.copy_(self.weights.new_tensor([*parameters.weights.values(), *spare]))
        self.candidate_codes.copy_(self.candidate_codes.new_tensor([*(own.code for own in parameters.weights), *spare]))
        for name, value in parameters.values.items():
            getattr(self, name)[:count] = value
        for name in ("trend", "scale", "inflation", "inducing_points"):
            getattr(self, name).copy_(getattr(parameters, name))
        self.scaling.write(parameters.scaling)
        if self.kernel is not None and parameters.kernel is not None:
            self.kernel.load_state_dict(parameters.kernel.state_dict())

    def frozen_by_user(self) -> list[str]:
        """The level's own parameters that the settings leave free, but that no longer require gradients."""
        fixed = self.space.given | ({"scale"} if self.space.scale_is_fixed else set())
        parameters = self.named_parameters(recurse=False)
        return [name for name, value in parameters if value.numel() and not value.requires_grad and name not in fixed]
