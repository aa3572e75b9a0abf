"""The record of one simulator run."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from torch import Tensor


@dataclass(eq=False)
class Trial:
    """One run of the simulator. A `Study` creates its trials and fills in their results.

    Attributes:
        number: The position in ``study.trials``.
        x: The ``d`` inputs, with a category as its position among the choices: a tensor if the study's bounds or
            candidates were a tensor, otherwise a NumPy array.
        level: The level to run: its name if ``costs`` names the levels, otherwise its index, 0 for the cheapest.
            With continuous fidelities, a dict of their values.
        cost: What the run takes from the budget: its level's cost or its measured one, for each try. It is 0 while
            the run waits to start, and for a result given to `Study.add`.
        index: The row of ``candidates`` that ``x`` is; otherwise None.
        state: ``"pending"`` until it is told, then ``"complete"`` or ``"failed"``; ``"discarded"`` after
            `Study.discard`. A cheap run is complete with any of the results, and a target-level run with all.
        value: The result of a complete run, if the study has one objective, or only one result; otherwise None.
        error: Why a run failed, or why its result was refused.
        params: The inputs by name. Unnamed ones are ``"x0"``, ``"x1"``, ….
        values: The finite numbers that the run returned, by name. An unnamed result is ``"value"``.
        is_feasible: Whether the run is complete, within the bounds and allowed, and its results keep the constraints.
        attempts: How often `Study.optimize` has started it.
    """

    number: int
    x: Tensor | np.ndarray
    level: Any
    cost: float
    index: int | None = None
    state: Literal["pending", "complete", "failed", "discarded"] = "pending"
    value: float | None = None
    error: str | None = None
    params: dict[str, Any] = field(default_factory=dict)
    values: dict[str, float] = field(default_factory=dict)
    is_feasible: bool = False
    attempts: int = 0
    # The study reads its own copy of the inputs, so a simulator may overwrite x.
    _coordinates: tuple[float, ...] = field(default=(), repr=False)
    _study_id: str = field(default="", repr=False)
    _attrs: dict[str, Any] = field(default_factory=dict, repr=False)
    # It lies within the bounds, keeps the linear constraints, and passed `allowed`.
    _is_allowed: bool = field(default=True, repr=False)
    _is_enqueued: bool = field(default=False, repr=False)
    # The part of `cost` that pays for the try under way. A pending trial without one waits to start.
    _charge: float = field(default=0.0, repr=False)
    # How often it was repeated because it had failed. `attempts` also counts the starts after a crash.
    _retries: int = field(default=0, repr=False)
    # Starts in a row of which nothing more was heard.
    _unanswered: int = field(default=0, repr=False)
    # It failed in a streak that stopped the study, so the simulator is the likely cause and not the point.
    _deserves_rerun: bool = field(default=False, repr=False)

    @property
    def attrs(self) -> dict[str, Any]:
        """The result's entries that are no objective, constraint or cost, such as a run's folder, as JSON values."""
        return self._attrs

    @property
    def _is_waiting(self) -> bool:
        return self.state == "pending" and not self._charge
