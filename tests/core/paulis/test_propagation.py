"""Carrying Pauli sums through gates, against dense matrices."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_povm.core.paulis.circuit import Opaque
from pennylane_povm.core.paulis.propagation import carried, inverse
from pennylane_povm.plugin.circuit import PennyLaneCircuit
from tests.helpers import dense, random_sums

WIRES = range(5)


def operations(rng):
    a, b, c, d = rng.normal(size=4)
    chain = qml.prod(*map(qml.Y, WIRES)) + 0.5 * qml.X(0) @ qml.Z(3)
    return [
        qml.DoubleExcitation(a, [3, 0, 4, 1]),
        qml.CNOT([2, 0]),
        qml.evolve(chain, b),
        qml.Rot(a, c, d, 2),
        qml.PauliRot(d, "XZYXZ", WIRES),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_both_directions(seed):
    rng = np.random.default_rng(seed)
    sums, written = random_sums(rng, len(WIRES), 12, 2), operations(rng)
    gates = list(PennyLaneCircuit(written, WIRES).gates())
    unitary = qml.matrix(qml.tape.QuantumScript(written), WIRES)
    for own, matrix in (gates, unitary), (map(inverse, gates[::-1]), unitary.conj().T):
        found = carried(sums, own, 10**6)
        for owner in range(2):
            expected = matrix @ dense(sums, owner) @ matrix.conj().T
            np.testing.assert_allclose(dense(found, owner), expected, atol=1e-9)


def test_the_missing_norm_is_the_error_of_one_truncation():
    rng = np.random.default_rng(0)
    sums = random_sums(rng, len(WIRES), 12)
    gates = list(PennyLaneCircuit(operations(rng)[:1], WIRES).gates())
    whole, cut = carried(sums, gates, 10**6), carried(sums, gates, 15)
    missing = np.sum(sums.coefficients**2) - np.sum(cut.coefficients**2)
    assert len(cut.coefficients) == 15 < len(whole.coefficients)
    assert np.sum(np.abs(dense(whole) - dense(cut)) ** 2) / 32 == pytest.approx(missing)


def test_an_unknown_gate_takes_only_the_terms_that_it_touches():
    sums = random_sums(np.random.default_rng(0), len(WIRES), 40)
    assert carried(sums, [Opaque([1])], 100) == sums.select(sums.letters[:, 1] == 0)
