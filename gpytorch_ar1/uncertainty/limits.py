"""Limits on outputs, and by how much values break them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpytorch_ar1.data.frames import as_mapping
from gpytorch_ar1.data.names import index_or_name
from gpytorch_ar1.errors import listed
from gpytorch_ar1.uncertainty.emulator import Emulator
from gpytorch_ar1.uncertainty.inputs import as_array


@dataclass(frozen=True)
class Limits:
    """Each of ``m`` outputs fails above ``above`` or below ``below``, which are infinite where there is no limit.

    Where ``above`` is the smaller of the two, every value would fail, so that output fails between them.

    Attributes:
        are_joint: Whether there is one event, that any output fails, or an event for each output.
    """

    above: np.ndarray
    below: np.ndarray
    are_joint: bool

    @classmethod
    def read(cls, above: Any, below: Any, emulator: Emulator) -> "Limits":
        """The arguments are those of `Propagation.probability`."""
        are_dicts = {as_mapping(limit) is not None for limit in (above, below) if limit is not None}
        if len(are_dicts) > 1:
            raise ValueError("One of above and below is a dict by output, and the other is not. Give both one form.")
        limits = cls(_read(above, "above", np.inf, emulator), _read(below, "below", -np.inf, emulator), any(are_dicts))
        if not (np.isfinite(limits.above) | np.isfinite(limits.below)).any():
            raise ValueError("There is no limit to break. Pass a finite above=, below=, or both.")
        return limits

    def margins(self, values: np.ndarray) -> np.ndarray:
        """For ``… x m`` values, by how much each one fails; negative where it does not."""
        over, under = values - self.above, self.below - values
        return np.where(self.above < self.below, np.minimum(over, under), np.maximum(over, under))

    def of_events(self, scores: np.ndarray) -> np.ndarray:
        """From a score for each output, which rises towards failure, to one for each event."""
        return scores.max(-1, keepdims=True) if self.are_joint else scores


def _read(limit: Any, what: str, default: float, emulator: Emulator) -> np.ndarray:
    outputs, values = emulator.outputs, np.full(len(emulator.outputs), default)
    if (mapping := as_mapping(limit)) is not None:
        places = [index_or_name(key, outputs, f"In {what}, the key", emulator.inputs.advise) for key in mapping]
        if len(set(places)) < len(places):
            raise ValueError(f"Two of the keys {listed(mapping)} of {what} mean the same output. Name each once.")
        limit = values.tolist()
        for place, value in zip(places, mapping.values(), strict=True):
            limit[place] = default if value is None else as_array(value, what).squeeze()
    given = values if limit is None else as_array(limit, what)
    if given.shape not in ((), (1,), values.shape) or np.isnan(given).any() or (given == -default).any():
        raise ValueError(
            f"{what}={limit} is not valid. Pass a number, or one for each of {listed(outputs)}, or a dict."
        )
    return np.broadcast_to(given, values.shape)
