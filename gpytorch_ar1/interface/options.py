"""The constructor's settings, checked, and what it makes of the keywords of BoTorch's multi-fidelity model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.dataset import Dataset, as_list
from gpytorch_ar1.data.dials import dial_keys, read_targets
from gpytorch_ar1.data.fidelity_columns import looks_continuous
from gpytorch_ar1.data.frames import as_frame
from gpytorch_ar1.data.names import index_of, numbered
from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.data.schema import Advise, Schema
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.inference.field import FieldOutputs
from gpytorch_ar1.inference.outputs import Outputs
from gpytorch_ar1.interface.preprocessing import Preprocessor
from gpytorch_ar1.levels.space import ModelSpace
from gpytorch_ar1.levels.spec import LevelSpec, one_spec_per_level
from gpytorch_ar1.transforms.power import EXPONENTS, check_sign

_REPLACEMENTS = {
    "linear_truncated": "the link between levels is learned. Leave it out, or pass levels=LevelSpec(link='linear')",
    "nu": "pass levels=LevelSpec(kernel='matern52'), or for another ν LevelSpec(kernel=MaternKernel(nu))",
    "covar_module": "pass levels=LevelSpec(kernel=...), with a kernel of the inputs without the level column",
    "mean_module": "pass levels=LevelSpec(trend=...)",
    "likelihood": "pass levels=LevelSpec(noise='learn') or LevelSpec(noise=variance), or variances as train_Yvar",
    "task_feature": "pass fidelity_feature=, and list the tasks from cheapest to target in fidelities=",
    "cat_dims": "pass categorical=",
}


@dataclass(frozen=True)
class ModelOptions:
    """The constructor's arguments of these names, as plain values."""

    levels: list[LevelSpec]
    output_power: str | float
    components: str | int | None
    max_exact_rows: int

    @classmethod
    def read(
        cls, levels: Any, num_levels: int, output_power: Any, components: Any, max_exact_rows: Any
    ) -> "ModelOptions":
        power, limit = _scalar(output_power), _scalar(max_exact_rows)
        if power != "auto" and (isinstance(power, bool) or power not in EXPONENTS):
            raise ValueError(f"output_power={power!r} is not known. Pass 'auto', 1, 0.5, or 0 for the logarithm.")
        if not isinstance(limit, Real) or not float(limit) >= 0:
            raise ValueError(f"max_exact_rows={limit!r} is not valid. Pass a number of rows.")
        power = "auto" if power == "auto" else float(power)
        return cls(one_spec_per_level(levels, num_levels), power, _scalar(components), int(min(float(limit), 2**53)))

    def _check_components(self, Y: Tensor) -> None:
        count = self.components
        if count is None:
            return
        if count != "auto" and (type(count) is not int or not 1 <= count <= Y.shape[-1]):
            raise ValueError(f"components={count!r} is not valid. Pass 'auto', or a count from 1 to {Y.shape[-1]}.")
        if Y.ndim > 2:
            raise ValueError("components is for one training set, not a batch. Build a model of each.")
        if self.output_power not in ("auto", 1):
            raise ValueError(
                "Components have both signs, so output_power does not apply. Pass outcome_transform=Log()."
            )
        for spec in self.levels:
            if spec.variance is not None or spec.prior is not None or (not spec.estimates_noise and spec.noise != 0):
                raise ValueError(
                    "Each component has units of its own, so no one variance, prior or noise suits them all. Leave "
                    "those out of the LevelSpec, and pass known noise as train_Yvar."
                )

    def check_rows(self, data: Observations, schema: Schema) -> None:
        """Refuse outputs that the named power cannot take or that have one mesh, and levels too large to be exact."""
        outputs, dials = schema.names.outputs, schema.column.dials
        for member in data.members():
            # A field's outputs share what their rows show.
            for name, y in zip(outputs, member.y.T, strict=True) if dials and self.components is None else ():
                for dial, distance in zip(dials, member.x[~y.isnan(), -len(dials) :].T, strict=True):
                    dial.check_reach(distance, member.level[~y.isnan()], schema.dial_name(dial.index), name)
            if self.output_power not in ("auto", 1):
                for name, y in zip(outputs, member.y.T, strict=True):
                    check_sign(y, float(self.output_power), name)
            counts = torch.bincount(member.level, minlength=len(self.levels)).tolist()
            for index, (count, spec) in enumerate(zip(counts, self.levels, strict=True)):
                if count > self.max_exact_rows and spec.inducing_points is None:
                    raise ValueError(
                        f"Level {index} has {count:,} rows, and an exact fit would need about {64e-9 * count**2:.1f} "
                        "GB. "
                        f"Give it LevelSpec(inducing_points=512), or raise the limit of {self.max_exact_rows:,} rows "
                        "with max_exact_rows=."
                    )

    def build_outputs(self, dataset: Dataset, preprocessor: Preprocessor, advise: Advise) -> Outputs:
        """The unfitted outputs of a model with these options."""
        schema, input_map, data = dataset.schema, preprocessor.input_map, preprocessor.observations(dataset)
        self._check_components(dataset.Y)
        self.check_rows(data, schema)
        if preprocessor.outcome_transform is not None and self.output_power not in ("auto", 1):
            raise ValueError("output_power and outcome_transform both change the output's units. Pass one of them.")
        specs = [input_map.resolved(spec, schema, advise) for spec in self.levels]
        if self.components is not None:
            # A component's residuals are no run's.
            specs = [replace(spec, outliers="keep") for spec in specs]
        x, categorical = data.members()[0].x[:2], input_map.categorical(schema)
        spaces = [ModelSpace(specs, index, x, categorical, len(schema.column.dials)) for index in range(len(specs))]
        if self.components is None:
            # An outcome transform has chosen the units already.
            power = self.output_power if preprocessor.outcome_transform is None else 1.0
            return Outputs(data, spaces, None if power == "auto" else float(power))
        outputs = FieldOutputs(data, spaces, None if self.components == "auto" else int(self.components))
        if (count := len(outputs.hierarchies)) < (outputs.components or 0):
            advise(f"The rows span only {count} of the components asked for, so the model has no more.")
        return outputs


