"""Reading the state of one output as the earlier formats stored it, so that it predicts as it did."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.inference.outliers import OutlierTable
from gpytorch_ar1.kernels.stationary import KERNEL_NAMES, LENGTHSCALE, WARP
from gpytorch_ar1.kernels.terms import OWN, POLYNOMIALS, term_named
from gpytorch_ar1.levels.module import Level
from gpytorch_ar1.levels.noise import NOISE
from gpytorch_ar1.levels.parameters import LevelScaling
from gpytorch_ar1.levels.space import CandidateModel
from gpytorch_ar1.levels.structures import LINEAR

_RENAMED_IN_FORMAT_3 = {
    "families": "candidate_codes",
    "widening": "inflation",
    **{field.name: f"scaling.{field.name}" for field in fields(LevelScaling)},
}


def upgrade_hierarchy(levels: list[Level], no_outliers: OutlierTable, state: dict[str, Any], prefix: str) -> None:
    """Rewrite the entries under ``prefix`` in place, if they are of format 1 or 2."""
    if f"{prefix}centre" not in state or f"{prefix}level_modules.{len(levels) - 1}.basis_stamp" not in state:
        return
    base_rows = []
    for level in levels:
        own = f"{prefix}level_modules.{level.index}."
        entries = {key.removeprefix(own): state.pop(key) for key in list(state) if key.startswith(own)}
        if "kernel_index" in entries:
            _to_format_2(level, entries, state[f"{prefix}width"])
        base_rows.append(entries.pop("basis_stamp"))
        state.update({own + name: value for name, value in _to_format_3(level, entries).items()})
    for name in ("centre", "width", "varies"):
        state[f"{prefix}bounding_box.{name}"] = state.pop(prefix + name)
    state.update({f"{prefix}outlier_table.{name}": value for name, value in vars(no_outliers).items()})
    state[f"{prefix}base_rows"] = torch.stack(base_rows)
    # Under a power these formats predicted a run's median.
    power = state.get(f"{prefix}power_state", levels[0].trend.new_tensor([1.0, 1.0, 0.0]))
    state[f"{prefix}power_state"] = torch.nn.functional.pad(power, (0, 1))


def upgrade_field(state: dict[str, Any], prefix: str) -> None:
    """Format 2 kept a model's field beside its outputs, and not among them."""
    for key in [key for key in state if key.startswith(f"{prefix}field.")]:
        name = key.removeprefix(prefix).replace("view_modules", "basis_modules").replace("basis_stamps", "base_rows")
        state[f"{prefix}outputs.{name}"] = state.pop(key)


def _to_format_2(level: Level, entries: dict[str, Tensor], width: Tensor) -> None:
    """Format 1 had one candidate, with its length-scales in the user's units."""
    old = {name: entries.pop(name) for name in (LENGTHSCALE, WARP, OWN.parameter, NOISE)}
    old[LENGTHSCALE] = old[LENGTHSCALE] - width.log()
    old |= zip((term_named(name).parameter for name in POLYNOMIALS), entries.pop("log_trend_variances"), strict=True)
    for entry in level.space.hyperparameters:
        if entry.name in old:
            entries[entry.name] = old[entry.name].reshape(1, -1).expand(len(level.weights), -1)
    candidate = CandidateModel(LINEAR, KERNEL_NAMES[int(entries.pop("kernel_index"))], bool(entries.pop("is_noisy")))
    entries["weights"], entries["families"] = torch.zeros_like(level.weights), torch.zeros_like(level.candidate_codes)
    entries["weights"][0], entries["families"][0] = 1.0, candidate.code
    entries |= {name: value for name, value in vars(level.scaling.read()).items() if name.startswith("lower_")}


def _to_format_3(level: Level, entries: dict[str, Tensor]) -> dict[str, Tensor]:
    """What the older format lacks is 0, which leaves it out. So is the warm start, and the next fit starts afresh."""
    absent = {
        name: torch.zeros_like(value) for name, value in level.state_dict().items() if not name.startswith("kernel.")
    }
    kept = (name for name in entries if name not in ("optima", "fit_stamp"))
    return absent | {_RENAMED_IN_FORMAT_3.get(name, name): entries[name] for name in kept}
