"""Whatever has named columns, in one form: frames of any library, dicts, records and series."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pyarrow, is_into_series, is_pandas_like_dataframe, is_pandas_like_series
from torch import Tensor

from gpytorch_ar1.data.cells import advice, as_label, as_number, is_blank, looks_like_number
from gpytorch_ar1.data.names import is_placeholder, matches, numbered, plain_key
from gpytorch_ar1.errors import listed, name_rows

_ROWS_SEARCHED_FOR_HEADER = 20


@dataclass(frozen=True)
class Frame:
    """``n`` rows of ``c`` named columns. Numeric columns lie in one block, so thousands of them are read at once.

    Attributes:
        labels: What each row is called: its pandas index, or else its place.
        block: ``n x c`` in float64, with NaN for a blank and throughout the other columns.
        is_single: Which columns came in float32.
        others: The cells of the columns that are not numeric, by place. None is a blank.
        declared: The categories that a column's dtype lists, by place.
        is_named: False where the columns are only numbered from 0, as in ``DataFrame(array)``.
        has_index: Whether the labels came with the table.
        is_series: Whether the one column came on its own, under whatever name its origin left on it.
        index_names: The names of a pandas index's levels.
        integers: The places of the columns that came as integers.
    """

    names: tuple[str, ...]
    labels: np.ndarray
    block: np.ndarray
    is_single: np.ndarray
    others: Mapping[int, np.ndarray]
    declared: Mapping[int, Sequence[Any]]
    is_named: bool = True
    has_index: bool = False
    is_series: bool = False
    index_names: tuple[str, ...] = ()
    integers: frozenset[int] = frozenset()

    @classmethod
    def of_columns(cls, names: Sequence[Any], columns: Sequence[np.ndarray]) -> "Frame":
        block, others = np.full((len(columns[0]), len(columns)), np.nan), {}
        for place, column in enumerate(columns):
            if column.dtype.kind in "fiub":
                block[:, place] = column
            else:
                others[place] = column
        is_single = np.array([column.dtype == np.float32 for column in columns])
        frame = cls(tuple(map(str, names)), np.arange(len(block)), block, is_single, others, {}, _are_names(names))
        return replace(frame, integers=frozenset(at for at, column in enumerate(columns) if column.dtype.kind in "iub"))

    def __len__(self) -> int:
        return len(self.labels)

    def has(self, names: Sequence[Any]) -> bool:
        return all(matches(names, self.names))

    def select(self, names: Sequence[Any]) -> "Frame":
        """The named columns, in that order and under that spelling."""
        found = matches(names, self.names)
        for name, places in zip(names, found, strict=True):
            if len(places) > 1:
                raise ValueError(f"The frame has more than one column {name!r}. Rename or drop all but one.")
            if not places:
                raise ValueError(f"The frame has no column {name!r}. {self.advice_on_absent(str(name))}")
        if len({places[0] for places in found}) < len(found):
            raise ValueError(f"Two of {listed(names)} mean the same column of the frame. Use each column once.")
        return replace(self.columns([places[0] for places in found]), names=tuple(map(str, names)), is_named=True)

    def columns(self, places: Sequence[int]) -> "Frame":
        return replace(
            self,
            names=tuple(self.names[place] for place in places),
            block=self.block[:, places],
            is_single=self.is_single[list(places)],
            others={new: self.others[old] for new, old in enumerate(places) if old in self.others},
            declared={new: self.declared[old] for new, old in enumerate(places) if old in self.declared},
            integers=frozenset(new for new, old in enumerate(places) if old in self.integers),
        )

    def preferring(self, prefix: str, names: Sequence[str]) -> "Frame":
        """Where one of the names also stands with this prefix, that column takes its place."""
        meant = [name for name in names if prefix + name not in names and self.has([prefix + name])]
        renamed = {matches([prefix + name], self.names)[0][0]: name for name in meant}
        hidden = {place for places in matches(meant, self.names) for place in places}
        frame = replace(self, names=tuple(renamed.get(place, name) for place, name in enumerate(self.names)))
        return frame.columns([place for place in range(len(self.names)) if place not in hidden]) if meant else self

    def named_column(self, name: str) -> "Frame | None":
        """The level of the index that has this name, or else the column, if there is one."""
        if found := matches([name], self.index_names)[0]:
            cells = [label[found[0]] if len(self.index_names) > 1 else label for label in self.labels]
            return replace(Frame.of_columns([name], [np.array(cells, dtype=object)]), labels=self.labels)
        return self.columns(places[:1]) if (places := matches([name], self.names)[0]) else None

    def rows(self, kept: np.ndarray) -> "Frame":
        others = {place: cells[kept] for place, cells in self.others.items()}
        return replace(self, labels=self.labels[kept], block=self.block[kept], others=others)

    def with_column(self, name: str, values: np.ndarray) -> "Frame":
        """A last column of small whole numbers, which leave the precision to the other columns."""
        block, is_single = np.column_stack([self.block, values]), np.append(self.is_single, self.is_single.any())
        return replace(self, names=(*self.names, name), block=block, is_single=is_single)

    def with_codes(self, place: int, codes: np.ndarray) -> "Frame":
        """The same, in the place of a column."""
        block, is_single = self.block.copy(), self.is_single.copy()
        block[:, place], is_single[place] = codes, self.is_single.any()
        others = {other: cells for other, cells in self.others.items() if other != place}
        return replace(self, block=block, is_single=is_single, others=others)

    def cells(self, place: int) -> np.ndarray:
        return self.others.get(place, self.block[:, place])

    def values(self, place: int) -> list[Any]:
        """A column as Python's own values. Integers stay integers, and a missing value is None."""
        cells = self.cells(place).tolist()
        kind = int if place in self.integers else lambda cell: cell
        return [None if isinstance(cell, float) and np.isnan(cell) else kind(cell) for cell in cells]

    def floats(self, may_be_blank: bool = False) -> list[float | None]:
        """The first column as finite numbers, with None for the blanks that are allowed."""
        return [None if np.isnan(number) else number for number in self.numbers(may_be_blank)[:, 0].tolist()]

    def doubt_about_header(self) -> str | None:
        """Why the names look like those of a misread file, with the cure. None if they do not."""
        if unnamed := list(filter(is_placeholder, self.names)):
            return (
                f"the columns {listed(unnamed)} have no name. Drop a column of row labels, and skip lines above the "
                "header with skiprows=."
            )
        if len(self.index_names) > 1 and set(self.index_names) == {"None"}:
            return "its rows are longer than its header. Check the separator, and the lines above the header."
        if all(np.isfinite(as_number(name)) for name in self.names) and any("." in name for name in self.names):
            return "its names are numbers, so the file seems to have no header. Pass names=."
        return None

    def doubt_about_text(self, place: int) -> str | None:
        """Why a column of text looks like a misread file, with the cure. None if it looks like categories."""
        name, cells = self.names[place], self.cells(place).tolist()
        for separator in (";", "\t", "|", *"," * (len(self.names) == 1)):
            if separator in name:
                return f"several names seem to have run together in it: read the file with sep={separator!r}."
        bad = [cell for cell in cells if np.isnan(as_number(cell))]
        if bad and 2 * sum(map(looks_like_number, cells)) >= len(cells):
            return f"it looks like numbers, with the text {bad[0]!r} among them. {advice(bad, name, False)}"
        if not bad and any("." in cell or not cell.isascii() for cell in cells):
            return "all of its cells are numbers written as text. Convert the column, as pandas.to_numeric does."
        if plain_key(cells[-1]) in ("total", "totals", "sum", "mean", "average") and cells.count(cells[-1]) == 1:
            return f"its last row, {cells[-1]!r}, looks like a summary of the others. Drop that row."
        if len(self.names) == 1 and all(len(cell.split()) == len(name.split()) > 1 for cell in cells):
            return "several columns seem to have run together in it: read the file with sep=r'\\s+'."
        spellings = {plain_key(cell): cell for cell in cells}
        if odd := [cell for cell in cells if spellings[plain_key(cell)] != cell]:
            return f"{odd[0]!r} and {spellings[plain_key(odd[0])]!r} differ only in case or spaces. Spell them alike."
        return None

    def texts(self, place: int, blank_is_none: bool = False) -> list[str]:
        """A column of levels or categories. It has no blank, unless that stands for the category None."""
        if (blank := self.columns([place]).blanks()[:, 0]).any() and not blank_is_none:
            raise ValueError(
                f"Column {self.names[place]!r} is blank in {name_rows(self.labels[blank])}. Fill in or drop those "
                "rows, such as a row of units or of totals."
            )
        return [as_label(None if lacks else cell) for cell, lacks in zip(self.cells(place), blank, strict=True)]

    def blanks(self) -> np.ndarray:
        """Which of the ``n x c`` cells are blank."""
        blank = np.isnan(self.block)
        for place, cells in self.others.items():
            blank[:, place] = [is_blank(cell) for cell in cells]
        return blank

    def filled_rows(self) -> np.ndarray:
        """Which rows are not blank throughout."""
        return (~self.blanks()).sum(-1) > 0

    def numbers(self, may_be_blank: np.ndarray | bool = False) -> np.ndarray:
        """The cells as ``n x c`` finite numbers, and NaN for the blanks that are allowed."""
        values, blank = self.block.copy(), self.blanks()
        for place, cells in self.others.items():
            values[:, place] = [as_number(cell) for cell in cells]
        if (bad := ~np.isfinite(values) & ~(blank & may_be_blank)).any():
            place = int(bad.any(0).argmax())
            raise ValueError(self._complaint(place, values[:, place], bad[:, place], blank[:, place]))
        return values.astype(np.float32) if self.is_single.all() else values

    def _complaint(self, place: int, values: np.ndarray, bad: np.ndarray, blank: np.ndarray) -> str:
        name, cells, is_text = self.names[place], self.cells(place), np.isnan(values) & ~blank
        if is_text.any():
            bad, first = is_text, cells[is_text][0]
            found = f"the text {str(first)!r}" if isinstance(first, str) else f"the value {first}"
            cure = advice(list(cells[is_text]), name, is_all_text=2 * is_text.sum() > (~blank).sum())
        else:
            found = "a blank, NaN or inf"
            cure = "Fill in or drop those rows." if blank[bad].all() else "Correct or drop those rows."
        return f"Column {name!r} must hold finite numbers, but has {found} in {name_rows(self.labels[bad])}. {cure}"

    def advice_on_absent(self, name: str) -> str:
        """The likely reason that the frame has no such column, and the cure."""
        key = plain_key(name)
        if matches([name], self.index_names)[0]:
            return "That is its index: pass frame.reset_index()."
        for header in self.names:
            if "\r" in header.strip():
                return "Its lines have run together: the file ends them with '\\r', so tell the reader that."
            for separator in (";", "\t", ",", "|"):
                if key in (plain_key(part).strip("\"'") for part in header.split(separator)) and separator in header:
                    return f"Its names have run together in {header[:60]!r}: read the file with sep={separator!r}."
            if len(self.names) == 1 and key in plain_key(header).split():
                return f"Its names have run together in {header[:60]!r}: read the file with sep=r'\\s+'."
        for row in range(min(len(self), _ROWS_SEARCHED_FOR_HEADER)):
            cells = [self.labels[row], *(cells[row] for cells in self.others.values())]
            if any(key in re.split(r"\s*[;,|\t'\"]\s*", plain_key(cell)) for cell in cells):
                return "That name stands in one of its rows, so the file has lines above its header. Pass skiprows=."
        return f"Its columns are {listed(self.names)}: rename or choose from them."


