"""Reading one cell of a table as a number or a label, and saying what is wrong with a cell that is no number."""

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

_PLAIN_DIGITS = str.maketrans("−－＋．", "--+.")
_INVISIBLE = str.maketrans("", "", "\0\u200b\ufeff")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]\d+$)")
_DECIMAL_COMMA = r"[+-]?\d*,\d+([eE][+-]?\d+)?"
_COMMA_THOUSANDS = r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"
_OTHER_THOUSANDS = r"[+-]?[1-9]\d{0,2}(?P<mark>[. '’_\u00a0\u202f])\d{3}((?P=mark)\d{3})*((?P<decimal>[.,])\d*)?"
# A spreadsheet would take text that starts like this for a formula, unless an apostrophe stands before it.
_FORMULA_START = r"\s*[=+\-@]|[\t\r]"
_WORDS_FOR_MISSING = {"na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing", "-", "--", "–", "—", "?", "."}


def as_number(cell: Any) -> float:
    """The cell's value, or NaN."""
    if isinstance(cell, str):
        # Python would read "1_5" as 15.
        cell = "" if "_" in cell else _FORTRAN_EXPONENT.sub("e", cell.translate(_PLAIN_DIGITS).strip())
    try:
        return math.nan if isinstance(cell, np.datetime64 | np.timedelta64) else float(cell)
    except (TypeError, ValueError):
        return math.nan


def looks_like_number(text: str) -> bool:
    """Whether text is a number in some notation, with a decimal comma, a thousands mark, a currency or a percentage."""
    return math.isfinite(as_number(text)) or bool(
        re.fullmatch(r"[-+−($€£¥\s]*\d[\d.,'’\s]*([eE][+-]?\d+)?[-)%€\s]*", text)
    )


def as_inert_text(text: str) -> str:
    """Text that a spreadsheet will not evaluate. `plain_text` undoes this."""
    return f"'{text}" if re.match(_FORMULA_START, text) and not math.isfinite(as_number(text)) else text


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip() in ("", "nan", "NaN", "NAN")
    return cell is None or (isinstance(cell, Real) and math.isnan(cell))


def as_label(cell: Any) -> str:
    """A level's or a category's text. 2 and 2.0 agree, since one blank turns a column of integers into floats."""
    if isinstance(cell, Integral | np.bool_):
        return str(int(cell))
    if isinstance(cell, Real):
        # A float32 has come here as a float64, with digits that nobody wrote.
        value = float(cell)
        is_single = abs(value) < 1e38 and float(np.float32(value)) == value
        return str(int(value)) if value.is_integer() else str(np.float32(value) if is_single else value)
    return plain_text(cell)


def plain_text(cell: Any) -> str:
    """The text as it looks: one form of each accent and of spaces, and nothing invisible."""
    text = re.sub(f"^'(?={_FORMULA_START})", "", str(cell))
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def advice(bad: Sequence[Any], name: str, is_all_text: bool) -> str:
    """The cure for the first of a column's cells that are no numbers. The others help to tell the cause."""
    texts = [cell.strip() for cell in bad if isinstance(cell, str)]
    if isinstance(bad[0], datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64):
        return "Turn dates and durations into numbers, such as the days since a start."
    if not isinstance(bad[0], str):
        return "Give each cell one real number."
    text = texts[0]
    if text.casefold() == name.strip().casefold():
        return "The header is repeated there, as when files are joined. Drop those rows."
    if text.casefold() in _WORDS_FOR_MISSING:
        return f"If that stands for a missing value, read the file with na_values=[{text!r}]."
    if re.fullmatch(_DECIMAL_COMMA, text) or re.fullmatch(_COMMA_THOUSANDS, text):
        return _advice_on_commas(texts)
    if match := re.fullmatch(_OTHER_THOUSANDS, text):
        decimal = " and decimal=','" if match["decimal"] == "," or match["mark"] == "." else ""
        return f"That has a thousands mark: read the file with thousands={match['mark']!r}{decimal}."
    if re.fullmatch(r"\(\d[\d.,]*\)|\d[\d.,]*-", text):
        return "If that is a negative number, write it with a minus in front."
    if re.fullmatch(r"[-+−]?[$€£¥][\d\s.,+-]+|[-+−]?[\d.,]+([eE][+-]?\d+)?\s*[^\d\s.,;_/:+-][^;]*", text):
        return "Remove the unit or symbol from those cells, and keep one unit throughout the column."
    if is_all_text:
        return f"If the column is an input that holds categories, pass categorical=[{name!r}]."
    return "Correct or drop those rows."


def _advice_on_commas(texts: Sequence[str]) -> str:
    for text in texts:
        is_decimal, is_thousands = (bool(re.fullmatch(form, text)) for form in (_DECIMAL_COMMA, _COMMA_THOUSANDS))
        if is_decimal and not is_thousands:
            return "That is a decimal comma: read the file with decimal=','."
        if is_thousands and not is_decimal:
            return "That has a thousands mark: read the file with thousands=','."
    return "If the comma is a thousands mark, read the file with thousands=','; if not, with decimal=','."
