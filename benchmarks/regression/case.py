"""One regression problem, and its file."""

import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

_ARRAYS = ("X", "Y", "X_test", "Y_test", "bad_rows")


@dataclass(frozen=True)
class Case:
    """Named ``NAME-DESIGN-SEED``. The last column of ``X`` is the level; the test rows are at the target level.

    ``bad_rows`` has the indices of runs that were spoiled on purpose. No model is told of them.
    """

    name: str
    X: np.ndarray
    Y: np.ndarray
    X_test: np.ndarray
    Y_test: np.ndarray
    bad_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def is_noisy(self) -> bool:
        return not any(f"-{design}-" in self.name for design in ("nested", "loose"))

    def without_bad_rows(self) -> "Case":
        X, Y = (np.delete(rows, self.bad_rows, axis=0) for rows in (self.X, self.Y))
        return replace(self, X=X, Y=Y, bad_rows=self.bad_rows[:0])

    @classmethod
    def load(cls, path: Path) -> "Case":
        with np.load(path) as arrays:
            return cls(path.stem, **{key: arrays[key] for key in _ARRAYS if key in arrays})

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(folder / f"{self.name}.npz", **{key: getattr(self, key) for key in _ARRAYS})


def from_levels(name: str, xs: list[np.ndarray], ys: list[np.ndarray], x_test: np.ndarray, y_test: np.ndarray) -> Case:
    X = np.vstack([np.c_[x, np.full(len(x), level)] for level, x in enumerate(xs)])
    X_test = np.c_[x_test, np.full(len(x_test), len(xs) - 1)]
    return Case(name, X, np.concatenate(ys)[:, None], X_test, y_test[:, None])


def generator_for(name: str) -> np.random.Generator:
    """Seeded by the name alone, so that a case does not depend on which others are drawn."""
    return np.random.default_rng(zlib.crc32(name.encode()))


def read_folder(folder: Path) -> list[Case]:
    return [Case.load(path) for path in sorted(folder.glob("*.npz"))]
