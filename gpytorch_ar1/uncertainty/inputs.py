"""Reading what users say of a model's inputs: a distribution for each, or a table of points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpytorch_ar1.data.categories import Categories
from gpytorch_ar1.data.cells import as_number
from gpytorch_ar1.data.frames import as_frame, as_mapping
from gpytorch_ar1.data.names import index_or_name
from gpytorch_ar1.data.schema import by_name
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.errors import listed, name_rows
from gpytorch_ar1.uncertainty.distributions import (
    InputDistribution,
    Marginal,
    choice_of,
    is_distribution,
    read_marginal,
)

# A point counts as outside the data once it is this share of their range beyond them.
_REACH = 0.1


@dataclass(frozen=True)
class Inputs:
    """The inputs that a model was trained on.

    Attributes:
        are_named: Whether the names are the user's, so that a table with names must have them.
        categories: For each categorical input, by its name, the code of each category.
        rows: The ``n x d`` training inputs of all levels.
        advise: Gives a warning.
    """

    names: tuple[str, ...]
    are_named: bool
    categories: Mapping[str, Mapping[str, int]]
    rows: np.ndarray
    advise: Callable[[str], None]

    def select(self, indices: Sequence[int]) -> "Inputs":
        names = tuple(self.names[index] for index in indices)
        categories = {name: codes for name, codes in self.categories.items() if name in names}
        return Inputs(names, self.are_named, categories, self.rows[:, list(indices)], self.advise)

    def distribution(self, entries: Mapping[int, Any]) -> InputDistribution:
        """From the result of `read_entries`. An input without an entry is uniform over its values in the data."""
        return InputDistribution(tuple(self._marginal(index, entries.get(index)) for index in range(len(self.names))))

    def read_entries(self, given: Any, what: str) -> dict[int, Any]:
        """What the argument called ``what`` says of each input, by the input's index."""
        names = self.names
        if given is None:
            return {}
        if (mapping := as_mapping(given)) is not None:
            entries = {index_or_name(key, names, f"In {what}, the key", self.advise): mapping[key] for key in mapping}
            if len(entries) < len(mapping):
                raise ValueError(f"Two of the keys {listed(mapping)} of {what} mean the same input. Name each once.")
            return entries
        if _is_list_of_entries(given):
            if len(given) != len(names):
                raise ValueError(f"{what} has {len(given)} entries. Pass one for each of {listed(names)}, or a dict.")
            return dict(enumerate(given))
        return dict.fromkeys(range(len(names)), given) if is_distribution(given) else self._read_box(given, what)

    def holds_samples(self, given: Any) -> bool:
        """Whether this is a table of more than two points, and so neither bounds nor distributions."""
        if (mapping := as_mapping(given)) is not None:
            if any(is_distribution(entry) for entry in mapping.values()):
                return False
            columns = [entry for key, entry in mapping.items() if not self._lists_categories(key, entry)]
            return any(np.ndim(column) and len(column) > 2 for column in columns)
        if given is None or is_distribution(given) or _is_list_of_entries(given):
            return False
        if (frame := as_frame(given)) is not None:
            return len(frame) > 2 and (frame.is_named or frame.block.shape != (len(self.names), 2))
        shape = as_float_tensor(given, "inputs").shape
        return len(shape) > 0 and shape[0] > 2 and shape != (len(self.names), 2)

    def read_points(self, table: Any, what: str) -> np.ndarray:
        """A table of points as ``n x d`` finite numbers, with codes for its categories."""
        if (frame := as_frame(table, self.names)) is not None:
            frame = by_name(frame, self.names, self.are_named, self.advise)
            for place, name in enumerate(self.names if len(frame.names) == len(self.names) else ()):
                if name in self.categories and (frame.is_named or place in frame.others):
                    frame = frame.with_codes(place, Categories(self.categories[name]).encode(frame, place))
            table = frame.numbers()
        x = as_array(table, what)
        x = x if x.ndim > 1 else x.reshape(-1, 1) if len(self.names) == 1 else x.reshape(1, -1)
        if x.ndim > 2 or x.shape[1] != len(self.names) or not len(x):
            raise ValueError(f"{what} has shape {x.shape}. Pass one row per point, with {listed(self.names)}.")
        if len(bad := np.flatnonzero(~np.isfinite(x).all(1))):
            raise ValueError(f"{what} has NaN or inf in {name_rows(bad)} (counted from 0). Drop or correct them.")
        return x

    def review_reach(self, x: np.ndarray, what: str, weights: np.ndarray | None = None, most: float = 0.05) -> None:
        """Warn if more than the share ``most`` of these weighted points lies outside the data."""
        low, high = self.rows.min(0), self.rows.max(0)
        # The last term allows for rows that were rounded to float32.
        margin = _REACH * (high - low) + 1e-6 * np.abs(high)
        is_outside = (x < low - margin) | (x > high + margin)
        if (share := np.average(is_outside.any(1), weights=weights)) > most:
            worst = np.average(is_outside, 0, weights).argmax()
            self.advise(
                f"{share:.0%} of {what} lies outside the data, most of all in {self.names[worst]}, whose rows span "
                f"{low[worst]:.4g} to {high[worst]:.4g}. The model extrapolates there: check the units, or add runs."
            )

    def _marginal(self, index: int, entry: Any) -> Marginal:
        name, column = self.names[index], self.rows[:, index]
        if entry is None and name in self.categories:
            return choice_of(np.unique(column))
        return read_marginal((column.min(), column.max()) if entry is None else entry, name, self.categories.get(name))

    def _lists_categories(self, key: Any, entry: Any) -> bool:
        try:
            return self.names[index_or_name(key, self.names, "key", lambda _: None)] in self.categories
        except ValueError:
            return np.asarray(entry).dtype.kind not in "fiu"

    def _read_box(self, bounds: Any, what: str) -> dict[int, Any]:
        names = self.names
        if (frame := as_frame(bounds)) is not None:
            numeric = [name for name in names if name not in self.categories]
            if self.categories and frame.is_named and frame.has(numeric):
                if any(frame.has([name]) for name in self.categories):
                    raise ValueError("Categories have no bounds. Leave their columns out, or list them in a dict.")
                return self.read_entries(dict(zip(numeric, frame.select(numeric).numbers().T, strict=True)), what)
            bounds = by_name(frame, names, self.are_named, self.advise).numbers()
        table = as_array(bounds, what)
        table = table[:, None] if table.shape == (2,) else table
        if table.shape not in ((2, len(names)), (len(names), 2)):
            raise ValueError(
                f"{what} has shape {table.shape}. Pass 2 x {len(names)}: the lower bounds of {listed(names)}, without "
                "the level column, and then the upper ones; or a dict by name."
            )
        if table.shape == (2, 2) and frame is None:
            self._check_orientation(table, what)
        entries: dict[int, Any] = dict(enumerate(table.T if len(table) == 2 else table))
        for name, codes in self.categories.items():
            low, high = entries[names.index(name)]
            entries[names.index(name)] = [label for label, code in codes.items() if low <= code <= high]
        return entries

    def _check_orientation(self, table: np.ndarray, what: str) -> None:
        """Two pairs look like a lower and an upper row. Refuse them where the data say that they are not."""
        box = np.stack([self.rows.min(0), self.rows.max(0)])
        if np.abs(table.T - box).sum() < np.abs(table - box).sum() and (table[:, 0] <= table[:, 1]).all():
            raise ValueError(
                f"{what} is read as the lower bounds and then the upper ones, which gives the ranges "
                f"{table.T.tolist()}, but the data span {box.T.tolist()}. Pass a dict with each input's (low, high)."
            )


def as_array(values: Any, what: str) -> np.ndarray:
    return as_float_tensor(values, what).detach().cpu().double().numpy()


def _is_list_of_entries(given: Any) -> bool:
    """Whether this is a list with an entry of its own kind for each input, and not of equally long rows of numbers."""
    if not isinstance(given, list | tuple) or as_frame(given) is not None:
        return False
    entries = [np.array(entry.tolist() if hasattr(entry, "tolist") else entry, dtype=object) for entry in given]
    cells = [cell for entry in entries for cell in entry.flat]
    are_numbers = not any(isinstance(cell, str) or np.isnan(as_number(cell)) for cell in cells)
    return not (are_numbers and len({entry.shape for entry in entries}) == 1 and (entries[0].ndim or len(given) == 2))
