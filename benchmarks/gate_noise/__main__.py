"""Trained references: their bias, their error beside other corrections, and their coverage.

python -m benchmarks.gate_noise corrections [--all] [--mitiq PYTHON]
python -m benchmarks.gate_noise runs [--seeds N]
python -m benchmarks.gate_noise coverage [--shots N] [--draw SEED]
python -m benchmarks.gate_noise drowned [--shots N]
python -m benchmarks.gate_noise gates

Errors are in thousandths of the Hamiltonian's unit, against the same circuit without noise.
"""

import argparse
import warnings
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np

import pennylane_povm as povm
from benchmarks.gate_noise.cases import CHOOSING, DROWNED, TABLE, Case, held_out
from benchmarks.gate_noise.corrections import MEASURED_SHARE, SHOTS, compare
from benchmarks.gate_noise.densities import Densities
from benchmarks.gate_noise.gates import compilations, expected_errors
from benchmarks.report import print_header, print_row, rounded
from pennylane_povm.core.mitigation.fit import LEAST_FIDELITY

_NARROW = 8  # wires; wider circuits are slow to simulate, and get a tenth of the shots
_TRIAL_TITLES = "Problem", "Backend", "Error", "stderr", "systematic", "reliable"


def rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def print_corrections(arguments: argparse.Namespace) -> None:
    for index, case in enumerate((CHOOSING if arguments.all else TABLE)[arguments.cases]):
        found = compare(case, arguments.mitiq)
        if not index:
            print_header("Bias (RMS error)", *found)
        cells = (f"{1e3 * bias:.1f} ({1e3 * error:.1f})" for bias, error in found.values())
        print_row([f"{case.name}, {case.chip}", *cells])


def print_runs(arguments: argparse.Namespace) -> None:
    print_header("Problem", "reference=", "Errors", "RMS", "stderr", "systematic", "Most shots")
    for case, reference in product(TABLE[arguments.cases], (True, "trained")):
        shots = int(MEASURED_SHARE * (arguments.shots or SHOTS) / 2)
        runs = [case.estimate(shots, reference=reference, seed=n) for n in range(arguments.seeds)]
        errors = [1e3 * (run.value - case.make().optimum[1]) for run in runs]
        stated = 1e3 * np.array([(run.stderr, run.systematic or 0) for run in runs])
        spent = max(run.shots + run.reference_shots + run.calibration_shots for run in runs)
        sizes = (rounded(rms(own)) for own in (errors, *stated.T))
        print_row([case.name, reference, np.round(errors, 1), *sizes, f"{spent:,}"])


def trial(case: Case, shots: int | None, seed: int) -> tuple[float, float, float, bool]:
    """The error, stderr, systematic and reliability of one run; without shots, an endless one."""
    if shots:
        shots //= 1 if len(case.make().wires) <= _NARROW else 10
        run = case.estimate(shots, reference="trained", seed=seed)
        error = run.value - case.make().optimum[1]
        return 1e3 * error, 1e3 * run.stderr, 1e3 * (run.systematic or 0), run.reliable
    densities = Densities(case)
    fit = densities.fit([densities.noisy(own).value for own, _ in densities.training.references])
    value = np.array([densities.noisy(densities.circuit).value])
    [error] = fit.scale * value + fit.offset() - case.make().optimum[1]
    [systematic] = fit.systematic(value, densities.distances)
    return 1e3 * error, 0.0, 1e3 * systematic, fit.fidelity[0] >= LEAST_FIDELITY


def print_trial(case: Case, shots: int | None, seed: int) -> tuple[float, float, float, bool]:
    *sizes, reliable = row = trial(case, shots, seed)
    print_row([case.name, case.chip, *(f"{size:.2f}" for size in sizes), reliable])
    return row


def print_coverage(arguments: argparse.Namespace) -> None:
    print_header(*_TRIAL_TITLES)
    kinds = defaultdict(list)
    cases = [(kind, case) for kind, own in held_out(arguments.draw).items() for case in own]
    for seed, (kind, case) in list(enumerate(cases))[arguments.cases]:
        if arguments.shots or len(case.make().wires) <= _NARROW:
            row = print_trial(case, arguments.shots, seed)
            noise = "fake backends" if case.chip.startswith("Fake") else case.chip.split()[0]
            for name in kind, noise, "all":
                kinds[name].append(row)
    print_kinds(kinds)


def print_kinds(kinds: dict[str, list]) -> None:
    print_header(
        "Kind", "Cases", "Covered", "By stderr alone", "Flagged", "RMS error", "Stated / actual"
    )
    for name, rows in kinds.items():
        errors, stderr, systematic, reliable = np.abs(np.transpose(rows))
        stated = np.hypot(stderr, systematic)
        counts = map(np.count_nonzero, (errors <= 2 * stated, errors <= 2 * stderr, reliable == 0))
        ratio = rms(stated) / rms(errors)
        print_row([name, len(rows), *counts, rounded(rms(errors)), f"{ratio:.2f}"])


def print_drowned(arguments: argparse.Namespace) -> None:
    print_header(*_TRIAL_TITLES)
    for seed, case in enumerate(DROWNED):
        print_trial(case, arguments.shots or 30_000, seed)


def print_gates(arguments: argparse.Namespace) -> None:
    for index, case in enumerate(TABLE[arguments.cases]):
        found = compilations(case)
        if not index:
            print_header("CZ gates (expected errors)", *found)
        cells = (
            f"{own.num_nonlocal_gates()} ({expected_errors(own, case):.2f})"
            for own in found.values()
        )
        print_row([case.name, *cells])


PARTS = {
    "corrections": print_corrections,
    "runs": print_runs,
    "coverage": print_coverage,
    "drowned": print_drowned,
    "gates": print_gates,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument(
        "--all", action="store_true", help="all cases that the method was chosen on"
    )
    parser.add_argument("--mitiq", type=Path, help="the Python of an environment that has it")
    parser.add_argument("--shots", type=int)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--draw", type=int, default=0, help="the seed of the held-out cases")
    parser.add_argument(
        "--cases",
        type=lambda text: slice(*map(int, text.split(":"))),
        default=slice(None),
        help="START:STOP, to run only some",
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", povm.POVMWarning)
    PARTS[arguments.part](arguments)


if __name__ == "__main__":
    main()
