"""A noisy IBM backend, with and without calibration.

python demos/noisy_backend.py

FakeHanoiV2 simulates a real chip offline. Its qubit 21 misreads about one bit in twelve.
"""

import numpy as np
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeHanoiV2

import pennylane_povm as povm

molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 0.74]]), unit="angstrom")
hamiltonian, _ = qml.qchem.molecular_hamiltonian(molecule)

# Keywords that the POVM does not know go to the inner device.
device = qml.device(
    "povm.qubit",
    wires=4,
    device="qiskit.remote",
    backend=FakeHanoiV2(),
    initial_layout=[18, 21, 23, 24],
    seed=1,
)


@qml.set_shots(40_000)
@qml.qnode(device)
def energy(angle):
    # cos|1100⟩ + sin|0011⟩, with the three CNOTs that a line of qubits needs.
    qml.RY(angle, 0)
    for wire in range(3):
        qml.CNOT([wire, wire + 1])
    qml.X(0)
    qml.X(1)
    return qml.expval(hamiltonian)


# See the cost first. Nothing is sent.
print(povm.plan(energy)(-0.225))

result = povm.estimate(energy)(-0.225)
print(device.calibration)

# The record keeps the raw bits, so the same shots can be read without the calibration.
print("uncalibrated:", result.record.with_calibration(None).estimate(hamiltonian))
print("calibrated:  ", result)

# What is left is the noise of the ansatz itself, which no calibration of the detector removes.
print(f"noiseless:    {qml.QNode(energy.func, qml.device('default.qubit'))(-0.225):.4f}")
