"""A model's training table with its names, and how the constructor's arguments are read into one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.categories import Categories, with_whole_codes
from gpytorch_ar1.data.cells import as_number
from gpytorch_ar1.data.dials import Dial, blanks_at_target, numbers_with_dials, read_targets
from gpytorch_ar1.data.fidelity_columns import FidelityColumns
from gpytorch_ar1.data.frames import Frame, as_frame, check_aligned
from gpytorch_ar1.data.names import Names, index_of, numbered, plain_key
from gpytorch_ar1.data.schema import Advise, Schema, output_numbers, with_level_indices
from gpytorch_ar1.data.tables import read_training_tensors, read_variances
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.errors import listed, name_rows, rows_labelled

_MANY_CATEGORIES = 20


@dataclass(frozen=True)
class Dataset:
    """The training rows in float64, with all that is needed to speak of them as the user does.

    Attributes:
        X: ``batch_shape x n x (d+1)`` raw inputs with their level column.
        Y: ``batch_shape x n x m`` outputs after any outcome transform, with NaN where one is missing.
        Yvar: Their noise variances, with NaN where none is given.
        dtype: That in which the user gave ``X``.
        labels: What each row is called, if a frame said so.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor
    schema: Schema
    dtype: torch.dtype
    labels: np.ndarray | None = None

    @property
    def has_noise(self) -> bool:
        """Whether any noise variance is given."""
        return not self.Yvar.isnan().all()

    def require_one_table(self, what: str) -> None:
        if self.X.ndim > 2:
            raise ValueError(f"{what} is for a model of one training set, not a batch. Build a model of that one.")

    def read_points(
        self, x: Any, level: int | str, fidelity: Any, advise: Advise
    ) -> tuple[Tensor, torch.dtype, int, Any]:
        """Read the arguments of ``predict``.

        Returns:
            The points with all columns in float64, their own dtype, their level's index, and any labels of theirs.
        """
        schema, frame = self.schema, as_frame(x, self.schema.names.inputs)
        index = schema.level_index(level, advise)
        points = schema.read_inputs(x if frame is None else frame, self.X.device, advise)
        if frame is not None and len(others := schema.other_levels(frame, index)):
            advise(
                f"All rows are predicted at level {schema.names.levels[index]}, although the frame's level column "
                "names "
                f"another in {name_rows(others)}. Choose the level with level=, or let posterior(frame) follow the "
                "column.",
            )
        X = schema.column.insert(points.double(), index, schema.read_dials(frame, fidelity, points))
        return X, points.dtype, index, frame.labels if frame is not None and frame.has_index else None

    def with_rows(self, X: Tensor, Y: Tensor, Yvar: Tensor | None, labels: np.ndarray | None = None) -> "Dataset":
        """Other rows with the same columns."""
        Yvar = torch.full_like(Y.double(), torch.nan) if Yvar is None else Yvar.double()
        return replace(self, X=X.double(), Y=Y.double(), Yvar=Yvar, labels=labels)

    def joined(self, new: "Dataset") -> "Dataset":
        """These rows and then the new ones, whose schema may know more categories. Batch dimensions broadcast."""
        pairs = [(self.X, new.X), (self.Y, new.Y), (self.Yvar, new.Yvar)]
        shape = torch.broadcast_shapes(*(table.shape[:-2] for pair in pairs for table in pair))
        X, Y, Yvar = (torch.cat([table.detach().expand(*shape, -1, -1) for table in pair], -2) for pair in pairs)
        labels = self.labels
        if labels is not None:
            added = np.arange(len(labels), X.shape[-2]) if new.labels is None else new.labels
            labels = np.concatenate([labels.astype(object), added])
        return Dataset(X, Y, Yvar, new.schema, self.dtype, labels)

    def of_outputs(self, outputs: list[int]) -> "Dataset":
        """Some of the outputs. A single table loses the rows that have none of them."""
        names = replace(self.schema.names, outputs=tuple(self.schema.names.outputs[index] for index in outputs))
        data = replace(
            self, Y=self.Y[..., outputs], Yvar=self.Yvar[..., outputs], schema=replace(self.schema, names=names)
        )
        if data.Y.ndim > 2 or (is_run := ~data.Y.isnan().all(-1)).all():
            return data
        labels = None if self.labels is None else self.labels[is_run.cpu().numpy()]
        return data.with_rows(data.X[is_run], data.Y[is_run], data.Yvar[is_run], labels)

    @classmethod
    def read(
        cls, X: Any, Y: Any, Yvar: Any, level: Any, fidelities: Any, targets: Any, categorical: Any, advise: Advise
    ) -> "Dataset":
        """Check the constructor's tables. ``level``, ``targets`` and ``categorical`` name columns of ``X``."""
        inputs, outputs = as_frame(X), as_frame(Y)
        check_aligned(inputs, outputs, as_frame(Yvar))
        labels, words, categories = None if inputs is None else inputs.labels, _words(fidelities), {}
        X = X if inputs is not None else as_float_tensor(X, "train_X")
        columns = inputs.names if inputs is not None else numbered("x", X.shape[-1] if X.ndim else 0)
        dials = read_targets(targets, columns)
        if level is None and not dials:
            raise ValueError("fidelity_feature=None is for a model with target_fidelities=. Name the level column.")
        if level is not None and (inputs is not None or dials):
            level = index_of(level, columns, "fidelity_feature")
        level = None if level in dials else level
        if dials and len(dials) + (level is not None) == len(columns):
            raise ValueError(
                "train_X has nothing but fidelity columns. Give it an input, if only a constant one; or, if it has no "
                "level column, pass fidelity_feature=None."
            )
        if inputs is not None:
            if words is not None and level is not None:
                inputs = with_level_indices(inputs, level, words)
            elif fidelities is None and level is not None:
                _refuse_words(inputs, level)
            for place in _categorical_places(categorical, columns, [level, *dials]):
                categories[place] = Categories.of_column(inputs, place)
                if alike := categories[place].differing_in_case():
                    advise(f"{listed(alike)} count as different categories. If they are the same, spell them alike.")
                inputs = inputs.with_codes(place, categories[place].encode(inputs, place))
            X = numbers_with_dials(inputs, list(dials))
            if unlisted := [inputs.names[at] for at in inputs.declared if at not in (level, *dials, *categories)]:
                advise(
                    f"The columns {listed(unlisted)} have a categorical dtype, but are read as numbers. List them in "
                    "categorical=, or give them a numeric dtype."
                )
        with rows_labelled(labels):
            X, Y = read_training_tensors(X, Y if outputs is None else output_numbers(outputs), list(dials))
            column = FidelityColumns.read(X.double(), level, fidelities if words is None else range(len(words)))
            for place, target in dials.items():
                name = f"in column {place}" if inputs is None else repr(columns[place])
                X[..., place] = blanks_at_target(X[..., place], column.levels(X.double()), target, name)
                column = replace(column, dials=(*column.dials, Dial.of(place, target, X[..., place].double(), name)))
            places = column.input_places(X.shape[-1])
            if inputs is None:
                for place in _categorical_places(categorical, columns, column.places):
                    X = with_whole_codes(X, place, f"in column {place}")
                    categories[place] = Categories.of_codes(X[..., place])
            names = _names(Names.default(len(places), Y.shape[-1], column.values), inputs, outputs, column, words)
            by_input = {places.index(place): found for place, found in categories.items()}
            schema = Schema(names, column, by_input)
            for index in by_input:
                if len(column.drop(X)[..., index].unique()) > max(_MANY_CATEGORIES, X.shape[-2] / 2):
                    advise(
                        f"Most categories of {names.inputs[index]!r} have one row, so little can be learned of them. "
                        "If it is a quantity, leave it out of categorical=."
                    )
            if Yvar is not None:
                Yvar = read_variances(schema.read_noise(Yvar, "train_Yvar", X.device, advise), Y, "train_Yvar")
        return cls(X, Y, Y, schema, X.dtype).with_rows(X, Y, Yvar, labels)


