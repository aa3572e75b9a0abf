"""The file format of a saved model: plain values and tensors, and no code."""

import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from enum import Enum
from numbers import Integral, Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.levels.normal_inverse_gamma import NormalInverseGamma
from gpytorch_ar1.levels.spec import LevelSpec, one_spec_per_level

_FORMAT, _VERSION = "gpytorch_ar1.model", 3
_CUSTOM = "<custom>"
_NUM_PROBES = 8
_SCALARS: dict[type, type] = {bool: bool, str: str, Integral: int, Real: float}


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    with replacing(path) as file:
        torch.save({"format": _FORMAT, "version": _VERSION, **_plain(content)}, file)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside the destination and then rename, so that a crash leaves the old file or the new one."""
    destination = Path(path).expanduser().resolve()
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"The folder {destination.parent} does not exist. Create it, or save elsewhere.")
    temporary = destination.with_name(f".{destination.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(destination)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with Path(path).expanduser().open("rb") as file:
        try:
            # torch does not check the archive's checksums, and would load damaged numbers without a word.
            if (damaged := zipfile.ZipFile(file).testzip()) is not None:
                raise zipfile.BadZipFile(f"{damaged} fails its checksum")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is not a saved gpytorch_ar1 model, or it is truncated or damaged. "
                "Pass a whole file that model.save wrote."
            ) from error
    if not isinstance(content, dict) or content.get("format") != _FORMAT or not isinstance(content.get("version"), int):
        raise ValueError(f"{path} is not a saved gpytorch_ar1 model. For a state dict, use model.load_state_dict.")
    if content["version"] > _VERSION:
        raise ValueError(
            f"{path} has format version {content['version']}, which is newer than the {_VERSION} that this release "
            "reads. Upgrade gpytorch_ar1."
        )
    return content


def _plain(value: Any) -> Any:
    """The value in Python's own types. NumPy's scalars and enumerations pass for those, but are not read back."""
    if value is None or isinstance(value, torch.dtype):
        return value
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray | Enum):
        return _plain(value.value if isinstance(value, Enum) else value.tolist())
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    for kind, plain in _SCALARS.items():
        if isinstance(value, kind):
            return plain(value)
    raise ValueError(f"A setting holds a {type(value).__name__}, which could not be read back. Pass plain numbers.")


def encode_labels(labels: np.ndarray | None) -> Any:
    """The rows' labels. Those that are no plain values, such as dates, become their text."""
    if labels is None:
        return None
    return torch.tensor(labels.astype(np.int64)) if labels.dtype.kind == "i" else [_label(label) for label in labels]


def decode_labels(encoded: Any) -> np.ndarray | None:
    if encoded is None:
        return None
    return encoded.numpy() if isinstance(encoded, Tensor) else np.fromiter(encoded, object)


def _label(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_label, label))
    return label if isinstance(label, str | Real) and not isinstance(label, np.timedelta64) else str(label)


def encode_spec(spec: LevelSpec, x: Tensor) -> dict[str, Any]:
    """A level's settings as plain values. Kernels and basis functions are code, so only their places are marked.

    A basis function's values at a few of the inputs ``x`` are kept, by which to know it again.
    """
    values = {field.name: getattr(spec, field.name) for field in fields(spec)}
    values["prior"] = None if spec.prior is None else asdict(spec.prior)
    probe = x[:_NUM_PROBES].clone()
    probes = {
        name: (probe.cpu(), torch.as_tensor(values[name](probe)).cpu())
        for name in ("trend", "scale")
        if callable(values[name])
    }
    return {
        "settings": {name: _CUSTOM if callable(value) else value for name, value in values.items()},
        "probes": probes,
    }


def decode_specs(encoded: Sequence[dict[str, Any]], levels: LevelSpec | Sequence[LevelSpec] | None) -> list[LevelSpec]:
    """The saved settings, with the custom parts taken from ``levels``."""
    specs = []
    for index, (saved, passed) in enumerate(zip(encoded, one_spec_per_level(levels, len(encoded)), strict=True)):
        values = saved["settings"]
        custom = {name: getattr(passed, name) for name, value in values.items() if value == _CUSTOM}
        for name, value in custom.items():
            if not callable(value):
                raise ValueError(
                    f"Level {index} was saved with a custom {name}, and a file holds no code. Pass it again: "
                    f"load(path, levels=[...]) with LevelSpec({name}=...) at that level."
                )
        for name, (probe, expected) in saved["probes"].items():
            actual = torch.as_tensor(custom[name](probe)).to(expected)
            if actual.shape != expected.shape or not torch.allclose(
                actual, expected, atol=1e-9 * expected.abs().max().item()
            ):
                raise ValueError(
                    f"The values of level {index}'s {name} function differ from those saved. Pass the same one."
                )
        prior = None if values["prior"] is None else NormalInverseGamma(**values["prior"])
        specs.append(LevelSpec(**{**values, **custom, "prior": prior}))
    return specs
