"""What stopping at a precision spends, beside a known budget.

python -m benchmarks.precision [--folder FOLDER] [NAME ...]

The known budget is the least of 1,000 × 2^(k/2) shots whose median stderr meets the precision.
"""

import argparse
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks.coverage import outcome
from benchmarks.problems import load_problem
from benchmarks.report import over_seeds, print_header, print_row, worker_pool

CAP, BUDGET_SEEDS = 10_000_000, 6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["H2"])
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--precisions", type=float, nargs="+", default=[1.6e-3])
    arguments = parser.parse_args()
    print_header(
        "Problem",
        "Precision",
        "Median shots",
        "Mean",
        "Known budget",
        "Bias / its error",
        "Covered",
    )
    with worker_pool() as pool:
        for name in arguments.names:
            problem = load_problem(name, arguments.folder)
            problem.solution  # noqa: B018  (solve once, before the workers copy the problem)
            for precision in arguments.precisions:
                run = partial(outcome, problem, {"shots": CAP, "precision": precision})
                errors, stderr, _, spent = over_seeds(pool, run, arguments.seeds)
                for step in count(max(0, int(2 * np.log2(np.median(spent) / 4_000)))):
                    run = partial(outcome, problem, {"shots": round(1_000 * 2 ** (step / 2))})
                    _, known, _, budget = over_seeds(pool, run, BUDGET_SEEDS, 10_000)
                    if np.median(known) <= precision:
                        break
                shots = (f"{n:,.0f}" for n in (np.median(spent), spent.mean(), budget[0]))
                bias = errors.mean() / errors.std(ddof=1) * np.sqrt(len(errors))
                covered = np.mean(np.abs(errors) <= 1.96 * stderr)
                print_row([name, precision, *shots, f"{bias:+.1f}", f"{covered:.0%}"])


if __name__ == "__main__":
    main()
