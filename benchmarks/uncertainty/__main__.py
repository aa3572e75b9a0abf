"""Propagation, reliability and calibration against known answers.

python -m benchmarks.uncertainty propagation rare reliability linear calibration
"""

import argparse
from pathlib import Path

from benchmarks.optimization.records import Records
from benchmarks.timing import use_one_thread
from benchmarks.uncertainty import calibration, problems, propagation, reliability


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=["propagation", "rare", "reliability", "linear", "calibration"])
    parser.add_argument("--problems", choices=["tuning", "held-out", "all"], default="all")
    parser.add_argument("--repeats", type=int, help="in place of each part's own number")
    parser.add_argument("--results", type=Path, default=Path(__file__).parents[1] / "results", help="stores studies")
    arguments = parser.parse_args()

    def chosen(tuning: list[problems.Problem], held_out: list[problems.Problem]) -> list[problems.Problem]:
        return {"tuning": tuning, "held-out": held_out, "all": tuning + held_out}[arguments.problems]

    use_one_thread()
    if "rare" in arguments.parts:
        propagation.rare(arguments.repeats or 5)
    if "propagation" in arguments.parts:
        propagation.coverage(chosen(problems.TUNING, problems.HELD_OUT), arguments.repeats or 20)
    if "reliability" in arguments.parts:
        records = Records(arguments.results, arguments.repeats or 5, {})
        reliability.compare(records, chosen(problems.TUNING, problems.RELIABILITY_HELD_OUT))
    if "linear" in arguments.parts:
        calibration.linear(arguments.repeats or 10)
    if "calibration" in arguments.parts:
        simulators = chosen(problems.CALIBRATION_TUNING, problems.CALIBRATION_HELD_OUT)
        calibration.coverage(simulators, arguments.repeats or 40)


if __name__ == "__main__":
    main()