def as_frame(table: Any, row_of: Sequence[str] = ()) -> Frame | None:
    """The table as a `Frame`, or None if it is of a kind that has no names.

    A series is one column, unless ``row_of`` names several columns or one that is among its labels.
    """
    if isinstance(table := as_native(table), Frame):
        return table
    if isinstance(table, Tensor | np.ndarray | np.void):
        fields = getattr(table.dtype, "names", None)
        return _of_mapping({name: table[name] for name in fields}) if fields else None
    if not is_pandas_like_series(table) and (mapping := as_mapping(table)) is not None:
        return _of_mapping(mapping)
    if isinstance(table, list | tuple):
        return _of_records(table)
    if is_pandas_like_series(table):
        is_row = any(matches(row_of, [x for x in table.index[:1000] if isinstance(x, str)]))
        is_row = is_row or (len(row_of) > 1 and table.name not in row_of)
        frame = _of_native(table.to_frame().T.infer_objects() if is_row else table.to_frame())
        return replace(frame, has_index=not is_row, is_series=not is_row)
    if (arrow := get_pyarrow()) is not None and isinstance(table, arrow.RecordBatch):
        table = arrow.Table.from_batches([table])
    if is_pandas_like_dataframe(table) or (arrow is not None and isinstance(table, arrow.Table)):
        return _of_native(table)
    wrapped = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.Series):
        frame = replace(_of_native(wrapped.to_frame()), is_named=bool(wrapped.name), is_series=True)
        return None if len(row_of) > 1 else frame
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    return _of_native(wrapped) if isinstance(wrapped, nw.DataFrame) else None


