"""From the user's tables to what the levels see, through BoTorch's input and outcome transforms.

The model scales by itself, so affine transforms would change nothing, and are set aside.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import AffineInputTransform, InputTransform, Normalize
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.models.utils import fantasize as fantasize_flag
from botorch.utils.types import DEFAULT
from torch import Tensor

from gpytorch_ar1.data.dataset import Dataset
from gpytorch_ar1.data.fidelity_columns import FidelityColumns
from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.data.schema import Advise
from gpytorch_ar1.data.tables import check_finite, check_variances
from gpytorch_ar1.data.tensors import median
from gpytorch_ar1.errors import warn
from gpytorch_ar1.inference.moments import Queries
from gpytorch_ar1.interface.input_map import InputMap

TRANSFORM_NAMES = ("input_transform", "outcome_transform")


@dataclass(frozen=True)
class Preprocessor:
    """A model's fidelity columns and transforms.

    Attributes:
        input_transform: The one that acts, or None.
        outcome_transform: The same.
        set_aside: The names of those that were given, but would change nothing.
        noise_units: The unit of each output's noise arguments. BoTorch passes noise on the transformed scale, which is
            all that remains of `Standardize`.
    """

    column: FidelityColumns
    input_map: InputMap
    input_transform: InputTransform | None
    outcome_transform: OutcomeTransform | None
    set_aside: tuple[str, ...]
    noise_units: list[Any]

    @classmethod
    def read(cls, dataset: Dataset, inputs: Any, outcomes: Any) -> "Preprocessor":
        """From the constructor's two arguments."""
        X, Y, column = dataset.X, dataset.Y, dataset.schema.column
        if outcomes is DEFAULT:
            outcomes = Standardize(Y.shape[-1], batch_shape=Y.shape[:-2])
        if not isinstance(outcomes, OutcomeTransform | None):
            raise ValueError(
                f"outcome_transform is a {type(outcomes).__name__}. Pass a BoTorch OutcomeTransform, or None."
            )
        acting: list[Any] = [prepare_input_transform(inputs, column.finite(X)), outcomes]
        units = torch.ones_like(Y[..., 0, :])
        if type(outcomes) is Standardize:
            outcomes.train()(Y.where(~Y.isnan(), Y.nanmean(-2, keepdim=True)))
            acting[1], units = None, outcomes.eval().stdvs.square()[..., 0, :]
        given = zip(TRANSFORM_NAMES, (inputs, outcomes), acting, strict=True)
        set_aside = tuple(name for name, passed, used in given if passed is not None and used is None)
        return cls(column, InputMap.of(acting[0], X, column), acting[0], acting[1], set_aside, units.tolist())

    @property
    def transforms(self) -> dict[str, Any]:
        """Those that act, by the argument's name."""
        return {name: getattr(self, name) for name in TRANSFORM_NAMES if getattr(self, name) is not None}

    def units(self, name: str) -> str:
        """Words such as ``in the units of the outcome transform (Log)``. There are none without that transform."""
        transform = self.transforms.get(name)
        return "" if transform is None else f"in the units of the {name.replace('_', ' ')} ({type(transform).__name__})"

    def of_outputs(self, outputs: list[int]) -> "Preprocessor":
        transform = None if self.outcome_transform is None else self.outcome_transform.subset_output(outputs)
        return replace(self, outcome_transform=transform, noise_units=np.array(self.noise_units)[..., outputs].tolist())

    def read_query(self, X: Any, dataset: Dataset, advise: Advise) -> Tensor:
        """Checked points with their level column, but without the columns that the input transform appends."""
        if torch.jit.is_tracing() or torch.compiler.is_exporting():
            raise ValueError(
                "The model's queries cannot be traced, as the trace would keep the levels of its example for all "
                "points. Trace or export model.predictor(level) instead."
            )
        schema, width = dataset.schema, self.input_map.query_width
        if width < dataset.X.shape[-1] and (
            fantasize_flag.off() or getattr(self.input_transform, "transform_on_fantasize", True)
        ):
            schema = schema.leading(width)
        return schema.with_checked_dials(schema.read_query(X, dataset.X.device, advise), dataset.X)

    def inputs(self, X: Tensor, is_training_data: bool = True) -> Tensor:
        """The levels' inputs: transformed, without the level column, and then each dial's distance from its target."""
        if self.input_transform is None:
            x = self.column.drop(X)
        else:
            x = self.input_map.apply(self.input_transform, self.column.finite(X), is_training_data)
        if not self.column.dials:
            return x
        return torch.cat([x, self.column.distances(X).repeat_interleave(x.shape[-2] // max(X.shape[-2], 1), -2)], -1)

    def observations(self, dataset: Dataset) -> Observations:
        return Observations(self.inputs(dataset.X), self.column.levels(dataset.X), dataset.Y, dataset.Yvar)

    def locate(self, X: Tensor, is_training_data: bool, advise: Advise) -> tuple[Tensor, Tensor]:
        """The levels' inputs, and the fractional level indices, which are read before any transform."""
        X = X.double()
        x, position = self.inputs(X, is_training_data), self.column.positions(X)
        if not X.is_meta and (position != position.round()).any():
            advise(
                f"A query lies between two of the levels {list(self.column.values)}, so it gets their linear blend. To "
                "keep an optimiser on the levels, fix the level column, as optimize_acqf_mixed does."
            )
        if x.shape[-2] != X.shape[-2]:
            position = position.repeat_interleave(x.shape[-2] // X.shape[-2], -1)
        return x, position

    def queries(self, X: Tensor, is_training_data: bool, model_batch: torch.Size, advise: Advise) -> Queries:
        if self.column.is_target(X):
            return Queries.of(self.inputs(X.double(), is_training_data), None, model_batch, X.dtype)
        return Queries.of(*self.locate(X, is_training_data, advise), model_batch, X.dtype)

    def transform_outputs(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The outputs and their variances after the outcome transform, which never sees that some are missing."""
        if self.outcome_transform is None:
            return Y, Yvar
        is_missing = Y.isnan()
        if is_missing.any():
            Y, Yvar = Y.where(~is_missing, median(Y, -2).unsqueeze(-2)), None if Yvar is None else Yvar.nan_to_num()
        Y, Yvar = self.outcome_transform(Y, Yvar, X=X)
        check_finite(Y.masked_fill(is_missing, 0), "Y, after the outcome transform,")
        return Y.masked_fill(is_missing, torch.nan), None if Yvar is None else Yvar.masked_fill(is_missing, torch.nan)

    def untransform_outputs(self, X: Tensor, Y: Tensor) -> Tensor:
        return Y if self.outcome_transform is None else self.outcome_transform.untransform(Y, X=X)[0]

    def read_added_noise(self, noise: Any, wanted: Sequence[int], dataset: Dataset, advise: Advise) -> bool | Tensor:
        """Read ``observation_noise``. A table has a column for each output, for each wanted one, or one for all."""
        if noise is None or (isinstance(noise, int | np.bool_) and noise in (0, 1)):
            return bool(noise)
        if not isinstance(noise, Tensor):
            noise = dataset.schema.read_noise(noise, "observation_noise", dataset.X.device, advise)
        given, units = torch.atleast_2d(noise).double(), dataset.X.new_tensor(self.noise_units)[..., None, :]
        check_variances(given, "observation_noise")
        if given.shape[-1] == units.shape[-1]:
            return (given * units)[..., list(wanted)]
        if given.shape[-1] not in (1, len(wanted)):
            raise ValueError(f"observation_noise has shape {tuple(noise.shape)}. Pass … x q x {len(wanted)}.")
        return given * units[..., list(wanted)]


def prepare_input_transform(transform: InputTransform | None, X: Tensor) -> InputTransform | None:
    """The transform, fitted to the training inputs and frozen; None if it would change nothing."""
    if not isinstance(transform, InputTransform | None):
        raise ValueError(f"input_transform is a {type(transform).__name__}. Pass a BoTorch InputTransform, or None.")
    if transform is None:
        return None
    if isinstance(transform, AffineInputTransform) and transform.transform_on_train == transform.transform_on_eval:
        return None
    if any(parameter.requires_grad for parameter in transform.parameters()):
        warn("The input transform's parameters are not trained. Set them beforehand, or use a custom kernel.")
    transform.to(X).requires_grad_(False).train()(X)
    return transform.eval()


def stand_in(name: str, X: Tensor, Y: Tensor) -> torch.nn.Module:
    """The identity, for a transform that was set aside: what BoTorch reads from the model is in the user's units."""
    if name == "input_transform":
        return Normalize(X.shape[-1], bounds=X.new_tensor([[0.0], [1.0]]).repeat(1, X.shape[-1])).eval()
    transform = Standardize(Y.shape[-1])
    transform(torch.zeros(1, Y.shape[-1], dtype=Y.dtype, device="cpu"))
    return transform.to(Y.device).eval()
