"""Symmetries, a reference and extrapolation, with every shot counted.

python -m benchmarks.mitigation backend [--backend FakeFez] [NAME ...] [--remedies REMEDY ...]
python -m benchmarks.mitigation readout [--folder FOLDER] [--depolarising P] [NAME ...]

"backend" has all the noise of a fake backend, and errors are against the circuit's noiseless energy
at its best angles. "readout" flips bits, and errors are against the exactly projected value.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml
from qiskit_ibm_runtime import fake_provider
from scipy.optimize import minimize

import pennylane_povm as povm
from benchmarks.noisy_shots import FLIP, estimate
from benchmarks.problems import Problem, chain, load_problem
from benchmarks.report import mean_and_error, print_header, print_row, rounded

PROBLEMS = {"H2": (2, 0.74, 1), "H4 two": (4, 1.0, 2), "H4 six": (4, 1.0, 6)}
REMEDIES = {
    "none": {},
    "symmetries": {"symmetries": "auto"},
    "reference": {"reference": True},
    "both": {"symmetries": "auto", "reference": True},
    "ZNE": {},
    "ZNE, symmetries": {"symmetries": "auto"},
}
FOLDS = [1, 3, 5]
MEASURED_SHARE = 0.95  # of the shots; the default calibration takes less than the rest


@dataclass(frozen=True)
class Ansatz:
    """Hartree-Fock and double excitations, on a chain of hydrogen atoms."""

    hamiltonian: qml.operation.Operator
    electrons: int
    doubles: list

    def __call__(self, angles):
        wires = 2 * self.electrons
        qml.BasisState(qml.qchem.hf_state(self.electrons, wires), range(wires))
        for angle, excitation in zip(angles, self.doubles, strict=True):
            qml.DoubleExcitation(angle, excitation)
        return qml.expval(self.hamiltonian)

    def optimum(self) -> tuple[np.ndarray, float]:
        """The best angles, and their energy."""
        energy = qml.QNode(self.__call__, qml.device("default.qubit"))
        best = minimize(energy, np.zeros(len(self.doubles)))
        return best.x, float(best.fun)


@cache
def problem(name: str) -> tuple[Ansatz, np.ndarray, float]:
    """The ansatz of the excitations that each lower the energy most, and its optimum."""
    atoms, spacing, count = PROBLEMS[name]
    hamiltonian = chain(" ".join("H" * atoms), spacing)
    doubles = qml.qchem.excitations(atoms, 2 * atoms)[1]
    doubles.sort(key=lambda own: round(Ansatz(hamiltonian, atoms, [own]).optimum()[1], 8))
    ansatz = Ansatz(hamiltonian, atoms, doubles[:count])
    return ansatz, *ansatz.optimum()


@cache
def backend(name: str):
    return getattr(fake_provider, name)()


def outcome(name: str, chip: str, remedy: str, shots: int, seed: int) -> tuple[float, ...]:
    """The error and the stated error in mHa, the share kept, and all shots."""
    (ansatz, angles, exact), options = problem(name), REMEDIES[remedy]
    inner = {"wires": 2 * ansatz.electrons, "device": "qiskit.remote", "backend": backend(chip)}
    device = qml.device("povm.qubit", seed=seed, **inner, **options)
    circuits = len(FOLDS) if "ZNE" in remedy else 1 + ("reference" in options)
    energy = qml.QNode(ansatz.__call__, device, shots=int(MEASURED_SHARE * shots / circuits))
    if "ZNE" in remedy:
        folding = qml.noise.fold_global, qml.noise.richardson_extrapolate
        energy = qml.noise.mitigate_with_zne(energy, FOLDS, *folding)
    result = povm.estimate(energy)(angles)
    spent = result.shots + result.calibration_shots + result.reference_shots
    return 1e3 * (result.value - exact), 1e3 * result.stderr, result.kept or np.nan, spent


def print_backend(arguments: argparse.Namespace) -> None:
    print_header("Problem", "Remedy", "Bias, mHa", "RMS error", "stderr", "Kept", "Most shots")
    for name, remedy in product(arguments.names or PROBLEMS, arguments.remedies):
        run = partial(outcome, name, arguments.backend, remedy, arguments.shots or 1_000_000)
        errors, stderr, kept, shots = np.transpose(list(map(run, range(arguments.seeds))))
        sizes = (rounded(np.sqrt(np.mean(column**2))) for column in (errors, stderr))
        share = f"{kept.mean():.0%}".replace("nan%", "")
        print_row([name, remedy, mean_and_error(errors), *sizes, share, f"{shots.max():,.0f}"])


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


def print_readout(arguments: argparse.Namespace) -> None:
    print("Cost: all shots × mean squared error ± its standard error (all shots × mean stderr²).")
    print_header("Problem", "Shots", "Calibration shots", "Cost", "Bias / its error", "Covered")
    shots, noise = arguments.shots or 100_000, arguments.depolarising
    for name in arguments.names or ["H2", "LiH"]:
        problem, rows, exact = load_problem(name, arguments.folder), [], None
        for seed in range(arguments.seeds):
            run = estimate(problem, shots, noise, readout_prob=FLIP, symmetries="auto", seed=seed)
            exact = exact or projected_value(problem, noise, run.symmetries)
            rows.append((run.value - exact, run.stderr, run.calibration_shots))
        errors, stderr, extra = np.transpose(rows)
        true, stated = (shots + extra) * errors**2, np.mean((shots + extra) * stderr**2)
        print_row(
            [
                name,
                f"{shots:,}",
                rounded(extra.mean()),
                f"{mean_and_error(true)} ({rounded(stated)})",
                f"{errors.mean() / errors.std(ddof=1) * np.sqrt(len(errors)):+.1f}",
                f"{np.mean(np.abs(errors) <= 1.96 * stderr):.1%}",
            ]
        )


PARTS = {"backend": print_backend, "readout": print_readout}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("names", nargs="*", help="problems")
    parser.add_argument("--shots", type=int)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--backend", default="FakeFez")
    parser.add_argument("--remedies", nargs="+", default=list(REMEDIES), choices=REMEDIES)
    parser.add_argument("--folder", type=Path, help="for readout: read NAME.txt files")
    parser.add_argument("--depolarising", type=float, default=0.0, help="for readout: on each wire")
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", povm.POVMWarning)
    PARTS[arguments.part](arguments)


if __name__ == "__main__":
    main()