def as_native(table: Any) -> Any:
    """The frame or series that narwhals wraps, in any version of its interface. Anything else is returned as it is."""
    return table.to_native() if type(table).__module__.startswith("narwhals") and hasattr(table, "to_native") else table


def as_mapping(table: Any) -> Mapping[Any, Any] | None:
    """A dict, a named tuple or a labelled series, by its keys. None for anything else."""
    if hasattr(table, "_asdict"):
        return table._asdict()
    return table.to_dict() if _is_labelled(table) else table if isinstance(table, Mapping) else None


def named_numbers(table: Any) -> dict[str, list[float]] | None:
    """The columns of a table that names them, as plain values. A labelled series is one row."""
    frame = as_frame([table] if _is_labelled(table) else table)
    if frame is None or not frame.is_named or frame.is_series:
        return None
    for place, cells in frame.others.items():
        if len(cells) and all(np.isnan(as_number(cell)) for cell in cells):
            raise ValueError(
                f"A LevelSpec takes numbers, and {frame.names[place]!r} has none. For categories, pass the codes "
                "that model.categories lists."
            )
    return dict(zip(frame.names, frame.select(frame.names).numbers().T.tolist(), strict=True))


def stack(frames: Sequence[Frame], labels: np.ndarray) -> Frame:
    """Frames of the same columns, one below the other."""
    places = {place for frame in frames for place in frame.others}
    others = {place: np.concatenate([frame.cells(place).astype(object) for frame in frames]) for place in places}
    declared: dict[int, list[Any]] = {}
    for frame in frames:
        for place, categories in frame.declared.items():
            declared.setdefault(place, []).extend(categories)
    block, is_single = np.vstack([frame.block for frame in frames]), np.all([f.is_single for f in frames], axis=0)
    return Frame(frames[0].names, labels, block, is_single, others, declared, frames[0].is_named)


