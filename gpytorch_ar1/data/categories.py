"""Categorical inputs: the code that stands for each category in a tensor."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from torch import Tensor

from gpytorch_ar1.data.cells import as_label, as_number
from gpytorch_ar1.data.frames import Frame
from gpytorch_ar1.errors import RowsError, listed, name_rows

# Points that agree to six digits are matched, which would merge larger codes.
_CODE_LIMIT = 100_000
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Categories:
    """The categories of one column, each with its code. Small whole numbers are their own codes."""

    codes: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of_column(cls, frame: Frame, place: int) -> "Categories":
        """Those that the column's dtype declares, in its order, and then the rows' others, sorted."""
        return cls().declaring(frame, place)._adding(sorted(set(frame.texts(place))))

    @classmethod
    def of_codes(cls, column: Tensor) -> "Categories":
        return cls().including(column)

    def declaring(self, frame: Frame, place: int) -> "Categories":
        return self._adding([as_label(category) for category in frame.declared.get(place, ())])

    def including(self, column: Tensor) -> "Categories":
        """These, and the codes in a tensor that have no name yet."""
        new = [int(code) for code in self.unknown(column)]
        return Categories({**{str(code): code for code in new}, **self.codes}) if new else self

    def unknown(self, column: Tensor) -> list[float]:
        return [] if column.is_meta else sorted(set(column.detach().unique().tolist()) - set(self.codes.values()))

    def differing_in_case(self) -> list[str]:
        """The labels that differ from another in their case alone."""
        counts = Counter(label.casefold() for label in self.codes)
        return [label for label in self.codes if counts[label.casefold()] > 1]

    def encode(self, frame: Frame, place: int) -> np.ndarray:
        codes, texts = self.declaring(frame, place).codes, frame.texts(place, as_label(None) in self.codes)
        values = np.array([codes.get(text, np.nan) for text in texts], dtype=np.float64)
        if (unknown := np.isnan(values)).any():
            raise ValueError(
                f"Column {frame.names[place]!r} holds {texts[unknown.argmax()]!r} in {name_rows(frame.labels[unknown])}"
                f", but the known categories are {listed(codes)}. Correct those rows, or declare the new category in "
                "the column's dtype, as pandas.Categorical(values, categories) does."
            )
        return values

    def _adding(self, labels: list[str]) -> "Categories":
        new = [label for label in dict.fromkeys(labels) if label not in self.codes]
        taken = set(self.codes.values())
        own = {label: int(label) for label in new if _is_code(label) and int(label) not in taken}
        taken |= set(own.values())
        free = (code for code in count() if code not in taken)
        return Categories({**self.codes, **{label: own[label] if label in own else next(free) for label in new}})


def with_whole_codes(X: Tensor, place: int, name: str) -> Tensor:
    """``X`` with a checked column of codes, rid of any rounding."""
    column = X[..., place].detach()
    codes = column.round()
    _refuse_codes(
        column,
        (column - codes).abs() > _ROUNDING,
        name,
        "whole numbers. Correct those rows; to keep an optimiser on the codes, fix the column, as "
        "optimize_acqf_mixed does.",
    )
    _refuse_codes(
        column, codes.abs() >= _CODE_LIMIT, name, f"below {_CODE_LIMIT:,}. Number them from 0, or pass a frame."
    )
    X = X.clone()
    X[..., place] = codes
    return X


def _refuse_codes(column: Tensor, is_bad: Tensor, name: str, rule: str) -> None:
    if is_bad.any():
        raise RowsError(
            f"The categorical input {name} holds {column[is_bad][0]:.9g} in {{}}, but codes are {rule}",
            is_bad.nonzero()[:, -1].unique().tolist(),
        )


def _is_code(label: str) -> bool:
    value = as_number(label)
    return abs(value) < _CODE_LIMIT and str(int(value)) == label
