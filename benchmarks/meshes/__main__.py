"""Score the model's answers at mesh size zero, beside those of its rivals.

    python -m benchmarks.meshes limits tuning      # or held-out, or a folder of cases
    python -m benchmarks.meshes published          # two functions of Heo, Boutelet, Wang and Sung
    python -m benchmarks.meshes tables FOLDER      # public tables with their dial, against the same rows as levels
    python -m benchmarks.meshes speed              # a fit of 113 rows, against SingleTaskMultiFidelityGP

A folder has NAME-DESIGN-SEED.npz files with X, Y, X_test and Y_test, and may have the rivals' scores in peers.csv.
The dials are the columns that are constant in X_test, where they have their targets.
"""

import argparse
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks import peers
from benchmarks.meshes import cases
from benchmarks.meshes.models import RIVALS, Fit, ours
from benchmarks.regression import tables
from benchmarks.regression.case import Case, read_folder
from benchmarks.regression.scores import OURS, Score, append_score, comparison, read_scores, summary
from benchmarks.timing import fastest, use_one_thread

_GENERATED = {"tuning": cases.TUNING, "held-out": cases.HELD_OUT}
_STORED_SCORES = Path(__file__).parent / "rivals.csv"


def score(fit: Fit, case: Case) -> Score:
    points = np.delete(case.X_test, list(cases.target_fidelities(case)), axis=1)
    return Score.of(*fit(case)(points), case.Y_test)


def score_rival(name: str, case: Case) -> Score | None:
    try:
        return score(RIVALS[name], case)
    except Exception as error:
        print(f"{case.name}: {name} raised {error!r}")
        return None


def limits(source: str, seeds: int, match: str, rival_scores: Path | None, only_rivals: bool) -> None:
    """Errors at the limit. A rival is run only where it has no stored score."""
    is_generated = source in _GENERATED
    chosen = cases.generate_all(_GENERATED[source], range(seeds)) if is_generated else read_folder(Path(source))
    chosen = [case for case in chosen if fnmatch(case.name, match)]
    if not chosen:
        raise SystemExit(f"{source} has no case that matches {match}")
    stored = read_scores([_STORED_SCORES if is_generated else Path(source, "peers.csv"), *filter(None, [rival_scores])])
    scores = {name: stored[name] for name in RIVALS} | {OURS: {}}
    for case in chosen:
        for name in RIVALS:
            if case.name not in scores[name]:
                scores[name][case.name] = score_rival(name, case)
                if rival_scores:
                    append_score(rival_scores, case.name, name, scores[name][case.name])
        if not only_rivals:
            result = scores[OURS][case.name] = score(ours, case)
            least, best = min((rival.error, name) for name in RIVALS if (rival := scores[name][case.name]))
            print(f"{case.name:26} {result}  {result.error / least:5.2f} of {best}", flush=True)
    names = [case.name for case in chosen]
    print(f"\n{summary(scores, names)}")
    if not only_rivals:
        groups = {design: [name for name in names if f"-{design}-" in name] for design in cases.DESIGNS}
        print(f"\nOver richardson:\n\n{comparison(scores[OURS], scores['richardson'], groups)}")


def published(designs: int) -> None:
    """The median RMSE on two published functions."""
    print("| function | median RMSE | DNAmf's | coverage |\n|---|---|---|---|")
    for name, (_, mark) in cases.PUBLISHED.items():
        drawn = [cases.published(name, seed) for seed in range(designs)]
        results = [score(ours, case) for case in drawn]
        error = np.median([result.nrmse for result in results]) * drawn[0].Y_test.std()
        print(f"| {name} | {error:.3f} | {mark} | {np.mean([result.coverage for result in results]):.3f} |", flush=True)


def dials(folder: Path, names: list[str], splits: int) -> None:
    """Public tables with their dial, whose target is its dearest setting, over the same rows as discrete levels."""
    with_dial, as_levels, groups = {}, {}, {}
    for table in (table for table in tables.TABLES if table.name in names):
        settings = tables.fidelities(table, folder)
        for case in (tables.split(table, folder, seed) for seed in range(splits)):
            X, X_test = (np.c_[rows[:, :-1], settings[rows[:, -1].astype(int)]] for rows in (case.X, case.X_test))
            with_dial[case.name] = score(ours, replace(case, X=X, X_test=X_test))
            as_levels[case.name] = score(lambda case: peers.ours(case.X, case.Y, True), case)
            groups.setdefault(table.name, []).append(case.name)
            print(f"{case.name:22} dial: {with_dial[case.name]}   levels: {as_levels[case.name]}", flush=True)
    print(f"\n{comparison(with_dial, as_levels, groups)}")


def speed(repeats: int) -> None:
    """The least time of a fit, on the tuning cases that have 113 rows and one mesh size."""
    fits = (ours, RIVALS["botorch_downsampling"], RIVALS["botorch_truncated"])
    print("| case | ours, s | downsampling over ours | truncated over ours |\n|---|---|---|---|")
    ratios = []
    for case in cases.generate_all(cases.TUNING, [0]):
        if len(case.X) == 113 and list(cases.target_fidelities(case).values()) == [0]:
            seconds, *others = fastest(*(partial(fit, case) for fit in fits), repeats=repeats)
            ratios.append(np.divide(others, seconds))
            print(f"| {case.name} | {seconds:.3f} | {ratios[-1][0]:.1f} | {ratios[-1][1]:.1f} |", flush=True)
    print("| geometric mean | | {:.1f} | {:.1f} |".format(*gmean(ratios)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands, parsers = parser.add_subparsers(required=True), {}
    for name, command in {"limits": limits, "published": published, "tables": dials, "speed": speed}.items():
        parsers[name] = commands.add_parser(name, help=command.__doc__)
        parsers[name].set_defaults(command=command)
    parsers["limits"].add_argument("source", help="tuning, held-out, or a folder of cases")
    parsers["limits"].add_argument("--seeds", type=int, default=2, help="cases per solver and design (default: 2)")
    parsers["limits"].add_argument("--match", default="*", help="a pattern for the cases' names")
    parsers["limits"].add_argument("--rival-scores", type=Path, help="a CSV file that gains the rivals' new scores")
    parsers["limits"].add_argument("--only-rivals", action="store_true", help="do not fit the model with its dial")
    parsers["published"].add_argument("--designs", type=int, default=50)
    parsers["tables"].add_argument("folder", type=Path)
    parsers["tables"].add_argument(
        "--names",
        nargs="+",
        choices=["solar_plant", "cnn_epochs", "plate_mesh", "heat_mesh"],
        default=["solar_plant", "cnn_epochs"],
    )
    parsers["tables"].add_argument("--splits", type=int, default=10)
    parsers["speed"].add_argument("--repeats", type=int, default=3)
    arguments = vars(parser.parse_args())
    use_one_thread()
    arguments.pop("command")(**arguments)


if __name__ == "__main__":
    main()
