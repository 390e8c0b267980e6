"""Excitation gates compile to the same unitary as PennyLane's, in fewer two-qubit gates."""

import numpy as np
import pennylane as qml
import pytest
from qiskit.quantum_info import DensityMatrix, Operator
from qiskit_aer.noise import amplitude_damping_error
from qiskit_ibm_runtime.fake_provider import FakeFez

from pennylane_povm.backends.pennylane.qiskit_devices import _to_qiskit

GATES = [
    qml.DoubleExcitation(0.7, [4, 0, 2, 5]),
    qml.adjoint(qml.DoubleExcitation(0.7, range(4))),
    qml.FermionicDoubleExcitation(0.7, [0, 1], [2, 3]),
    qml.FermionicDoubleExcitation(-1.9, [0, 1, 2], [4, 5]),
    qml.FermionicDoubleExcitation(0.7, [0, 1, 2], [3, 4, 5, 6]),
    qml.FermionicSingleExcitation(0.7, [1, 0]),
    qml.FermionicSingleExcitation(0.7, [0, 1, 2]),
    qml.FermionicSingleExcitation(2.3, [1, 2, 3, 4, 5]),
]


@pytest.mark.parametrize("gate", GATES, ids=str)
def test_the_unitary_is_pennylanes(gate):
    ours = Operator(_to_qiskit([gate], range(7))).reverse_qargs().data
    np.testing.assert_allclose(ours, qml.matrix(gate, wire_order=range(7)), atol=1e-12)


def test_a_double_excitation_needs_no_swap_on_ibms_lattice():
    device = qml.device("povm.qubit", wires=4, device="qiskit.remote", backend=FakeFez())
    placed = device.sampler.place([qml.DoubleExcitation(0.7, range(4))], range(4), {})
    assert placed.circuit.num_nonlocal_gates() == 13


def test_decay_within_a_double_excitation_seldom_excites_the_pair():
    """That error keeps every symmetry, so no projection could remove it."""
    start = qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    circuit = _to_qiskit([start, qml.DoubleExcitation(0.1, range(4))], range(4))
    state, decay = DensityMatrix.from_label("0000"), amplitude_damping_error(0.01)
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        state = state.evolve(item.operation, qubits)
        for qubit in qubits if len(qubits) == 2 else ():
            state = state.evolve(decay.to_quantumchannel(), [qubit])
    assert state.probabilities_dict()["1100"] < 0.005  # of which the angle itself gives 0.0025
