"""The columns that a model was built on, by which every later table is read."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.categories import Categories, with_whole_codes
from gpytorch_ar1.data.cells import as_number
from gpytorch_ar1.data.dials import blanks_at_target, numbers_with_dials
from gpytorch_ar1.data.fidelity_columns import FidelityColumns
from gpytorch_ar1.data.frames import Frame, as_frame, check_aligned
from gpytorch_ar1.data.names import Names, index_of, index_or_name, matches, place_of_number, plain_key
from gpytorch_ar1.data.tables import as_columns, read_points
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.errors import listed, name_rows, rows_labelled

Advise = Callable[[str], None]
_WORDS_FOR_DEVIATION = re.compile(r"(std|st)?(dev(iation)?|err(or)?)s?|std?s?|sds?|sem?|sigmas?|σ|unc(ertainty)?")


@dataclass(frozen=True)
class Schema:
    """The names, the fidelity columns, and the categories of each categorical input by its index among the inputs."""

    names: Names
    column: FidelityColumns
    categories: Mapping[int, Categories]

    @property
    def query_names(self) -> list[str]:
        """The name of each column of ``X``."""
        names, special = list(self.names.inputs), dict(zip(self.dial_places, self.names.dials, strict=True))
        if self.column.index is not None:
            special[self.column.index] = self.names.level_column or "level"
        for place in sorted(special):
            names.insert(place, special[place])
        return names

    @property
    def dial_places(self) -> list[int]:
        return [dial.index for dial in self.column.dials]

    @property
    def width(self) -> int:
        """The number of columns of ``X``."""
        return len(self.names.inputs) + len(self.column.places)

    def read_query(self, X: Any, device: torch.device, advise: Advise) -> Tensor:
        """Checked ``batch_shape x q x width`` points with their fidelity columns."""
        if not isinstance(X, Tensor) and (frame := as_frame(X, self.query_names)) is not None:
            frame = self._encoded(self._query_columns(frame, advise), has_level=True)
            X = numbers_with_dials(frame, self.dial_places if len(frame.names) == self.width else ())
            advise = _say_nothing if frame.is_named else advise
        what = f"the inputs, and the level in column {self.column.index}"
        if self.column.dials:
            what = f"{listed(self.query_names)}, the fidelity columns included"
        return self._checked(read_points(X, self.width, what, device, self.dial_places), True, advise)

    def read_dials(self, frame: Frame | None, fidelity: Any, x: Tensor) -> dict[int, Tensor]:
        """By column, the dials' values at the points ``x``: those in the dict ``fidelity``, or else in their frame."""
        settings = {}
        for dial, name in zip(self.column.dials, self.names.dials, strict=True):
            if frame is not None and frame.is_named:
                if (column := frame.select([name]) if frame.has([name]) else frame.named_column(name)) is None:
                    continue
                values = torch.from_numpy(numbers_with_dials(column, [0])[:, 0]).to(x.device).double()
                settings[dial.index] = values.masked_fill(values.isnan(), dial.target)
        if fidelity is not None and not isinstance(fidelity, Mapping):
            raise ValueError(
                f"fidelity={fidelity!r} is not valid. Pass a dict by the names {listed(self.names.dials)}."
            )
        if fidelity and len({self.dial_place(key, "fidelity") for key in fidelity}) < len(fidelity):
            raise ValueError(f"The keys {listed(fidelity)} of fidelity= name one column twice. Name each once.")
        for key, value in (fidelity or {}).items():
            check_aligned(frame, as_frame(value))
            place, values = self.dial_place(key, "fidelity"), as_float_tensor(value, f"fidelity[{key!r}]", x.device)
            if values.numel() not in (1, x.shape[:-1].numel()):
                raise ValueError(
                    f"fidelity[{key!r}] has shape {tuple(values.shape)}. Pass one value, or one per point."
                )
            settings[place] = values.double().reshape(x.shape[:-1] if values.numel() > 1 else ())
        with rows_labelled(frame.labels if frame is not None and frame.has_index else None):
            for dial in self.column.dials:
                if dial.index in settings:
                    dial.distance(settings[dial.index], self.dial_name(dial.index))
        return settings

    def dial_name(self, place: int) -> str:
        """What an error calls the dial in this column."""
        return repr(self.query_names[place]) if self.names.inputs_are_given else f"in column {place}"

    def with_checked_dials(self, X: Tensor, train_X: Tensor | None = None) -> Tensor:
        """``X`` with the target for a blank dial, on levels to which that applies neither here nor in ``train_X``."""
        for dial in () if X.is_meta else self.column.dials:
            values, name = X[..., dial.index], self.dial_name(dial.index)
            if values.isnan().any():
                old = X[..., :0, :] if train_X is None else train_X
                applies_to = self.column.levels(old)[dial.distance(old[..., dial.index], name) > 0]
                level = self.column.positions(X).round().long()
                values, X = blanks_at_target(values, level, dial.target, name, applies_to), X.clone()
                X[..., dial.index] = values
            dial.distance(values.detach(), name)
        return X

    def dial_place(self, key: Any, argument: str) -> int:
        """The column of a dial that is given by its name or by that column's index."""
        if not self.column.dials:
            raise ValueError(
                f"{argument}= is for a continuous fidelity. Name that in target_fidelities=, or leave it out."
            )
        if (place := index_of(key, self.query_names, f"In {argument}, the column")) not in self.dial_places:
            raise ValueError(f"In {argument}, {key!r} is no continuous fidelity. Those are {listed(self.names.dials)}.")
        return place

    def read_inputs(self, x: Any, device: torch.device, advise: Advise) -> Tensor:
        """Checked ``batch_shape x q x d`` points without a level column."""
        names = self.names.inputs
        if (frame := as_frame(x, names)) is not None:
            frame = self._encoded(by_name(frame, names, self.names.inputs_are_given, advise), has_level=False)
            x, advise = frame.numbers(), _say_nothing if frame.is_named else advise
        what = f"the inputs {listed(names)}, without the level column"
        if self.column.dials:
            what = f"the inputs {listed(names)} alone. Pass the fidelities as fidelity=, or all columns to posterior"
        return self._checked(read_points(x, len(names), what, device), False, advise)

    def read_outputs(self, Y: Any, name: str, device: torch.device, advise: Advise) -> Tensor:
        """``… x q x m`` outputs, with NaN where one is missing."""
        if (frame := as_frame(Y, self.names.outputs)) is not None:
            Y = output_numbers(by_name(frame, self.names.outputs, self.names.outputs_are_given, advise))
        return as_columns(Y, name, device)

    def read_noise(self, noise: Any, name: str, device: torch.device, advise: Advise) -> Tensor:
        """Noise variances. A column is called as its output is, or has that name as a word: ``drag_variance``."""
        outputs = self.names.outputs
        if (frame := as_frame(noise, outputs)) is not None:
            frame = named_after(frame, outputs, advise)
            if not len(frame.names) == len(outputs) == 1:
                frame = by_name(frame, outputs, self.names.outputs_are_given, advise)
            noise = frame.numbers(may_be_blank=True)
        return as_columns(noise, name, device)

    def level_index(self, level: Any, advise: Advise) -> int:
        """A level by its index, its name or its value in the level column."""
        level = level.item() if isinstance(level, Tensor) and level.numel() == 1 else level
        if self.column.index is None and level not in (-1, 0, *self.names.levels):
            raise ValueError(
                f"level={level!r} is not known, as the model has one level. Set its continuous fidelity with "
                f"fidelity={{{self.names.dials[0]!r}: {level!r}}}."
            )
        return index_or_name(level, self.names.levels, "level", advise)

    def other_levels(self, frame: Frame, level: int) -> np.ndarray:
        """The labels of the rows whose level column, if the frame has one, does not name this level."""
        column = self.names.level_column or self._column_of_words(frame) or "level"
        named = frame.named_column(column)
        if named is None or column in self.names.inputs or self.column.index is None:
            return frame.labels[:0]
        named = named.rows(~named.blanks()[:, 0])
        return named.labels[_level_places(named.texts(0), self.names.levels) != level]

    def leading(self, width: int) -> "Schema":
        """That of the first columns alone, the fidelity columns among them."""
        count = width - len(self.column.places)
        categories = {index: known for index, known in self.categories.items() if index < count}
        return Schema(replace(self.names, inputs=self.names.inputs[:count]), self.column, categories)

    def extended(self, table: Any, X: Tensor) -> "Schema":
        """This schema once the rows ``X``, read from ``table``, have joined the data with their new categories."""
        frame, categories = as_frame(table, self.query_names), dict(self.categories)
        for index, known in self.categories.items():
            if frame is not None and frame.has([self.names.inputs[index]]):
                known = known.declaring(frame.select([self.names.inputs[index]]), 0)
            categories[index] = known.including(X[..., self._place(index, has_level=True)])
        return replace(self, categories=categories)

    def _query_columns(self, frame: Frame, advise: Advise) -> Frame:
        names, index = self.query_names, self.column.index
        others = [*self.names.inputs, *self.names.dials]
        if index is None:
            return by_name(frame, names, self.names.inputs_are_given, advise)
        if self.names.level_column is None and len(frame.names) == len(names) and frame.has(others):
            # The level column never had a name, so it is the one that is left.
            taken = {places[0] for places in matches(others, frame.names)}
            names[index] = next(name for place, name in enumerate(frame.names) if place not in taken)
        elif self.names.level_column is None:
            names[index] = self._column_of_words(frame) or names[index]
        return by_name(frame, names, self.names.inputs_are_given, advise)

    def _column_of_words(self, frame: Frame) -> str | None:
        """Where the level column never had a name: the one column that holds nothing but the levels' names."""
        if not self.names.levels_are_words or frame.has(["level"]):
            return None
        found = [
            frame.names[place]
            for place, cells in frame.others.items()
            if not matches([frame.names[place]], self.names.inputs)[0]
            and all(matches(list(set(map(str, cells))), self.names.levels))
        ]
        return found[0] if len(found) == 1 else None

    def _encoded(self, frame: Frame, has_level: bool) -> Frame:
        """The frame with codes for its categories and named levels. One of the wrong width is refused later."""
        if len(frame.names) != (self.width if has_level else len(self.names.inputs)):
            return frame
        for index, categories in self.categories.items():
            place = self._place(index, has_level)
            if frame.is_named or place in frame.others:
                frame = frame.with_codes(place, categories.encode(frame, place))
        level = self.column.index if has_level and self.names.levels_are_words else None
        if level is not None and (frame.is_named or level in frame.others):
            frame = with_level_indices(frame, level, self.names.levels)
        return frame

    def _checked(self, X: Tensor, has_level: bool, advise: Advise) -> Tensor:
        for index, known in self.categories.items():
            place = self._place(index, has_level)
            if unknown := known.unknown(X[..., place]):
                X = with_whole_codes(X, place, repr(self.names.inputs[index]))
                unknown = known.unknown(X[..., place])
            if unknown:
                advise(
                    f"No row has had the code {unknown[0]:g} of {self.names.inputs[index]!r}, so it counts as a new "
                    f"category. The known codes are {listed(known.codes.values())}."
                )
        return X

    def _place(self, index: int, has_level: bool) -> int:
        return self.column.input_places(self.width)[index] if has_level else index


