"""What of a model goes into its file, and what is built from that again."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple
from typing import Any

from botorch.models.transforms.outcome import Standardize

from gpytorch_ar1.data.categories import Categories
from gpytorch_ar1.data.dataset import Dataset
from gpytorch_ar1.data.dials import Dial
from gpytorch_ar1.data.fidelity_columns import FidelityColumns
from gpytorch_ar1.data.names import Names
from gpytorch_ar1.data.schema import Advise, Schema
from gpytorch_ar1.inference.outputs import Outputs
from gpytorch_ar1.interface import file_format
from gpytorch_ar1.interface.input_map import InputMap
from gpytorch_ar1.interface.options import ModelOptions
from gpytorch_ar1.interface.preprocessing import Preprocessor, prepare_input_transform
from gpytorch_ar1.levels.spec import LevelSpec

_ABSENT_FROM_OLDER_FORMATS: dict[str, Any] = {
    "output_power": "auto",
    "components": None,
    "categories": {},
    "set_aside": (),
    "is_unfitted": False,
    "labels": None,
    "dials": [],
}


def encode(dataset: Dataset, options: ModelOptions, preprocessor: Preprocessor, outputs: Outputs) -> dict[str, Any]:
    """The content of a file, but for the state dict."""
    schema = dataset.schema
    return {
        **{name: getattr(dataset, name) for name in ("X", "Y", "Yvar", "dtype")},
        **vars(options),
        "fidelity_feature": schema.column.index,
        "fidelities": list(schema.column.values),
        "dials": [astuple(dial) for dial in schema.column.dials],
        "levels": [file_format.encode_spec(spec, outputs.hierarchies[0].data.x) for spec in options.levels],
        "names": asdict(schema.names),
        "categories": {index: known.codes for index, known in schema.categories.items()},
        "labels": file_format.encode_labels(dataset.labels),
        "transforms": list(preprocessor.transforms),
        "set_aside": preprocessor.set_aside,
        "noise_units": preprocessor.noise_units,
        "is_unfitted": outputs.is_unfitted(),
        **outputs.saved_extras(),
    }


def read_content(path: str | os.PathLike[str]) -> dict[str, Any]:
    """That of a file of any format, with all the entries of the present one."""
    return _ABSENT_FROM_OLDER_FORMATS | file_format.read(path)


def decode_dataset(content: Mapping[str, Any]) -> Dataset:
    # The first format knew names from frames alone, and those have a level column.
    is_named = content["names"]["level_column"] is not None
    schema = Schema(
        Names(**{"inputs_are_given": is_named, "outputs_are_given": is_named, **content["names"]}),
        FidelityColumns(
            content["fidelity_feature"], tuple(content["fidelities"]), tuple(Dial(*dial) for dial in content["dials"])
        ),
        {index: Categories(codes) for index, codes in content["categories"].items()},
    )
    labels = file_format.decode_labels(content["labels"])
    return Dataset(content["X"], content["Y"], content["Yvar"], schema, content["dtype"], labels)


def decode_options(content: Mapping[str, Any], levels: LevelSpec | Sequence[LevelSpec] | None) -> ModelOptions:
    specs = file_format.decode_specs(content["levels"], levels)
    return ModelOptions(specs, content["output_power"], content["components"], content["max_exact_rows"])


def decode_preprocessor(
    content: Mapping[str, Any], dataset: Dataset, inputs: Any, outcomes: Any, advise: Advise
) -> Preprocessor:
    """A file holds no code, so its transforms are those that are passed again."""
    passed = {
        "input_transform": prepare_input_transform(inputs, dataset.schema.column.finite(dataset.X)),
        "outcome_transform": outcomes,
    }
    for name, transform in passed.items():
        if name in content["transforms"] and transform is None:
            raise ValueError(f"The model was saved with an {name}, and a file holds no code. Pass it again as {name}=.")
        if name not in content["transforms"] and transform is not None and type(transform) is not Standardize:
            advise(f"The model was saved without an {name}, so the one passed is not used. Leave it out.")
    inputs, outcomes = (transform if name in content["transforms"] else None for name, transform in passed.items())
    column = dataset.schema.column
    input_map = InputMap.of(inputs, dataset.X, column)
    return Preprocessor(column, input_map, inputs, outcomes, content["set_aside"], content["noise_units"])
