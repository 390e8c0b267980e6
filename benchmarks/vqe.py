"""The total shots that a VQE needs to come within 1.6 mHa of the ground state, and stay there.

python -m benchmarks.vqe

Both devices run the same gradient descent from the Hartree-Fock state, at a ladder of shots per
circuit, and each is credited with its best rung. A run has arrived once three steps in a row are
within 1.6 mHa, judged by the exact energy of its parameters.
"""

import argparse
from functools import cache, partial

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

from .problems import Problem, chain
from .report import over_seeds, print_header, print_row, worker_pool

ACCURACY, STEP_SIZE, MOST_STEPS = 1.6e-3, 0.4, 14
MOLECULES = {
    "H2": ("sto-3g", [16, 32, 64, 128, 256, 512]),
    "H2 6-31G": ("6-31g", [250, 500, 1_000, 2_000, 4_000]),
}


@cache
def setup(basis: str):
    """The problem, and the excitations that its symmetry allows."""
    problem = Problem("H2", chain("H H", 0.74, basis=basis))
    count, state = len(problem.wires), problem.solution[0]
    reference = qml.qchem.hf_state(2, count)

    def matters(wires):
        excited = reference ^ np.isin(range(count), wires)
        return abs(state.reshape([2] * count)[tuple(excited)]) > 1e-6

    singles, doubles = (list(filter(matters, found)) for found in qml.qchem.excitations(2, count))
    return problem, reference, singles, doubles


def total_shots(basis: str, device_name: str, shots: int, seed: int) -> float:
    problem, reference, singles, doubles = setup(basis)

    def circuit(angles):
        qml.AllSinglesDoubles(angles, problem.wires, reference, singles or None, doubles)
        return qml.expval(problem.hamiltonian)

    device = qml.device(device_name, wires=problem.wires, seed=seed)
    energy = qml.QNode(circuit, device, shots=shots, diff_method="parameter-shift")
    exact = qml.QNode(circuit, qml.device("default.qubit"))
    angles, optimiser = (
        pnp.zeros(len(singles) + len(doubles)),
        qml.GradientDescentOptimizer(STEP_SIZE),
    )
    streak = 0
    with qml.Tracker(device) as tracker:
        for _ in range(MOST_STEPS):
            angles = optimiser.step(energy, angles)
            streak = streak + 1 if exact(angles) - problem.solution[1] < ACCURACY else 0
            if streak == 3:
                return tracker.totals["shots"]
    return np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=15)
    seeds = parser.parse_args().seeds
    print_header("Molecule", "Device", "QNode shots", "Runs that arrive", "Median total shots")
    with worker_pool() as pool:
        for name, (basis, ladder) in MOLECULES.items():
            for device in ("povm.qubit", "default.qubit"):
                for shots in ladder:
                    totals = over_seeds(pool, partial(total_shots, basis, device, shots), seeds)
                    arrived = np.isfinite(totals).sum()
                    print_row(
                        [name, device, shots, f"{arrived} of {seeds}", f"{np.median(totals):,.0f}"]
                    )


if __name__ == "__main__":
    main()
