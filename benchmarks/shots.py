"""Shots × mean squared error against the exact value, beside grouping and classical shadows.

python -m benchmarks.shots [--folder FOLDER] [NAME ...]
"""

import argparse
from functools import partial
from pathlib import Path

from .problems import BUILT_IN, Problem, load_problem
from .report import mean_and_error, over_seeds, print_header, print_row, rounded, worker_pool

# The estimator of `qml.ClassicalShadow`, as the tests confirm, but fast enough for 16 qubits.
SHADOWS = {"adapt": False, "duals": "canonical"}


def costs(problem: Problem, shots: int, options: dict, seed: int) -> tuple[float, float]:
    """Shots × squared error, and shots × squared standard error."""
    result = problem.estimate(shots, seed=seed, **options)
    return shots * (result.value - problem.solution[1]) ** 2, shots * result.stderr**2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems; all by default")
    parser.add_argument(
        "--folder", type=Path, help="read NAME.txt files instead of using qml.qchem"
    )
    parser.add_argument("--shots", type=int, nargs="+", default=[100_000, 10_000, 1_000])
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--duals", default="learned")
    arguments = parser.parse_args()
    folder = arguments.folder
    names = arguments.names or (
        sorted(p.stem for p in folder.glob("*.txt")) if folder else BUILT_IN
    )
    if not names:
        parser.error(f"{folder} has no .txt files")

    print("Each cell: shots × mean squared error ± its standard error (shots × mean stderr²).")
    print_header("Problem", *(f"{n:,} shots" for n in arguments.shots), "Grouped", "Shadows")
    with worker_pool() as pool:
        for index, name in enumerate(names):
            problem = load_problem(name, folder)
            grouped, cells = rounded(problem.grouped_cost), []
            ours = [(shots, {"duals": arguments.duals}) for shots in arguments.shots]
            for column, (shots, options) in enumerate([*ours, (max(arguments.shots), SHADOWS)]):
                first = 10_000 * (100 * index + column)  # no two cells share a seed
                run = partial(costs, problem, shots, options)
                true, claimed = over_seeds(pool, run, arguments.seeds, first)
                cells.append(f"{mean_and_error(true)} ({rounded(claimed.mean())})")
            print_row([name, *cells[:-1], grouped, cells[-1]])


if __name__ == "__main__":
    main()
