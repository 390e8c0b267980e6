"""What `symmetries="auto"` finds: all that is provable, and nothing that is false."""

from functools import cache
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from tests.core.mitigation.exact import H2_GROUP, projector
from tests.helpers import agrees, exact, h2, h2_ansatz, measure, qnode

MAPPINGS = {
    "jordan_wigner": lambda op: qml.jordan_wigner(op),
    "parity": lambda op: qml.parity_transform(op, 6),
    "bravyi_kitaev": lambda op: qml.bravyi_kitaev(op, 6),
}
HF = np.array([1, 1, 0, 0])


def found(ansatz, observable, wires=None):
    device = qml.device("povm.qubit", wires=wires, symmetries="auto")
    return povm.plan(qnode(device, ansatz, observable))().symmetries


@cache
def h3_plus(mapping):
    places = np.array([[0, 0, 0], [0, 0.3, 1.6], [0, 1.5, 0.4]])
    molecule = qml.qchem.Molecule(["H"] * 3, places, charge=1)
    return qml.qchem.molecular_hamiltonian(molecule, mapping=mapping)[0]


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_the_number_of_each_spin_in_any_mapping(mapping):
    def mapped(word):
        return MAPPINGS[mapping](qml.fermi.from_string(word))

    def ansatz():
        qml.BasisState(qml.qchem.hf_state(2, 6, basis=mapping), range(6))
        for word in "2+ 3+ 1- 0-", "4+ 0-", "5+ 1-", "2+ 0-", "3+ 1-":
            term = qml.fermi.from_string(word)
            qml.evolve(MAPPINGS[mapping](1j * term - 1j * term.adjoint()).simplify(), 0.3)

    spins = [(qml.sum(*(mapped(f"{m}+ {m}-") for m in range(s, 6, 2))), 1) for s in (0, 1)]
    symmetries = found(ansatz, h3_plus(mapping))
    assert np.allclose(projector(symmetries, range(6)), projector(spins, range(6)))
    assert "N↑ = 1" in repr(symmetries)
    result = measure(ansatz, h3_plus(mapping), 1_500, symmetries="auto")
    assert agrees(result, exact(ansatz, h3_plus(mapping)))


def by_hand():
    def turn():
        qml.RX(np.pi / 2, 0)
        for wire in range(3):
            qml.H(wire + 1)
            qml.CNOT([wire, wire + 1])

    qml.RX(np.pi, 0)
    qml.X(1)
    turn()
    qml.RZ(0.3, 3)
    qml.adjoint(turn)()


YXXX = qml.Y(0) @ qml.X(1) @ qml.X(2) @ qml.X(3)
H2_CIRCUITS = {
    "excitation": h2_ansatz,
    "at zero": lambda: h2_ansatz(0.0),
    "decomposed": lambda: (
        qml.BasisState(HF, range(4)),
        qml.DoubleExcitation.compute_decomposition(0.3, range(4)),
    ),
    "UCCSD": lambda: qml.UCCSD(np.array([0.3]), range(4), [], [[[0, 1], [2, 3]]], HF),
    "template": lambda: qml.AllSinglesDoubles(np.array([0.3]), range(4), HF, doubles=[range(4)]),
    "Trotter": lambda: (qml.BasisEmbedding(HF, range(4)), qml.TrotterProduct(h2(), 0.4)),
    "evolution": lambda: (qml.X(0), qml.X(1), qml.ApproxTimeEvolution(h2(), 0.4, 1)),
    "exponential": lambda: (qml.X(0), qml.X(1), qml.exp(YXXX, 0.2j)),
    "vector": lambda: qml.StatePrep(0.8 * np.eye(16)[12] - 0.6 * np.eye(16)[3], range(4)),
    "by hand": by_hand,
}


@pytest.mark.parametrize("name", H2_CIRCUITS)
def test_however_the_circuit_is_written(name):
    symmetries = found(H2_CIRCUITS[name], h2())
    assert np.allclose(projector(symmetries, range(4)), projector(H2_GROUP, range(4)))


def test_what_the_circuit_breaks_is_left_out_even_at_zero_angles():
    def ansatz():
        h2_ansatz()
        qml.RY(0.0, 0)

    [(operator, eigenvalue), _] = symmetries = found(ansatz, h2())
    assert all(0 not in operator.wires for operator, _ in symmetries)
    assert exact(ansatz, operator) == pytest.approx(eigenvalue)


def test_symmetries_that_are_not_diagonal_on_labelled_wires():
    wires = ["a", "b", "c", "d"]
    bonds = list(pairwise(wires))
    ising = qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in bonds), *map(qml.X, wires))

    def ansatz():
        qml.X("a")
        for wire in wires:
            qml.H(wire)
        qml.qaoa.cost_layer(0.3, qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in bonds)))
        for wire in wires:
            qml.RX(0.4, wire)

    [(operator, eigenvalue)] = found(ansatz, ising, wires)
    assert (operator.pauli_rep, eigenvalue) == (qml.prod(*map(qml.X, wires)).pauli_rep, -1)


def test_finding_none_is_said():
    def ansatz():
        qml.StronglyEntanglingLayers(np.ones((2, 4, 3)), range(4))

    with pytest.warns(povm.POVMWarning, match="found none"):
        result = measure(ansatz, h2(), symmetries="auto")
    assert (result.symmetries, result.kept, result.unmitigated) == ((), None, result.value)
