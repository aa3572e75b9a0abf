"""Score the default model on regression cases, beside its peers.

    python -m benchmarks.cases held-out --peers
    python -m benchmarks.cases tuning FOLDER --tables FOLDER --scores peers.csv
    python -m benchmarks.cases tuning --peers --save before.csv    # and after a change: tuning --against before.csv
    python -m benchmarks.cases tuning --match '*-nested-*' --peers smt_mfk    # the time of a fit beside SMT's

A source is `tuning` or `held-out`, which are generated, or a folder of NAME-DESIGN-SEED.npz files with X (its last
column is the level), Y, X_test, Y_test and perhaps bad_rows. Stored scores of peers are read for the generated cases,
and from a folder's peers.csv. Times are only ever compared within a run.
"""

import argparse
from collections import defaultdict
from fnmatch import fnmatch
from pathlib import Path

from scipy.stats import gmean

from benchmarks.peers import PEERS, Fit, ours
from benchmarks.regression import synthetic, tables
from benchmarks.regression.case import Case, read_folder
from benchmarks.regression.scores import OURS, Score, Scores, append_score, comparison, read_scores, summary
from benchmarks.timing import timed, use_one_thread

_GENERATED = {"tuning": synthetic.TUNING, "held-out": synthetic.HELD_OUT}
_STORED_SCORES = Path(__file__).parent / "regression" / "peers.csv"
_FIRST_SEED = 10


def run(fit: Fit, case: Case, limit: float = 0.0) -> tuple[Score | None, float]:
    """The score, unless the fit ran out of time, and the fit's seconds."""
    predict, seconds = timed(lambda: fit(case.X, case.Y, case.is_noisy), limit)
    return None if predict is None else Score.of(*predict(case.X_test[:, :-1]), case.Y_test), seconds


def run_peer(fit: Fit, case: Case, limit: float) -> tuple[Score | None, float | None]:
    """A peer that raises, or predicts no numbers, has neither a score nor a time."""
    try:
        score, seconds = run(fit, case, limit)
    except Exception as error:
        print(f"{case.name}: {error!r}")
        return None, None
    return (score, seconds) if score is None or score.nrmse < float("inf") else (None, None)


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="*", help="tuning, held-out, or folders of cases")
    parser.add_argument("--tables", type=Path, help="a folder of public tables to draw splits from")
    parser.add_argument("--seeds", type=int, default=1, help="cases per function and design (default: 1)")
    parser.add_argument("--splits", type=int, default=5, help="cases per table (default: 5)")
    parser.add_argument("--match", default="*", help="a pattern for the cases' names")


