"""Plot the time of a default fit against the number of rows, beside the peers.

python -m benchmarks.scaling docs/images/scaling.png
"""

import argparse
from functools import partial

from matplotlib import pyplot as plt

from benchmarks.borehole import table
from benchmarks.peers import PEERS, ours
from benchmarks.timing import timed, use_one_thread

SIZES = (50, 100, 200, 400, 800, 1600, 3200)
MODELS = {
    "gpytorch_ar1": ours,
    "SMT MFK": PEERS["smt_mfk"],
    "Emukit": PEERS["emukit"],
    "BoTorch multi-fidelity GP": PEERS["botorch_mf"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture")
    parser.add_argument("--limit", type=float, default=30, help="a line ends at the first fit that takes longer")
    arguments = parser.parse_args()
    use_one_thread()
    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, fit in MODELS.items():
        fit(*table((20, 10)), False)
        times = []
        for size in SIZES:
            finished, seconds = timed(partial(fit, *table((size, size // 5)), False), arguments.limit)
            if finished is None:
                break
            times.append(seconds)
            print(f"{name}, {size} + {size // 5} rows: {seconds:.2f} s", flush=True)
        ax.loglog(SIZES[: len(times)], times, "o-", label=name)
    ax.axhline(arguments.limit, color="0.6", linestyle=":", label="fits were stopped here")
    ax.set(xlabel="cheap rows (the target has a fifth as many)", ylabel="seconds to fit, one thread")
    ax.set_xticks(SIZES, map(str, SIZES))
    ax.set_xticks([], minor=True)
    ax.legend()
    figure.savefig(arguments.picture, dpi=110)


if __name__ == "__main__":
    main()
