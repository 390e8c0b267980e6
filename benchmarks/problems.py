"""Hamiltonians and states to measure, with their exact values."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pennylane as qml
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh

import pennylane_povm as povm

BOHR = 0.529177210903  # Å


@dataclass
class Problem:
    """An observable on wires 0 to n - 1, in its lowest eigenvector unless a state is given.

    With `electrons`, that is the lowest with so many, half of them on the even wires.
    """

    name: str
    hamiltonian: qml.operation.Operator
    given_state: np.ndarray | None = None
    electrons: int | None = None

    @cached_property
    def wires(self) -> range:
        return range(max(self.hamiltonian.wires) + 1)

    @cached_property
    def terms(self) -> list[tuple[qml.pauli.PauliWord, float]]:
        """All but the constant."""
        return [(word, c.real) for word, c in self.hamiltonian.pauli_rep.items() if word]

    @cached_property
    def solution(self) -> tuple[np.ndarray, float]:
        """The state, and the exact expectation value in it."""
        state, basis = self.given_state, np.arange(2 ** len(self.wires))
        if self.electrons is not None:
            up = np.bitwise_count(basis & int("10" * (len(self.wires) // 2), 2))
            basis = basis[(np.bitwise_count(basis) == self.electrons) & (up == self.electrons // 2)]
        matrix = self._matrix(self.hamiltonian.pauli_rep.items(), basis)[basis]
        if state is None:
            start = np.random.default_rng(0).normal(size=len(basis))
            state = np.zeros(2 ** len(self.wires))
            state[basis] = eigsh(matrix.real, 1, which="SA", v0=start)[1][:, 0]
        return state.astype(complex), float(np.vdot(state[basis], matrix @ state[basis]).real)

    def mean(self, terms) -> float:
        """The exact expectation value of other (word, coefficient) pairs."""
        state = self.solution[0]
        basis = np.flatnonzero(np.abs(state) > 1e-9)
        return float(np.vdot(state, self._matrix(terms, basis) @ state[basis]).real)

    def _matrix(self, terms, basis: np.ndarray) -> csr_array:
        """The columns `basis` of a sum of terms."""
        by_flips = defaultdict(complex)
        for word, coefficient in terms:
            flips, signs = (
                sum(1 << self.wires[-1] - wire for wire, letter in word.items() if letter in own)
                for own in ("XY", "YZ")
            )
            phase = complex(coefficient) * 1j ** (flips & signs).bit_count()
            by_flips[flips] += phase * (1 - 2.0 * (np.bitwise_count(basis & signs) & 1))
        rows = np.concatenate([basis ^ flips for flips in by_flips])
        places = rows, np.tile(np.arange(len(basis)), len(by_flips))
        shape = 2 ** len(self.wires), len(basis)
        return csr_array((np.concatenate(list(by_flips.values())), places), shape=shape)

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
    def groups(self) -> list[list[int]]:
        """PennyLane's groups, as indices into `terms`."""
        return qml.pauli.compute_partition_indices([word.operation() for word, _ in self.terms])

    @cached_property
    def sorted_groups(self) -> list[list[int]]:
        """The qubit-wise commuting groups of sorted insertion, as indices into `terms`."""
        groups = []
        for index in np.argsort([-abs(c) for _, c in self.terms], kind="stable"):
            word = self.terms[index][0]
            fits = (g for g in groups if all(g[0].get(w, p) == p for w, p in word.items()))
            if (group := next(fits, None)) is None:
                groups.append(group := ({}, []))
            group[0].update(word)
            group[1].append(index)
        return [members for _, members in groups]

    @cached_property
    def grouped_cost(self) -> float:
        """Shots × variance of PennyLane's grouped expval, exactly, counting all groups' shots."""
        return len(self.groups) * self._variances(self.groups).sum()

    @cached_property
    def sorted_cost(self) -> float:
        """The same for sorted insertion, with the ideal shots for each group."""
        return np.sqrt(self._variances(self.sorted_groups)).sum() ** 2

    def _variances(self, groups: list[list[int]]) -> np.ndarray:
        state = self.solution[0]
        basis, variances = np.flatnonzero(np.abs(state) > 1e-9), []
        for group in groups:
            image = self._matrix((self.terms[i] for i in group), basis) @ state[basis]
            variances.append(np.vdot(image, image).real - np.vdot(state, image).real ** 2)
        return np.maximum(variances, 0)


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
    "H4": lambda: (chain("H H H H", 1.0),),
    "H6 stretched": lambda: (chain("H H H H H H", 1.8), None, 6),
    "H8": lambda: (chain("H H H H H H H H", 1.0), None, 8),
    "N2": lambda: (chain("N N", 1.1), None, 14),
    "Hubbard 2x3": lambda: (qml.spin.fermi_hubbard("rectangle", [2, 3], 1.0, 4.0), None, 6),
    "Heisenberg 3x4": lambda: (qml.spin.heisenberg("rectangle", [3, 4]),),
    "Heisenberg chain": lambda: (qml.sum(*_bonds(qml.X, qml.Y, qml.Z)),),
    "Ising chain": lambda: (qml.sum(*_bonds(qml.Z), *map(qml.X, range(10))),),
}


def load_problem(name: str, folder: Path | None = None) -> Problem:
    """A built-in problem, H2 at some Å, as in "H2 at 1.3", or a file of `folder` by its stem."""
    if name.startswith("H2 at "):
        return Problem(name, chain("H H", float(name.removeprefix("H2 at "))), electrons=2)
    if folder and name not in BUILT_IN:
        return read_problem(folder / f"{name}.txt")
    return Problem(name, *BUILT_IN[name]())
