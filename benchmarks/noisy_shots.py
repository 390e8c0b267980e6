"""Cost and coverage under readout errors, with every calibration shot counted.

python -m benchmarks.noisy_shots cost [--folder FOLDER] [NAME ...]
python -m benchmarks.noisy_shots coverage [--folder FOLDER] [NAME ...]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from benchmarks.inversion import inversion_costs
from benchmarks.problems import Problem, chain, load_problem
from benchmarks.report import mean_and_error, print_header, print_row, rounded
from pennylane_povm.core.engine.sampler import billed_seconds

FLIP = 0.015
DEPOLARISING = 0.02


def estimate(problem: Problem, shots: int, depolarising: float, **options) -> povm.Result:
    """One cold run on default.mixed, with the default options."""
    device = qml.device("povm.qubit", wires=problem.wires, device="default.mixed", **options)

    @qml.qnode(device, shots=shots)
    def energy():
        qml.StatePrep(problem.solution[0], problem.wires)
        for wire in problem.wires if depolarising else ():
            qml.DepolarizingChannel(depolarising, wire)
        return qml.expval(problem.hamiltonian)

    return povm.estimate(energy)()


def depolarised_value(problem: Problem, depolarising: float) -> float:
    """The exact value: the channel shrinks each letter of a term by one factor."""
    state, terms = problem.solution[0], problem.hamiltonian.pauli_rep.items()
    shrunk = {word: c * (1 - 4 * depolarising / 3) ** len(word) for word, c in terms}
    return np.vdot(state, qml.pauli.PauliSentence(shrunk).dot(state, problem.wires)).real


def unequal_readout(wires: int) -> qml.NoiseModel:
    """P(1|0) from 0.2% to 2%, and P(0|1) from 1% to 6%, drawn once for each qubit."""
    rates = np.random.default_rng(0).uniform([0.002, 0.01], [0.02, 0.06], (wires, 2))

    def misread(measurement, **_):
        for wire in measurement.wires:
            up, down = rates[wire]
            chances = np.array([[1 - up, down], [up, 1 - down]]).ravel()
            qml.QubitChannel(list(np.diag(np.sqrt(chances)).reshape(4, 2, 2)), wire)

    return qml.NoiseModel({}, {qml.noise.meas_eq(qml.sample): misread})


def print_costs(problems: list[Problem], budgets: list[int], seeds: int) -> None:
    print("Cost: all shots × mean squared error ± its standard error (all shots × mean stderr²).")
    print("Inversion: exact cost with even (chosen) probes, and what it takes to match our stderr.")
    print_header(
        *("Problem", "Shots", "Calibration shots", "Cost", "s", "c", "stderr, mHa", "Billed s"),
        *("Inversion's cost", "Its shots", "Its billed s"),
    )
    for problem in problems:
        baseline = inversion_costs(problem, FLIP)
        even, chosen = baseline.total(baseline.even), baseline.total(baseline.chosen)
        for shots in budgets:
            rows = []
            for seed in range(shots, shots + seeds):
                run = estimate(problem, shots, 0.0, readout_prob=FLIP, seed=seed)
                error = run.value - problem.solution[1]
                rows.append(
                    (error, run.stderr, run.calibration_stderr, run.calibration_shots, run.rounds)
                )
            errors, stderr, calibration, extra, jobs = np.transpose(rows)
            total, variance = shots + extra, np.mean(stderr**2)
            print_row(
                [
                    problem.name,
                    f"{shots:,}",
                    rounded(extra.mean()),
                    f"{mean_and_error(total * errors**2)} ({rounded(np.mean(total * stderr**2))})",
                    rounded(shots * np.mean(stderr**2 - calibration**2)),
                    rounded(np.mean(extra * calibration**2)),
                    rounded(1e3 * np.sqrt(variance)),
                    rounded(billed_seconds(jobs.mean(), total.mean())),
                    f"{rounded(even)} ({rounded(chosen)})",
                    rounded(even / variance),
                    rounded(billed_seconds(1, even / variance)),
                ]
            )


def print_coverage(problems: list[Problem], budgets: list[int], seeds: int) -> None:
    print_header(
        "Problem", "State", "Shots", "Calibration shots", "Bias / its error", "Covered", "Flagged"
    )
    for problem in problems:
        model = unequal_readout(len(problem.wires))
        for state, depolarising in (("ground", 0.0), ("depolarised", DEPOLARISING)):
            exact = depolarised_value(problem, depolarising)
            for shots in budgets:
                first, rows = 1_000 * (2 * shots + bool(depolarising)), []
                for seed in range(first, first + seeds):
                    run = estimate(problem, shots, depolarising, noise_model=model, seed=seed)
                    rows.append(
                        (run.value - exact, run.stderr, run.calibration_shots, run.reliable)
                    )
                errors, stderr, extra, reliable = np.transpose(rows)
                print_row(
                    [
                        problem.name,
                        state,
                        f"{shots:,}",
                        rounded(extra.mean()),
                        f"{errors.mean() / errors.std(ddof=1) * np.sqrt(seeds):+.1f}",
                        f"{np.mean(np.abs(errors) <= 1.96 * stderr):.1%}",
                        f"{1 - reliable.mean():.1%}",
                    ]
                )


PARTS = {
    "cost": (print_costs, ["H4", "LiH"], [100_000, 1_000_000], 20),
    "coverage": (print_coverage, ["H2", "H4"], [100, 2_000, 20_000], 200),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("names", nargs="*", help='problems; "H4" is the chain at 1 Å')
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--shots", type=int, nargs="+")
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_intermixed_args()
    report, names, budgets, seeds = PARTS[arguments.part]
    problems = [
        Problem(name, chain("H H H H", 1.0))
        if name == "H4"
        else load_problem(name, arguments.folder)
        for name in arguments.names or names
    ]
    warnings.simplefilter("ignore", povm.POVMWarning)
    report(problems, arguments.shots or budgets, arguments.seeds or seeds)


if __name__ == "__main__":
    main()
