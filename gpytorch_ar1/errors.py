"""The package's warning and error classes, and the wording that its messages share."""

import os
import sys
import warnings
from collections.abc import Iterable, Sequence

_MOST_ROWS_NAMED = 10


class AR1Warning(UserWarning):
    """Advice about data or settings. The model still works; the message names the cure."""


class RowsError(ValueError):
    """An error about certain rows. ``message`` has ``{}`` where they are named."""

    def __init__(self, message: str, rows: Sequence[int]) -> None:
        super().__init__(message, list(rows))

    def __str__(self) -> str:
        message, rows = self.args
        return message.format(f"{name_rows(rows)} (counted from 0)")

    def relabelled(self, labels: Sequence[object]) -> ValueError:
        """The same error, with the rows named as in the user's data frame."""
        message, rows = self.args
        return ValueError(message.format(name_rows(labels[row] for row in rows)))


def warn(message: str) -> None:
    """Raise an `AR1Warning` that points at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, stacklevel = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, stacklevel = frame.f_back, stacklevel + 1
    warnings.warn(message, AR1Warning, stacklevel=stacklevel)


def name_rows(rows: Iterable[object]) -> str:
    """Words such as ``rows 3, 7`` for an error message, cut short when there are many."""
    names = [str(row) for row in rows]
    listed = ", ".join(names[:_MOST_ROWS_NAMED])
    if len(names) > _MOST_ROWS_NAMED:
        listed += f" and {len(names) - _MOST_ROWS_NAMED} more"
    return f"row {listed}" if len(names) == 1 else f"rows {listed}"
