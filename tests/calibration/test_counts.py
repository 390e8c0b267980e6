"""Counts from elsewhere."""

import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler

from pennylane_povm.counts import parse_counts


def test_both_libraries_counts_put_wire_0_first():
    @qml.qnode(qml.device("default.qubit", wires=3), shots=7)
    def flipped():
        qml.X(0)
        return qml.counts(all_outcomes=True)

    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.measure_all()
    sampled = StatevectorSampler().run([circuit], shots=7).result()[0].data.meas
    forms = [(flipped(), "pennylane"), ({(1, 0, 0): np.array(7.0)}, "pennylane")]
    forms += [(form, "qiskit") for form in (sampled, sampled.get_counts(), {"0 01": 7})]
    for counts, order in forms:
        bits, numbers = parse_counts(counts, order)
        assert (bits.tolist(), numbers.tolist()) == ([[1, 0, 0]], [7])


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"00": 3, "01": -1}, "not negative, got -1 for '01'"),
        ({"00": 0.5}, "whole numbers"),
        ({"00": float("nan")}, "whole numbers"),
        ({"00": "3"}, "whole numbers"),
        ({"00": True}, "whole numbers"),
        ({"00": 3, "011": 1}, "'011' of length 3"),
        ({"0x3": 3}, "letters must be 0, 1"),
        ({-1.0: 3}, "eigenvalues"),
        ({"00": 0}, "all zero"),
        ({}, "empty"),
        ([3, 4], "must map"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        parse_counts(counts)
