"""A simulator's noise is what it is at the time of the call, as on the plain device."""

import pennylane as qml
import pytest
from qiskit_aer import noise as errors

import pennylane_povm as povm
from tests.helpers import agrees


def estimate(device, gates=lambda: qml.X(0), shots=2_000):
    def circuit():
        gates()
        return qml.expval(qml.Z(0))

    return povm.estimate(qml.QNode(circuit, device, shots=shots))()


@pytest.mark.parametrize(("level", "steps"), [(0, 6), (2, 0)])
def test_identities_carry_idle_noise_unless_the_transpiler_removes_them(level, steps):
    def wait():
        qml.X(0), qml.Identity()
        for _ in range(3):
            qml.Identity(0), qml.Identity([1, 0])

    model = errors.NoiseModel()
    model.add_all_qubit_quantum_error(errors.amplitude_damping_error(0.1), "id")
    options = {"noise_model": model, "optimization_level": level, "seed": 1}
    device = qml.device("povm.qubit", wires=2, device="qiskit.aer", **options)
    assert agrees(estimate(device, wait), 1 - 2 * 0.9**steps)
