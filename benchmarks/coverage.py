"""Bias, and how often value ± 1.96 stderr covers the exact value.

python -m benchmarks.coverage [--folder FOLDER] [NAME ...]
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.problems import Problem, load_problem
from benchmarks.report import over_seeds, print_header, print_row, worker_pool


def outcome(problem: Problem, options: dict, seed: int) -> tuple[float, float, bool, int]:
    result = problem.estimate(seed=seed, **options)
    return result.value - problem.solution[1], result.stderr, result.reliable, result.shots


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["H2", "H2 6-31G", "LiH"])
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--shots", type=int, nargs="+", default=[2_000, 100_000])
    parser.add_argument("--repeats", type=int, nargs="+", default=[1, 20], help="shots per setting")
    parser.add_argument("--precision", type=float, help="stop at this; the shots are the cap")
    arguments = parser.parse_args()

    print_header("Problem", "Shots", "Per setting", "Bias / its error", "Covered", "Flagged")
    with worker_pool() as pool:
        for index, name in enumerate(arguments.names):
            problem = load_problem(name, arguments.folder)
            problem.solution  # noqa: B018  (solve once, before the workers copy the problem)
            for row, (shots, repeats) in enumerate(product(arguments.shots, arguments.repeats)):
                options = {
                    "shots": shots,
                    "shots_per_setting": repeats,
                    "precision": arguments.precision,
                }
                run, first = partial(outcome, problem, options), 10_000 * (100 * index + row)
                errors, stderr, reliable, spent = over_seeds(pool, run, arguments.seeds, first)
                bias = errors.mean() / errors.std(ddof=1) * np.sqrt(len(errors))
                covered, flagged = np.mean(np.abs(errors) <= 1.96 * stderr), 1 - reliable.mean()
                print_row(
                    [
                        name,
                        f"{spent.mean():,.0f}",
                        repeats,
                        f"{bias:+.1f}",
                        f"{covered:.1%}",
                        f"{flagged:.1%}",
                    ]
                )


if __name__ == "__main__":
    main()