def by_name(frame: Frame, names: Sequence[str], are_given: bool, advise: Advise) -> Frame:
    """The wanted columns. They are taken as they stand only where one of the two sides has no names."""
    if frame.has(names) or (are_given and frame.is_named and (len(names) > 1 or not frame.is_series)):
        return frame.select(names)
    if frame.has_index and len(frame) == len(names) > 1 and all(matches(names, list(map(str, frame.labels)))):
        raise ValueError(f"The table has {listed(names)} as its rows. Transpose it, so that they are its columns.")
    if frame.is_named and len(frame.names) == len(names):
        if are_given:
            advise(f"The series {frame.names[0]!r} is read as {names[0]!r}. If that is right, rename it.")
        elif len(names) > 1:
            advise(
                f"The model was built without names, so the columns {listed(frame.names)} are read in that order. "
                "Build it from a frame to have them matched by name, or pass an array."
            )
    return replace(frame, is_named=False)


def output_numbers(frame: Frame) -> np.ndarray:
    """Outputs, of which a row may lack some but not all."""
    return frame.numbers(may_be_blank=frame.filled_rows()[:, None])


def with_level_indices(frame: Frame, place: int, names: Sequence[str]) -> Frame:
    """The frame with the index of each row's named level."""
    texts = frame.texts(place)
    levels = _level_places(texts, names)
    if (unknown := levels < 0).any():
        raise ValueError(
            f"Column {frame.names[place]!r} holds {texts[unknown.argmax()]!r} in {name_rows(frame.labels[unknown])}, "
            f"but the declared levels are {list(names)}. Add the level to fidelities=, or correct those rows."
        )
    return frame.with_codes(place, levels)


