"""The paper's problems: H2 at 0.75 Å, with states from qubit-ADAPT-VQE."""

from itertools import combinations, product

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

BOND = 0.75 / 0.529177210903  # Bohr
PANELS = [
    (basis, mapping) for basis in ("sto-3g", "6-31g") for mapping in ("parity", "bravyi_kitaev")
]


def hamiltonian(basis: str, mapping: str) -> tuple[qml.operation.Operator, np.ndarray]:
    """The qubit Hamiltonian and its Hartree-Fock bits: 4 qubits in STO-3G, and 6 in 6-31G.

    With all spin-up orbitals first, both mappings hold the parities of the spin-up and the total
    electron number on one qubit each. Fixing those two reduces 6-31G from 8 qubits to 6.
    """
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, BOND]]), basis_name=basis)
    count = 2 * molecule.n_orbitals
    mode = [orbital // 2 + orbital % 2 * count // 2 for orbital in range(count)]
    fermionic = qml.fermi.FermiSentence(
        {
            qml.fermi.FermiWord({(i, mode[m]): action for (i, m), action in word.items()}): value
            for word, value in qml.qchem.fermionic_hamiltonian(molecule)().items()
        }
    )
    transform = qml.parity_transform if mapping == "parity" else qml.bravyi_kitaev
    sentence = transform(fermionic, count, ps=True, tol=1e-10)
    raising = transform(qml.fermi.FermiC(0) * qml.fermi.FermiC(count // 2), count, ps=True)
    filled = np.abs(raising.to_mat(range(count))[:, 0]).argmax()
    bits = np.array(list(np.binary_repr(filled, count)), int)

    fixed = [count // 2 - 1, count - 1] if count == 8 else []
    kept = [wire for wire in range(count) if wire not in fixed]
    reduced = qml.pauli.PauliSentence()
    for word, value in sentence.items():
        if abs(value) > 1e-10:
            assert all(word[wire] in "IZ" for wire in fixed)
            sign = (-1) ** sum(bits[wire] for wire in fixed if word[wire] == "Z")
            reduced[qml.pauli.PauliWord({i: word[w] for i, w in enumerate(kept)})] += sign * float(
                value.real
            )
    return reduced.operation(), bits[kept]


def qubit_adapt_vqe(
    observable: qml.operation.Operator, bits: np.ndarray
) -> list[tuple[str, float]]:
    """Pauli rotations that bring the bits within 1 µHa of the ground state, by exact simulation.

    The pool is every real rotation made of X and Y.
    """
    wires = range(len(bits))
    matrix = qml.matrix(observable, wires).real
    pool = {}
    for size in wires:
        for chosen, letters in product(
            combinations(wires, size + 1), product("XY", repeat=size + 1)
        ):
            if letters.count("Y") % 2:
                word = qml.pauli.PauliWord(dict(zip(chosen, letters, strict=True)))
                pool["".join(word[wire] for wire in wires)] = word.to_mat(wires).imag

    def state(angles):
        vector = np.eye(len(matrix))[int("".join(map(str, bits)), 2)]
        for word, angle in zip(words, angles, strict=True):
            vector = np.cos(angle / 2) * vector + np.sin(angle / 2) * pool[word] @ vector
        return vector

    def energy(angles):
        return state(angles) @ matrix @ state(angles)

    words, angles, ground = [], np.zeros(0), np.linalg.eigvalsh(matrix)[0]
    while energy(angles) - ground > 1e-6:
        vector = state(angles)
        words.append(
            max(pool, key=lambda word: round(abs(vector @ matrix @ pool[word] @ vector), 10))
        )
        angles = minimize(energy, np.append(angles, 0), tol=1e-9).x
    return list(zip(words, angles, strict=True))


def prepare(bits: np.ndarray, rotations: list[tuple[str, float]]) -> None:
    qml.BasisState(bits, range(len(bits)))
    for word, angle in rotations:
        qml.PauliRot(angle, word, range(len(bits)))
