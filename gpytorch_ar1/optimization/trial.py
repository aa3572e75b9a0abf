"""The record of one simulator run."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from torch import Tensor


@dataclass(eq=False)
class Trial:
    """One run of the simulator. A `Study` creates its trials and fills in their results.

    Attributes:
        number: The position in ``study.trials``.
        x: The ``d`` inputs: a tensor if the study's bounds or candidates were a tensor, otherwise a NumPy array.
        level: The level to run; 0 is the cheapest.
        cost: What the run takes from the budget: its level's cost, or 0 for a result given to `Study.add`.
        index: The row of ``candidates`` that ``x`` is; None over a box.
        state: ``"pending"`` until it is told, then ``"complete"`` or ``"failed"``.
        value: The result of a complete run, otherwise None.
        error: What a failed run raised, if it raised.
    """

    number: int
    x: Tensor | np.ndarray
    level: int
    cost: float
    index: int | None = None
    state: Literal["pending", "complete", "failed"] = "pending"
    value: float | None = None
    error: str | None = None
    # The study reads its own copy of the inputs, so a simulator may overwrite x.
    _coordinates: tuple[float, ...] = field(default=(), repr=False)
    _study_id: str = field(default="", repr=False)
