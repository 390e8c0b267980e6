"""Shots × mean squared error against the exact value, beside two ways of grouping.

python -m benchmarks.shots [--folder FOLDER] [NAME ...]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.problems import BUILT_IN, Problem, load_problem
from benchmarks.report import (
    mean_and_error,
    over_seeds,
    print_header,
    print_row,
    rounded,
    worker_pool,
)
from benchmarks.true_variance import true_variance

FRESH_SHOTS, MOST_COPIES, FROZEN_RUNS = 500_000, 20, 4


def costs(problem: Problem, shots: int, options: dict, seed: int) -> tuple[float, float]:
    """Shots × squared error; and for the first seeds, shots × the true variance."""
    result, true = problem.estimate(shots, seed=seed, **options), np.nan
    if seed % 10_000 < FROZEN_RUNS:
        copies = np.clip(FRESH_SHOTS // shots, 1, MOST_COPIES)
        true = true_variance(result, problem.solution[0], copies, seed)
    return shots * (result.value - problem.solution[1]) ** 2, shots * true


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems; all by default")
    parser.add_argument("--folder", type=Path, help="read NAME.txt files from there")
    parser.add_argument("--shots", type=int, nargs="+", default=[100_000, 10_000, 1_000])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--duals", default="learned")
    parser.add_argument("--circuits", action="store_true", help="allow 1.5 × PennyLane's groups")
    arguments = parser.parse_args()
    folder = arguments.folder
    names = arguments.names or (
        sorted(p.stem for p in folder.glob("*.txt")) if folder else BUILT_IN
    )
    if not names:
        parser.error(f"{folder} has no .txt files")

    print("Each cell: shots × true variance (shots × mean squared error ± its standard error).")
    print_header(
        "Problem", *(f"{n:,} shots" for n in arguments.shots), "Groups", "Grouped", "Sorted"
    )
    with worker_pool() as pool:
        for index, name in enumerate(names):
            problem = load_problem(name, folder)
            peers = len(problem.groups), rounded(problem.grouped_cost), rounded(problem.sorted_cost)
            options, cells = {"duals": arguments.duals}, []
            if arguments.circuits:
                options["circuits"] = 3 * len(problem.groups) // 2
            for column, shots in enumerate(arguments.shots):
                first = 10_000 * (100 * index + column)  # no two cells share a seed
                run = partial(costs, problem, shots, options)
                errors, true = over_seeds(pool, run, arguments.seeds, first)
                cells.append(f"{rounded(np.nanmean(true))} ({mean_and_error(errors)})")
            print_row([name, *cells, *peers])


if __name__ == "__main__":
    main()
