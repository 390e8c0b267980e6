"""The time of three large jobs on LiH. They use public names alone, and so run on any release.

python -m benchmarks.large_jobs [JOB ...]

Each job runs first on H4, to compile its kernels. Set NUMBA_NUM_THREADS for the threads.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from benchmarks.problems import Problem, load_problem
from benchmarks.report import print_header, print_row, rounded

ELECTRONS = 4  # of both molecules
Job = Callable[[], str]  # does the work that is timed, and describes its outcome


def excitations(problem: Problem) -> list[Callable]:
    singles, doubles = qml.qchem.excitations(ELECTRONS, len(problem.wires))
    gates = {2: qml.SingleExcitation, 4: qml.DoubleExcitation}
    return [lambda angle, own=own: gates[len(own)](angle, own) for own in doubles + singles]


def commutators(problem: Problem) -> Job:
    """Every slope i[H, G] in the ground state, from one circuit of 50,000 shots."""
    terms, slopes = problem.hamiltonian.pauli_rep, []
    for gate in excitations(problem):
        slope = 1j * terms.commutator(gate(0.0).generator().pauli_rep)
        slope.simplify()
        slopes.append(slope.operation())
    state = problem.solution[0]

    def circuit():
        qml.StatePrep(state, problem.wires)
        return [qml.expval(slope) for slope in slopes]

    def job() -> str:
        results = povm.estimate(
            qml.QNode(circuit, qml.device("povm.qubit", seed=0), shots=50_000)
        )()
        return f"cost {50_000 * sum(result.stderr**2 for result in results):.0f}"

    return job


def gradient(problem: Problem, template: bool = False) -> Job:
    """`qml.grad` in every excitation, with 1,000 shots for each circuit."""
    gates, wires = excitations(problem), problem.wires
    reference = qml.qchem.hf_state(ELECTRONS, len(wires))
    angles = qml.numpy.array(np.random.default_rng(0).normal(0, 0.03, len(gates)))

    def circuit(angles):
        if template:
            qml.AllSinglesDoubles(
                angles, wires, reference, *qml.qchem.excitations(ELECTRONS, len(wires))
            )
        else:
            qml.BasisState(reference, wires)
            for gate, angle in zip(gates, angles, strict=True):
                gate(angle)
        return qml.expval(problem.hamiltonian)

    exact = qml.grad(qml.QNode(circuit, qml.device("lightning.qubit"), diff_method="adjoint"))(
        angles
    )

    def job() -> str:
        found = qml.grad(qml.QNode(circuit, qml.device("povm.qubit", seed=0), shots=1_000))(angles)
        return f"error {np.sqrt(np.mean((found - exact) ** 2)):.4f} for each slope"

    return job


def plan(problem: Problem) -> Job:
    """`povm.plan` of 100,000 shots, projected onto the number of electrons."""
    number = qml.qchem.particle_number(len(problem.wires))
    _ = problem.solution

    def job() -> str:
        device = qml.device("povm.qubit", symmetries=[(number, ELECTRONS)], seed=0)
        return f"{povm.plan(problem.qnode(device, 100_000))().circuits:,} circuits"

    return job


JOBS = {
    "commutators": commutators,
    "gradient": gradient,
    "template": lambda problem: gradient(problem, template=True),
    "plan": plan,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    warnings.simplefilter("ignore", povm.POVMWarning)
    small, large = load_problem("H4"), load_problem("LiH")
    print_header("Job", "CPU seconds", "Wall seconds", "Outcome")
    for name in parser.parse_args().jobs or JOBS:
        JOBS[name](small)()
        job = JOBS[name](large)
        began = time.process_time(), time.perf_counter()
        outcome = job()
        cpu, wall = time.process_time() - began[0], time.perf_counter() - began[1]
        print_row([name, rounded(cpu), rounded(wall), outcome])


if __name__ == "__main__":
    main()
