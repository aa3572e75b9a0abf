"""The package's warning and error classes, and the wording that its messages share."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_MOST_ROWS_NAMED, _MOST_NAMES_LISTED = 10, 20


class AR1Warning(UserWarning):
    """Advice about data or settings. The model still works; the message names the cure."""


class RowsError(ValueError):
    """An error about certain rows. ``message`` has ``{}`` where they are named."""

    def __init__(self, message: str, rows: Sequence[int]) -> None:
        super().__init__(message, list(rows))

    def __str__(self) -> str:
        message, rows = self.args
        return message.replace("{}", f"{name_rows(rows)} (counted from 0)")


@contextmanager
def rows_placed(places: Any) -> Iterator[None]:
    """Count the rows of a `RowsError` in the whole table, where it counts them among those at ``places``."""
    try:
        yield
    except RowsError as error:
        message, rows = error.args
        raise RowsError(message, [int(places[row]) for row in rows]) from None


@contextmanager
def rows_labelled(labels: Any) -> Iterator[None]:
    """Name the rows of a `RowsError` as the user's data frame does, if there is one."""
    try:
        yield
    except RowsError as error:
        if labels is None:
            raise
        message, rows = error.args
        raise ValueError(message.replace("{}", name_rows(labels[row] for row in rows))) from None


def warn(message: str) -> None:
    """Raise an `AR1Warning` that points at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep, contextlib.__file__  # Its decorators wrap some of our methods.
    frame, stacklevel = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, stacklevel = frame.f_back, stacklevel + 1
    warnings.warn(message, AR1Warning, stacklevel=stacklevel)


def name_rows(rows: Iterable[object]) -> str:
    """Words such as ``rows 3, 7`` for an error message, cut short when there are many."""
    names = [str(row) for row in rows]
    shown = ", ".join(names[:_MOST_ROWS_NAMED])
    if len(names) > _MOST_ROWS_NAMED:
        shown += f" and {len(names) - _MOST_ROWS_NAMED} more"
    return f"row {shown}" if len(names) == 1 else f"rows {shown}"


def listed(names: Iterable[object]) -> str:
    """Names as a list in a message, cut short when there are many."""
    texts = [repr(str(name)) for name in names]
    if len(texts) > _MOST_NAMES_LISTED:
        texts = [*texts[: _MOST_NAMES_LISTED - 1], f"… {len(texts) - _MOST_NAMES_LISTED} more …", texts[-1]]
    return f"[{', '.join(texts)}]"