def check_aligned(*tables: Any) -> None:
    """Refuse frames whose labels say that they hold the same rows in different orders."""
    indexes = [table.labels for table in tables if isinstance(table, Frame) and table.has_index]
    for other in indexes[1:]:
        first = indexes[0]
        if len(first) == len(other) and not np.array_equal(first, other) and set(first) == set(other):
            raise ValueError(
                "The tables have the same row labels in different orders. To pair the rows by label, put them in one "
                "order with .loc[X.index]; to pair them as they stand, use .reset_index(drop=True) on both."
            )


def _of_native(table: Any) -> Frame:
    """A pandas-like frame, an Arrow table, or any other as narwhals wraps it."""
    # narwhals refuses repeated names, which do no harm in columns that are not used.
    index, index_names = None, tuple[str, ...]()
    if isinstance(table, nw.DataFrame):
        names = table.columns
    elif is_pandas_like_dataframe(table):
        names, index, index_names = list(table.columns), table.index.to_numpy(), tuple(map(str, table.index.names))
        table = table.set_axis(numbered("", len(names)), axis=1)
    else:
        names, table = table.column_names, table.rename_columns(numbered("", table.num_columns))
    frame = nw.from_native(table, eager_only=True)
    dtypes = frame.schema.dtypes()
    is_numeric = np.array([dtype.is_float() or dtype.is_integer() for dtype in dtypes], dtype=bool)
    block, others, declared = np.full(frame.shape, np.nan), {}, {}
    if is_numeric.any() and len(frame):
        block[:, is_numeric] = frame[:, is_numeric.nonzero()[0].tolist()].to_numpy()
    for place in (~is_numeric).nonzero()[0].tolist():
        column = frame[:, place]
        others[place] = np.fromiter(column.to_list(), object, len(column))
        others[place][column.is_null().to_numpy()] = None
        # In polars only an Enum declares anything: a Categorical takes whatever it is given.
        if dtypes[place] == nw.Enum or (dtypes[place] == nw.Categorical and not frame.implementation.is_polars()):
            declared[place] = _declared_categories(column)
    is_single = np.array([dtype == nw.Float32 for dtype in dtypes], dtype=bool)
    labels = np.arange(len(frame)) if index is None else index
    result = Frame(tuple(map(str, names)), labels, block, is_single, others, declared, _are_names(names))
    result = replace(result, integers=frozenset(at for at, dtype in enumerate(dtypes) if dtype.is_integer()))
    # Arrow and Parquet keep a pandas index as columns, which would pass for inputs.
    kept = [place for place, name in enumerate(result.names) if not name.startswith("__index_level_")]
    result = result if len(kept) == len(names) else result.columns(kept)
    return replace(result, has_index=index is not None, index_names=index_names)


