"""Seeded splits of public tables, which are not shipped: ``docs/benchmark.md`` says where they come from."""

import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.regression.case import Case, from_levels, generator_for

_MOST_TEST_ROWS = 300
_NOT_INPUTS = ("level", "cost", "fidelity", "split", "run")

Record = dict[str, str]


@dataclass(frozen=True)
class Table:
    """``sizes`` maps each level that is used to its rows. A wide table has a column per level, named in ``wide``."""

    name: str
    sizes: dict[int, int]
    categories: Sequence[str] = ()
    wide: Sequence[str] = ()


TABLES = [
    Table("aircraft_tunnel", {0: 100, 1: 25, 2: 15}),
    Table("airfoil_cp", {0: 80, 1: 10}),
    Table("aquifer_conductivity", {0: 200, 1: 40}),
    Table("cavity_pressure", {0: 30, 1: 5}),
    Table("cnn_epochs", {0: 100, 2: 45, 4: 15}),
    Table("co_bond", {0: 40, 1: 7}),
    Table("cof_xe_kr", {0: 150, 1: 25}),
    Table("concrete", {0: 150, 1: 30}),
    Table("dns_rom", {0: 80, 1: 50, 2: 30, 3: 10}),
    Table("fluidized_bed", {1: 28, 2: 20, 3: 10}, wide=("T_1", "T_2", "T_3", "T_exp")),
    Table("freesolv", {0: 150, 1: 25}),
    Table("goku_power", {0: 100, 1: 100, 2: 8}),
    Table("h2co_gradients", {0: 100, 1: 20}),
    Table("heat_mesh", {0: 60, 1: 20, 2: 7}),
    Table("hoip_binding", {0: 100, 1: 50, 2: 40, 3: 15}, categories=("halides", "cation", "solvent")),
    Table("indentation", {0: 97, 1: 6}),
    Table("jet_transport", {0: 135, 1: 45}),
    Table("matter_power", {0: 50, 1: 3}),
    Table("md_fluid", {0: 60, 1: 12}),
    Table("nuclear_binding", {0: 300, 1: 40}, categories=("parity",)),
    Table("perovskite_gap", {0: 150, 1: 25}, categories=("phase",)),
    Table("plate_mesh", {0: 28, 1: 21, 2: 15, 3: 11, 4: 8}),
    Table("polarizability", {0: 150, 1: 20}),
    Table("rae2822_mach", {0: 30, 1: 20, 2: 14}),
    Table("solar_plant", {0: 120, 1: 80, 2: 50, 3: 30, 4: 15}),
    Table("wind_farm", {0: 120, 1: 10}),
    Table("wind_farm_sources", {0: 50, 1: 50, 2: 50, 3: 10}),
]


def _read(table: Table, folder: Path) -> list[Record]:
    records = list(csv.DictReader((folder / f"{table.name}.csv").read_text().splitlines()))
    if not table.wide:
        return records
    return [
        {key: value for key, value in record.items() if key not in table.wide}
        | {"level": str(level), "y": record[name]}
        for level, name in enumerate(table.wide)
        for record in records
    ]


def _is_output(column: str) -> bool:
    return column == "y" or column.startswith("y_")


def _inputs(table: Table, records: list[Record], one_hot: bool) -> np.ndarray:
    """The numbers, and then the categories."""
    skipped = (*_NOT_INPUTS, *table.categories)
    names = [name for name in records[0] if name not in skipped and not _is_output(name) and not name.startswith("dy_")]
    columns = [np.array([float(record[name]) for record in records]) for name in names]
    for name in table.categories:
        labels, codes = np.unique([record[name] for record in records], return_inverse=True)
        columns.append(np.eye(len(labels))[codes] if one_hot else codes.astype(float))
    return np.column_stack(columns)


def _points(x: np.ndarray, levels: np.ndarray) -> list[tuple[bytes, int]]:
    """What identifies a row across levels: its inputs, and how often its level has had them before."""
    seen: Counter[tuple[int, bytes]] = Counter()
    points = []
    for row, level in zip(map(np.ndarray.tobytes, x), levels, strict=True):
        points.append((row, seen[level, row]))
        seen[level, row] += 1
    return points


def split(table: Table, folder: Path, seed: int, one_hot: bool = True) -> Case:
    """Random target rows, and below them the same points where the table has them. Other target rows are the test.

    Successive seeds take the outputs in turn, in a shuffled order. Without ``one_hot`` the rows are the same, and
    each category is one column of codes.
    """
    name, records = f"{table.name}-real-{seed}", _read(table, folder)
    outputs = generator_for(table.name).permutation([column for column in records[0] if _is_output(column)])
    x, y = _inputs(table, records, one_hot), np.array([float(row[outputs[seed % len(outputs)]]) for row in records])
    levels = np.array([int(record["level"]) for record in records])
    points, shuffled = _points(x, levels), generator_for(name).permutation(len(records))

    chosen: list[list[int]] = []
    above: set[tuple[bytes, int]] = set()
    for level, size in reversed(table.sizes.items()):
        rows = [row for row in shuffled if levels[row] == level and records[row].get("split") != "test"]
        chosen.insert(0, sorted(rows, key=lambda row: points[row] not in above)[:size])
        above |= {points[row] for row in chosen[0]}
    test = [row for row in shuffled if levels[row] == max(table.sizes) and row not in chosen[-1]][:_MOST_TEST_ROWS]
    return from_levels(name, [x[rows] for rows in chosen], [y[rows] for rows in chosen], x[test], y[test])


def fidelities(table: Table, folder: Path) -> np.ndarray:
    """The ``fidelity`` of each level that is used."""
    by_level = {int(record["level"]): float(record["fidelity"]) for record in _read(table, folder)}
    return np.array([by_level[level] for level in table.sizes])


def split_all(folder: Path, seeds: Sequence[int]) -> list[Case]:
    """Of those tables that the folder has."""
    return [split(table, folder, seed) for table in TABLES if (folder / f"{table.name}.csv").exists() for seed in seeds]
