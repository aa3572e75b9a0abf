"""What columns and levels are called, and finding them by index or by name."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from gpytorch_ar1.data.cells import plain_text
from gpytorch_ar1.errors import listed


@dataclass(frozen=True)
class Names:
    """What the inputs, outputs and levels are called in tables, plots and errors.

    Attributes:
        level_column: The level column's name, if it came with one.
        levels_are_words: Whether a frame names its levels, where a tensor has 0, 1, ….
        inputs_are_given: Whether the inputs' names are the user's, so that later tables must have them.
        outputs_are_given: The same for the outputs.
        dials: The names of the continuous fidelities.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    levels: tuple[str, ...]
    level_column: str | None = None
    levels_are_words: bool = False
    inputs_are_given: bool = False
    outputs_are_given: bool = False
    dials: tuple[str, ...] = ()

    @classmethod
    def default(cls, num_inputs: int, num_outputs: int, fidelities: Sequence[float]) -> "Names":
        outputs = ("y",) if num_outputs == 1 else numbered("y", num_outputs)
        return cls(numbered("x", num_inputs), outputs, tuple(f"{value:g}" for value in fidelities))


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{index}" for index in range(count))


def index_of(key: Any, names: Sequence[str], what: str) -> int:
    """The place of an input, output or level. A number that is no index may be a name, as a mesh size is."""
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    if isinstance(key, str) and (places := matches([key], names)[0]):
        return places[0]
    if isinstance(key, Real | str) and (place := place_of_number(key, names)) is not None:
        return place
    raise ValueError(
        f"{what}={key!r} is not known. Pass an index below {len(names)}, or one of the names {listed(names)}."
    )


def index_or_name(key: Any, names: Sequence[str], what: str, advise: Callable[[str], None]) -> int:
    """As `index_of`, and points out an index that is also the name of another."""
    index = index_of(key, names, what)
    if isinstance(key, Integral) and int(key) >= 0 and place_of_number(key, names) not in (None, index):
        advise(
            f"{what}={key} is read as an index, so it means the one called {names[index]}, and not the one "
            f"called {key}. To go by the name, pass it as text: {what}='{key}'."
        )
    return index


def place_of_number(value: Any, names: Sequence[str]) -> int | None:
    """The one name that spells this number, to the six digits that default names have."""
    places = [place for place, name in enumerate(names) if math.isclose(_value(name), _value(value), rel_tol=1e-5)]
    return places[0] if len(places) == 1 else None


def matches(wanted: Sequence[Any], names: Sequence[str]) -> list[list[int]]:
    """Where each wanted name stands: exactly if it does, else whatever its case or surrounding spaces."""
    exact, loose = defaultdict(list), defaultdict(list)
    for place, name in enumerate(names):
        exact[name].append(place)
        loose[plain_key(name)].append(place)
    return [exact.get(str(name)) or loose.get(plain_key(name), []) for name in wanted]


def is_placeholder(name: str) -> bool:
    """Whether pandas or polars made this name up, for a column that has none in its file."""
    return re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|\s*", name) is not None


def plain_key(name: Any) -> str:
    return plain_text(name).casefold()


def _value(name: Any) -> float:
    try:
        return float(name)
    except ValueError:
        return math.nan