def gather(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> dict[str, list[Case]]:
    """The cases of each source."""
    seeds, splits = (range(_FIRST_SEED, _FIRST_SEED + count) for count in (arguments.seeds, arguments.splits))
    groups = {
        source: synthetic.generate_all(_GENERATED[source], seeds) if source in _GENERATED else read_folder(Path(source))
        for source in arguments.sources
    }
    if arguments.tables:
        groups[f"splits of {arguments.tables}"] = tables.split_all(arguments.tables, splits)
    if not groups:
        parser.error("name a source, or --tables")
    for source, cases in groups.items():
        cases[:] = [case for case in cases if fnmatch(case.name, arguments.match)]
        if not cases:
            parser.error(f"{source} has no case that matches {arguments.match}")
    return groups


def score_all(cases: list[Case], scores: Scores, arguments: argparse.Namespace) -> dict[str, dict[str, float]]:
    """Adds to ``scores``, and returns the seconds of the fits, by model and case."""
    kept = read_scores([arguments.scores] if arguments.scores else [])
    seconds: dict[str, dict[str, float]] = defaultdict(dict)
    warm_up = synthetic.generate(synthetic.TUNING[0], "nested", 0)
    for case in cases:
        for name in ([] if arguments.only_peers else [OURS]) + arguments.peers:
            if name != OURS and case.name in kept[name]:
                continue
            if name not in seconds:
                run(PEERS.get(name, ours), warm_up)  # The first fit of each pays for its imports.
            score, time = run(ours, case) if name == OURS else run_peer(PEERS[name], case, arguments.limit)
            scores[name][case.name] = score
            if time is not None:
                seconds[name][case.name] = time
                print(f"{case.name:28} {name:18} {time:7.3f} s  {score or 'stopped'}", flush=True)
            if arguments.scores and name != OURS:
                append_score(arguments.scores, case.name, name, score)
            if arguments.save and name == OURS:
                append_score(arguments.save, case.name, name, score)
    return seconds


def report(groups: dict[str, list[Case]], scores: Scores, seconds: dict[str, dict[str, float]]) -> None:
    names = {source: [case.name for case in cases] for source, cases in groups.items()}
    everything = [name for group in names.values() for name in group]
    for title, extra in (("real cases", [name for name in everything if "-real-" in name]), ("all", everything)):
        if extra and extra not in names.values():
            names[title] = extra
    for title, group in names.items():
        print(f"\n{title}: {len(group)} cases\n\n{summary(scores, group)}")
    if OURS in seconds:
        print("\n| model | fit, s | over ours | stopped, and counted until then |\n|---|---|---|---|")
        for model, times in seconds.items():
            ratios = [time / seconds[OURS][case] for case, time in times.items()]
            stopped = sum(scores[model][case] is None for case in times)
            print(f"| {model} | {gmean(list(times.values())):.3f} | {gmean(ratios):.1f} | {stopped} |")


def by_kind(cases: list[Case]) -> dict[str, list[str]]:
    kinds: dict[str, list[str]] = {"real": [], "spiky": [], "others": []}
    for case in cases:
        kinds[next((kind for kind in kinds if f"-{kind}-" in case.name), "others")].append(case.name)
    return kinds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_source_arguments(parser)
    parser.add_argument("--peers", nargs="*", choices=PEERS, help="those to run (default: all; none with --against)")
    parser.add_argument("--only-peers", action="store_true", help="do not fit this model")
    parser.add_argument("--limit", type=float, default=45, help="the processor seconds that a peer gets for a fit")
    parser.add_argument(
        "--scores", type=Path, help="a CSV file that gains the peers' scores; those in it are not rerun"
    )
    parser.add_argument("--save", type=Path, help="a CSV file that gains this model's scores")
    parser.add_argument("--against", type=Path, help="a CSV file of one model's scores, to divide the errors by")
    parser.add_argument("--drop-bad-rows", action="store_true", help="leave out the runs that were spoiled")
    parser.add_argument("--write", type=Path, help="write the cases to this folder, and score nothing")
    arguments = parser.parse_args()
    groups = gather(parser, arguments)
    cases = [case for group in groups.values() for case in group]
    if len({case.name for case in cases}) < len(cases):
        parser.error("two sources have a case of the same name; score them apart")
    if arguments.drop_bad_rows:
        cases = [case.without_bad_rows() for case in cases]
    if arguments.peers is None:
        arguments.peers = [] if arguments.against else list(PEERS)
    references = list(read_scores([arguments.against]).values()) if arguments.against else []
    if arguments.against and len(references) != 1:
        parser.error(f"{arguments.against} must hold the scores of one model, but has those of {len(references)}")
    if arguments.write:
        for case in cases:
            case.save(arguments.write)
        return

    use_one_thread()
    stored = [_STORED_SCORES if source in _GENERATED else Path(source, "peers.csv") for source in arguments.sources]
    scores = read_scores(stored + ([arguments.scores] if arguments.scores else []))
    report(groups, scores, score_all(cases, scores, arguments))
    for reference in references:
        print(f"\nOver {arguments.against}:\n\n{comparison(scores[OURS], reference, by_kind(cases))}")


if __name__ == "__main__":
    main()
