"""Excitation gates compile to the same unitary as PennyLane's, in fewer two-qubit gates."""

import numpy as np
import pennylane as qml
import pytest
from qiskit.quantum_info import Operator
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
