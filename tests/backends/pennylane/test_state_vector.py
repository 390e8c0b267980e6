"""Circuits that share their first gates, or come back in a later round."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_povm import Projective
from pennylane_povm.backends.pennylane import similar_circuits, state_vector
from pennylane_povm.core.engine.journal import Journal
from pennylane_povm.core.povms.povm import POVM
from pennylane_povm.core.povms.request import Request


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("wires", [(0, 1, 2, 3), ("b", 2, "a", 0)])
@pytest.mark.parametrize("amplitudes", [16, 2**22])
@pytest.mark.parametrize("small", [0, 2, 4])
def test_each_circuit_of_a_batch_has_its_own_state(name, wires, amplitudes, small, monkeypatch):
    monkeypatch.setattr(similar_circuits, "_FEW_GATE_WIRES", small)
    monkeypatch.setattr(state_vector, "_KEPT_AMPLITUDES", amplitudes)
    sampled = []
    monkeypatch.setattr(state_vector, "sample_state", lambda state, *_: sampled.append(state))
    rng = np.random.default_rng(0)
    pairs = [[wires[i] for i in rng.permutation(3)[:2]] for _ in range(30)]
    gates = [qml.H(wires[2]), *(qml.IsingXY(rng.normal(), pair) for pair in pairs)]
    gates[5], gates[15] = qml.CRY(1, [wires[2], wires[0]]), qml.DoubleExcitation(2, wires[::-1])
    circuits = [
        [*gates[:i], qml.RY(1, wires[i % 4]), *gates[i + 1 :]] for i in (0, 0, 9, 20, 31, 31, 2)
    ]
    sampler = state_vector.StateVectorSampler(qml.device(name, wires=wires))
    stages, settings = POVM.starting([Projective()] * 4).stages, np.zeros((1, 4), np.uint8)
    placed = [sampler.place(circuit, wires, {}) for circuit in circuits]
    for _ in range(2):
        sampler.run([Request(p, stages, settings, np.ones(1, int)) for p in placed], rng, Journal())
    expected = [qml.matrix(qml.tape.QuantumScript(own), wires)[:, 0] for own in circuits]
    np.testing.assert_allclose(sampled, expected * 2, atol=1e-12)
