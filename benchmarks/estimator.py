"""povm.Estimator beside Qiskit's BackendEstimatorV2 on Aer, with and without readout errors.

python -m benchmarks.estimator LiH 0.0016 --seeds 60
python -m benchmarks.estimator LiH 0.004 --flips 0.015
"""

import argparse
import time
import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from threadpoolctl import threadpool_limits

import pennylane_povm as povm
from benchmarks.problems import Problem, load_problem
from benchmarks.report import mean_and_error, print_header, print_row, rounded


class CountingSimulator(AerSimulator):
    """Counts the shots of every circuit that it is sent."""

    shots_run = 0

    def run(self, circuits, **options):
        self.shots_run += len(circuits) * options["shots"]
        return super().run(circuits, **options)


def pub_of(problem: Problem) -> tuple[QuantumCircuit, SparsePauliOp]:
    """Wire 0 is the last qubit, so that the state vector stays as it is."""
    circuit = QuantumCircuit(len(problem.wires))
    circuit.initialize(problem.solution[0])
    terms = problem.hamiltonian.pauli_rep.items()
    labels = [("".join(word[wire] for wire in problem.wires), c.real) for word, c in terms]
    return circuit, SparsePauliOp.from_list(labels).simplify()


def grouped_variance(hamiltonian: SparsePauliOp, state: np.ndarray) -> float:
    """Of BackendEstimatorV2 with one shot for each of its groups, exactly and without noise."""
    coefficients, total = dict(hamiltonian.to_list()), 0.0
    for group in PauliList(sorted(coefficients)).group_commuting(qubit_wise=True):
        part = SparsePauliOp(group, [coefficients[label] for label in group.to_labels()])
        image = part.to_matrix(sparse=True) @ state
        total += np.vdot(image, image).real - np.vdot(state, image).real ** 2
    return total


def simulator(kind: type[AerSimulator], flips: float, **options) -> AerSimulator:
    noise = NoiseModel()
    if flips:
        noise.add_all_qubit_readout_error([[1 - flips, flips], [flips, 1 - flips]])
    return kind(noise_model=noise if flips else None, max_parallel_threads=1, **options)


def ours(pub: tuple, precision: float, flips: float, seed: int) -> tuple[float, ...]:
    """The value, its stated error, all shots and the CPU seconds."""
    start = time.process_time()
    estimator = povm.Estimator(simulator(AerSimulator, flips), seed=seed)
    [result] = estimator.run([pub], precision=precision).result()
    shots = result.metadata["shots"] + result.metadata["calibration_shots"]
    return result.data.evs, result.data.stds, shots, time.process_time() - start


def theirs(pub: tuple, precision: float, flips: float, seed: int) -> tuple[float, ...]:
    start, backend = time.process_time(), simulator(CountingSimulator, flips)
    options = {"seed_simulator": 1 + seed * 10**7}  # Aer adds each shot's number to the seed
    estimator = BackendEstimatorV2(backend=backend, options=options)
    [result] = estimator.run([pub], precision=precision).result()
    return result.data.evs, result.data.stds, backend.shots_run, time.process_time() - start


def report(name: str, runs: list[tuple[float, ...]], exact: float) -> float:
    """Print a row, in thousandths, and return the RMS error."""
    values, stds, shots, seconds = np.array(runs, float).T
    errors = values - exact
    rms, covered = np.sqrt(np.mean(errors**2)), np.sum(np.abs(errors) < 1.96 * stds)
    accuracy = rounded(1e3 * rms), mean_and_error(1e3 * errors), rounded(1e3 * stds.mean())
    cost = rounded(shots.mean()), rounded(np.median(seconds))
    print_row([name, *cost, *accuracy, f"{covered} of {len(runs)}"])
    return rms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("precision", type=float)
    parser.add_argument("--flips", type=float, default=0.0)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--their-seeds", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore", povm.POVMWarning)
    threadpool_limits(1)

    problem = load_problem(given.problem)
    pub, (state, exact) = pub_of(problem), problem.solution
    print_header("Estimator", "Shots", "CPU s", "RMS error", "Mean error", "`stds`", "Covered")
    runs = [ours(pub, given.precision, given.flips, seed) for seed in range(given.seeds)]
    rms = report("povm.Estimator", runs, exact)
    # It runs 1 / precision² shots for each group. Without noise, these give it the same RMS error.
    matched = rms / np.sqrt(grouped_variance(pub[1], state))
    runs = [theirs(pub, matched, given.flips, seed) for seed in range(given.their_seeds)]
    report("BackendEstimatorV2", runs, exact)


if __name__ == "__main__":
    main()
