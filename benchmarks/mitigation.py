"""Projection on symmetries under readout errors: its cost and its bias, with every shot counted.

python -m benchmarks.mitigation [--folder FOLDER] [--depolarising P] [--shots N ...] [NAME ...]

Errors are against the exactly projected value. benchmarks/gate_noise has the noise of gates.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from benchmarks.noisy_shots import FLIP, estimate
from benchmarks.problems import Problem, load_problem
from benchmarks.report import mean_and_error, print_header, print_row, rounded


def projected_value(problem: Problem, depolarising: float, symmetries: tuple) -> float:
    """Tr(PρPH) / Tr(Pρ) for the depolarised ground state, from dense matrices."""
    if not depolarising:
        return problem.solution[1]

    @qml.qnode(qml.device("default.mixed", wires=problem.wires))
    def state():
        qml.StatePrep(problem.solution[0], problem.wires)
        for wire in problem.wires:
            qml.DepolarizingChannel(depolarising, wire)
        return qml.state()

    kept = state()
    for operator, eigenvalue in symmetries:
        values, vectors = np.linalg.eigh(qml.matrix(operator, wire_order=problem.wires))
        inside = vectors[:, np.isclose(values, eigenvalue)]
        kept = inside @ inside.conj().T @ kept @ inside @ inside.conj().T
    energy = np.trace(kept @ qml.matrix(problem.hamiltonian, wire_order=problem.wires))
    return (energy / np.trace(kept)).real


def print_runs(problem: Problem, shots: int, depolarising: float, seeds: range) -> None:
    rows, exact = [], None
    for seed in seeds:
        options = {"readout_prob": FLIP, "symmetries": "auto", "seed": seed}
        run = estimate(problem, shots, depolarising, **options)
        exact = exact or projected_value(problem, depolarising, run.symmetries)
        rows.append((run.value - exact, run.stderr, run.calibration_shots))
    errors, stderr, extra = np.transpose(rows)
    true, stated = (shots + extra) * errors**2, np.mean((shots + extra) * stderr**2)
    print_row(
        [
            problem.name,
            f"{shots:,}",
            rounded(extra.mean()),
            f"{mean_and_error(true)} ({rounded(stated)})",
            mean_and_error(1e3 * errors),
            f"{np.count_nonzero(np.abs(errors) <= 1.96 * stderr)} of {len(rows)}",
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["H2", "LiH"], help="problems")
    parser.add_argument("--shots", type=int, nargs="+", default=[100_000])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="read NAME.txt files")
    parser.add_argument("--depolarising", type=float, default=0.0, help="on each wire")
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", povm.POVMWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    print("Cost: all shots × mean squared error ± its standard error (all shots × mean stderr²).")
    print_header("Problem", "Shots", "Calibration shots", "Cost", "Mean error, mHa", "Covered")
    problems = [load_problem(name, arguments.folder) for name in arguments.names]
    for problem, shots in product(problems, arguments.shots):
        print_runs(problem, shots, arguments.depolarising, seeds)


if __name__ == "__main__":
    main()