def as_list(columns: Any) -> list[Any]:
    """One column's name or index, or several, as a list."""
    if columns is None:
        return []
    columns = columns.tolist() if hasattr(columns, "tolist") else columns
    return [columns] if isinstance(columns, str | Real) else list(columns)


def categorical_keys(categorical: Any) -> list[Any]:
    keys = as_list(categorical)
    if isinstance(categorical, Mapping) or any(isinstance(key, bool | np.bool_) for key in keys):
        raise ValueError(f"categorical={categorical!r} is not valid. List the columns by index or by name.")
    return keys


def as_levels(fidelities: Any) -> list[Any]:
    if isinstance(fidelities, set | frozenset):
        raise ValueError("fidelities is a set, which has no order. Pass a list, cheapest first.")
    return [as_list(value)[0] if hasattr(value, "tolist") else value for value in as_list(fidelities)]


def are_words(levels: Sequence[Any]) -> bool:
    return not all(isinstance(value, Real) for value in levels)


def _words(fidelities: Any) -> list[str] | None:
    """The levels' names, unless they are numbers."""
    if not are_words(declared := as_levels(fidelities)):
        return None
    words = [str(value).strip() for value in declared]
    if len({plain_key(word) for word in words}) < len(words):
        raise ValueError(f"fidelities={declared} names a level twice. List each level once, cheapest first.")
    return words


def _refuse_words(frame: Frame, place: int) -> None:
    cells = frame.others.get(place, ())
    if len(cells) and all(_is_word(cell) for cell in cells):
        raise ValueError(
            f"Column {frame.names[place]!r} names the levels ({listed(sorted(set(map(plain_key, cells))))}), so their "
            "order is not known. List them in fidelities=, cheapest first."
        )


def _is_word(cell: Any) -> bool:
    """A number with a decimal comma is none: it gets the advice on commas."""
    return bool(np.isnan(as_number(str(cell).replace(",", "."))))


def _categorical_places(categorical: Any, names: Sequence[str], fidelities: Sequence[int | None]) -> list[int]:
    places = sorted({index_of(key, names, "categorical") for key in categorical_keys(categorical)})
    if any(place in places for place in fidelities):
        raise ValueError(f"categorical={categorical!r} includes the level column or a fidelity. List only inputs.")
    return places


def _names(
    default: Names, inputs: Frame | None, outputs: Frame | None, column: FidelityColumns, words: list[str] | None
) -> Names:
    names = default if words is None else replace(default, levels=tuple(words), levels_are_words=True)
    for frame in (inputs, outputs):
        if frame is not None and len(set(frame.names)) < len(frame.names):
            frame.select(frame.names)  # It names the repeated column.
    names = replace(names, dials=tuple(f"s{dial.index}" for dial in column.dials))
    if inputs is not None and inputs.is_named:
        given = inputs.names
        names = replace(
            names,
            inputs=tuple(given[place] for place in column.input_places(len(given))),
            level_column=None if column.index is None else given[column.index] or None,
            inputs_are_given=True,
            dials=tuple(given[dial.index] for dial in column.dials),
        )
    if outputs is not None and outputs.is_named:
        names = replace(names, outputs=outputs.names, outputs_are_given=True)
    return names
