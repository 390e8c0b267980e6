"""Hamiltonians and states to measure, with their exact values."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pennylane as qml
from scipy.sparse.linalg import eigsh

import pennylane_povm as povm

BOHR = 0.529177210903  # Å


@dataclass
class Problem:
    """An observable on wires 0 to n - 1, in its lowest eigenvector unless a state is given."""

    name: str
    hamiltonian: qml.operation.Operator
    given_state: np.ndarray | None = None

    @cached_property
    def wires(self) -> range:
        return range(max(self.hamiltonian.wires) + 1)

    @cached_property
    def solution(self) -> tuple[np.ndarray, float]:
        """The state, and the exact expectation value in it."""
        matrix = self.hamiltonian.pauli_rep.to_mat(self.wires, format="csr")
        state = self.given_state
        if state is None:
            start = np.random.default_rng(0).normal(size=matrix.shape[0])
            state = eigsh(matrix.real, 1, which="SA", v0=start)[1][:, 0]
        return state.astype(complex), float(np.vdot(state, matrix @ state).real)

    def qnode(self, device: qml.devices.Device, shots: int, measure=qml.expval) -> qml.QNode:
        """A QNode that prepares the state and applies `measure` to the Hamiltonian."""

        def circuit():
            qml.StatePrep(self.solution[0], self.wires)
            return measure(self.hamiltonian)

        return qml.QNode(circuit, device, shots=shots)

    def estimate(self, shots: int, precision: float | None = None, **options) -> povm.Result:
        """One cold run on "povm.qubit"."""
        device = qml.device("povm.qubit", wires=self.wires, **options)
        return povm.estimate(self.qnode(device, shots), precision=precision)()

    @cached_property
    def grouped_cost(self) -> float:
        """Shots × variance of PennyLane's grouped expval, exactly, counting all groups' shots."""
        terms = [(word, c.real) for word, c in self.hamiltonian.pauli_rep.items() if word]
        groups = qml.pauli.compute_partition_indices([word.operation() for word, _ in terms])
        state, total = self.solution[0], 0.0
        for group in groups:
            image = qml.pauli.PauliSentence(terms[i] for i in group).dot(state, self.wires).ravel()
            total += np.vdot(image, image).real - np.vdot(state, image).real ** 2
        return len(groups) * total


def chain(
    symbols: str, spacing: float, basis: str = "sto-3g", charge: int = 0
) -> qml.operation.Operator:
    """The Hamiltonian of atoms on a line, `spacing` Å apart, from `qml.qchem`."""
    atoms = symbols.split()
    coordinates = np.outer(np.arange(len(atoms)), [0, 0, spacing / BOHR])
    molecule = qml.qchem.Molecule(atoms, coordinates, charge=charge, basis_name=basis)
    return qml.qchem.molecular_hamiltonian(molecule)[0]


def read_problem(path: Path) -> Problem:
    """A file with one term a line: a Pauli label that starts at wire 0, and a coefficient."""
    terms = qml.pauli.PauliSentence()
    for line in filter(str.strip, path.read_text(encoding="utf-8-sig").splitlines()):
        label, coefficient = line.split()
        terms[qml.pauli.PauliWord(dict(enumerate(label)))] += float(coefficient)
    return Problem(path.stem, terms.operation())


def random_ansatz_state(wires: int) -> np.ndarray:
    @qml.qnode(qml.device("default.qubit", wires=wires))
    def circuit():
        weights = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, wires, 3))
        qml.StronglyEntanglingLayers(weights, range(wires))
        return qml.state()

    return circuit()


def _bonds(*paulis) -> list:
    return [pauli(wire) @ pauli(wire + 1) for wire in range(9) for pauli in paulis]


BUILT_IN = {
    "H2": lambda: (chain("H H", 0.74),),
    "H2 6-31G": lambda: (chain("H H", 0.74, basis="6-31g"),),
    "LiH": lambda: (chain("Li H", 1.6),),
    "H2 stretched": lambda: (chain("H H", 2.0),),
    "H4 stretched": lambda: (chain("H H H H", 2.0),),
    "LiH stretched": lambda: (chain("Li H", 3.2),),
    "H2 random state": lambda: (chain("H H", 0.74), random_ansatz_state(4)),
    "LiH random state": lambda: (chain("Li H", 1.6), random_ansatz_state(12)),
    "Heisenberg chain": lambda: (qml.sum(*_bonds(qml.X, qml.Y, qml.Z)),),
    "Ising chain": lambda: (qml.sum(*_bonds(qml.Z), *map(qml.X, range(10))),),
}


def load_problem(name: str, folder: Path | None = None) -> Problem:
    """A file of `folder` by its stem, or else a built-in problem."""
    return read_problem(folder / f"{name}.txt") if folder else Problem(name, *BUILT_IN[name]())