def _declared_categories(column: Any) -> list[Any]:
    native = column.to_native()
    if is_pandas_like_series(native) and hasattr(native.dtype, "pyarrow_dtype"):  # Such a series has no `.cat`.
        column = nw.from_native(get_pyarrow().chunked_array(native.array.__arrow_array__()), series_only=True)
    return column.cat.get_categories().to_list()


def _of_mapping(table: Mapping[Any, Any]) -> Frame:
    """A single value stands for a whole column of it."""
    series = {
        place: as_frame(values) for place, values in enumerate(table.values()) if is_into_series(as_native(values))
    }
    check_aligned(*series.values())
    columns = [
        frame.cells(0) if (frame := series.get(place)) is not None else _as_cells(name, values)
        for place, (name, values) in enumerate(table.items())
    ]
    lengths = {len(column) for column in columns if column.ndim}
    if not columns or len(lengths) > 1:
        raise ValueError(f"The columns {listed(table)} have lengths {sorted(lengths)}. Pass columns of one length.")
    length = lengths.pop() if lengths else 1
    frame = Frame.of_columns(list(table), [np.broadcast_to(column, length) for column in columns])
    declared = {place: part.declared[0] for place, part in series.items() if part is not None and part.declared}
    for part in series.values():
        if part is not None and part.has_index:
            frame = replace(frame, labels=part.labels, has_index=True)
    integers = {place for place, part in series.items() if part is not None and part.integers}
    return replace(frame, declared=declared, integers=frame.integers | integers)


def _of_records(rows: Sequence[Any]) -> Frame | None:
    """A list of dicts, named tuples or labelled series, one for each row."""
    if not len(rows) or as_mapping(rows[0]) is None:
        return None
    records = [record for row in rows if (record := as_mapping(row)) is not None]
    if len(records) < len(rows):
        raise ValueError("Some rows of the table have names and some have none. Give all rows the same form.")
    names = dict.fromkeys(name for record in records for name in record)
    return _of_mapping({name: [record.get(name) for record in records] for name in names})


def _as_cells(name: Any, values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        if values.requires_grad:
            raise ValueError(
                f"Gradients do not pass through the named column {name!r}. Pass one tensor of all columns."
            )
        values = values.cpu().numpy()
    if isinstance(values, np.ma.MaskedArray):
        blank: Any = np.nan if values.dtype.kind in "fiub" else None
        values = np.where(np.ma.getmaskarray(values), blank, values.data)
    cells = np.asarray(values)
    if cells.dtype.kind == "U":  # NumPy turns the numbers in a list into text, if it has any text.
        cells = np.asarray(values, dtype=object)
    cells = cells.astype(str) if cells.dtype.kind == "S" else cells
    if cells.ndim > 1 and cells.size != len(cells):
        raise ValueError(f"Column {name!r} has shape {cells.shape}. Give each name one column.")
    return cells.reshape(-1) if cells.ndim else cells


def _is_labelled(row: Any) -> bool:
    return as_native(row) is row and is_pandas_like_series(row) and any(isinstance(label, str) for label in row.index)


def _are_names(names: Sequence[Any]) -> bool:
    return list(names) != list(range(len(names)))