def named_fidelities(data_fidelities: Sequence[int] | None, others: Mapping[str, Any]) -> list[Any]:
    """The columns that the keywords of BoTorch's model name. ``others`` has those that the signature does not."""
    for name, value in others.items():
        if name not in (*_REPLACEMENTS, "iteration_fidelity"):
            raise TypeError(f"AR1MultiFidelityGP got an unexpected keyword argument {name!r}")
        if name in _REPLACEMENTS and value is not None:
            raise ValueError(f"AR1MultiFidelityGP has no {name}: {_REPLACEMENTS[name]}.")
    return list(dict.fromkeys(map(_scalar, [*as_list(data_fidelities), *as_list(others.get("iteration_fidelity"))])))


def fidelity_columns(
    X: Any, feature: Any, named: list[Any], fidelities: Any, targets: Any, advise: Advise
) -> tuple[Any, Any]:
    """The level column, or None, and the ``target_fidelities``.

    As in BoTorch, a column in [0, 1] that cannot be the one column of levels is continuous, with a target of 1.
    """
    is_default, feature = not named and _scalar(feature) == -1, _scalar(feature)
    columns = list(dict.fromkeys([*named, *([] if feature is None or (named and feature == -1) else [feature])]))
    if dial_keys(targets):
        names = _table(X)[0]
        dials = read_targets(targets, names)
        columns = [column for column in columns if index_of(column, names, "fidelity_feature") not in dials]
        if columns and is_default and fidelities is None:
            advise(
                f"The last column of train_X, {names[-1]!r}, is read as the level column. If it is an input, pass "
                f"fidelity_feature=None. If it holds levels, say so with fidelity_feature={len(names) - 1}."
            )
    elif targets is None and fidelities is None and (continuous := _unit_dials(X, columns, named, advise)):
        if is_default:
            advise(
                "The last column of train_X takes many values in [0, 1], so it is read as a continuous fidelity that "
                "is exact at 1. If it is one, say so with target_fidelities={-1: 1.0}. If not, add a level column."
            )
        columns, targets = [column for column in columns if column not in continuous], dict.fromkeys(continuous, 1.0)
    if len(columns) > 1:
        raise ValueError(
            f"The model has one level column, not {len(columns)}: {columns}. Merge them into one, which numbers the "
            "combinations that you run from cheapest to target, or name continuous ones in target_fidelities=."
        )
    return next(iter(columns), None), targets


def _unit_dials(X: Any, columns: list[Any], named: list[Any], advise: Advise) -> list[Any]:
    """Those of the columns that lie in [0, 1] and look continuous. Of several that BoTorch's keywords name, all do."""
    (names, table), found = _table(X), []
    if table.ndim < 2 or not table.numel() or table.is_meta:
        return []
    for column in columns:
        if as_frame(X) is None and not (isinstance(column, int) and -len(names) <= column < len(names)):
            continue
        values = table[..., index_of(column, names, "fidelity_feature")]
        if not ((values >= 0) & (values <= 1)).all():
            continue
        if looks_continuous(values) or (len(named) > 1 and column in named):
            found.append(column)
        elif (counts := values.unique(return_counts=True)[1]).median() == 1 and len(counts) > 2:
            # A loop that adds its runs at the bounds gets here from a column that looked continuous.
            advise(
                f"The fidelity column ({column}) is read as {len(counts)} discrete levels, although most have one row. "
                f"If it is continuous, pass target_fidelities={{{column!r}: 1.0}}. If not, list its fidelities=."
            )
    return found


def _table(X: Any) -> tuple[Sequence[str], Tensor]:
    """The names of the columns of ``train_X``, and its numbers."""
    frame = as_frame(X)
    table = as_float_tensor(X if frame is None else frame.block, "train_X")
    return numbered("x", table.shape[-1] if table.ndim else 0) if frame is None else frame.names, table


def _scalar(value: Any) -> Any:
    """A Python value for NumPy's and torch's scalars."""
    return value.tolist() if hasattr(value, "tolist") else value
