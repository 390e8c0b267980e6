"""The total shots that a VQE needs to come within 1.6 mHa of the ground state, and stay there.

python -m benchmarks.vqe

Both devices run the same gradient descent from the Hartree-Fock state. A run has arrived once three
steps in a row are within 1.6 mHa, judged by the exact energy of its parameters. The QNode's shots
double from 16 until nine runs in ten arrive within 14 steps.
"""

import argparse
from functools import cache, partial
from itertools import product

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

from .problems import Problem, chain
from .report import over_seeds, print_header, print_row, worker_pool

ACCURACY, STEP_SIZE, MOST_STEPS = 1.6e-3, 0.4, 14
MOLECULES = {"H2": ("H H", 0.74, "sto-3g", 0), "H3+": ("H H H", 0.9, "sto-3g", 1)}


@cache
def setup(name: str):
    """The problem, and the excitations that its symmetry allows."""
    problem = Problem(name, chain(*MOLECULES[name]))
    # The ion's ground state is the lowest with two electrons, not the lowest of all.
    excess = qml.qchem.particle_number(len(problem.wires)) - 2 * qml.I(0)
    problem.given_state = Problem(
        name, problem.hamiltonian + (excess @ excess).simplify()
    ).solution[0]
    count, state = len(problem.wires), problem.solution[0]
    reference = qml.qchem.hf_state(2, count)

    def matters(wires):
        excited = reference ^ np.isin(range(count), wires)
        return abs(state.reshape([2] * count)[tuple(excited)]) > 1e-6

    singles, doubles = (list(filter(matters, found)) for found in qml.qchem.excitations(2, count))
    return problem, reference, singles, doubles


def total_shots(name: str, device_name: str, shots: int, seed: int) -> float:
    problem, reference, singles, doubles = setup(name)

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
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    print_header("Molecule", "Device", "QNode shots", "Runs that arrive", "Median total shots")
    with worker_pool() as pool:
        for name, device in product(MOLECULES, ("povm.qubit", "default.qubit")):
            for shots in (16 << rung for rung in range(12)):
                totals = over_seeds(pool, partial(total_shots, name, device, shots), seeds)
                if np.isfinite(totals).mean() >= 0.9:
                    break
            arrived = f"{np.isfinite(totals).sum()} of {seeds}"
            print_row([name, device, shots, arrived, f"{np.median(totals):,.0f}"])


if __name__ == "__main__":
    main()