def _say_nothing(message: str) -> None:
    """A frame's new categories are those that its dtype declares, so they are meant."""


def _level_places(texts: Sequence[str], names: Sequence[str]) -> np.ndarray:
    places: dict[str, int | None] = {}
    for text in set(texts):
        found = matches([text], names)[0]
        places[text] = found[0] if found else place_of_number(as_number(text), names)
    return np.array([-1 if places[text] is None else places[text] for text in texts], dtype=np.int64)


def named_after(frame: Frame, outputs: Sequence[str], advise: Advise) -> Frame:
    """The frame's columns of noise under the outputs' names, if they are those names with one and the same addition."""
    found: dict[tuple[str, ...], str] = {}
    for key in map(plain_key, frame.names):
        for match in re.finditer(re.escape(plain_key(outputs[0])), key):
            before, after = key[: match.start()], key[match.end() :]
            if frame.has(names := [before + plain_key(output) + after for output in outputs]):
                found[tuple(names)] = f"{before} {after}"
    if not found or (len(frame.names) == len(outputs) and frame.has(outputs)):
        _review_noise_names(frame.names, outputs, advise)
        return frame
    # A whole table of runs has the outputs themselves too.
    choices = [own for own, addition in found.items() if re.search("var|noise", addition)] or list(found)
    if len(choices) > 1:
        raise ValueError(
            f"The variances of {outputs[0]!r} could be any of {listed(names[0] for names in choices)}. Pass only the "
            "columns of variances."
        )
    _review_noise_names([frame.names[places[0]] for places in matches(choices[0], frame.names)], outputs, advise)
    return replace(frame.select(choices[0]), names=tuple(outputs))


def _review_noise_names(names: Sequence[str], outputs: Sequence[str], advise: Advise) -> None:
    """Point out columns of noise whose names speak of a standard deviation."""
    for name in names:
        words = {word.casefold() for word in re.findall(r"[A-Z]?[a-zσ]+|[A-Z]+(?![a-z])", name)}
        is_squared = re.search(r"var|squared|[a-zσ][_^]?2$|²", name.casefold())
        if not is_squared and not matches([name], outputs)[0] and any(map(_WORDS_FOR_DEVIATION.fullmatch, words)):
            advise(
                f"The column {name!r} is read as noise variances, although its name suggests standard deviations. "
                "If they are, pass their squares. If not, give it a name with 'variance' in it."
            )
