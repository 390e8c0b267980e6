"""Molecular energies with error bars: an H2 VQE, and one estimate for LiH.

python demos/molecules.py
"""

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy.sparse.linalg import eigsh

import pennylane_povm as povm


def hamiltonian(symbols, bond):
    molecule = qml.qchem.Molecule(symbols, np.array([[0, 0, 0], [0, 0, bond]]), unit="angstrom")
    return qml.qchem.molecular_hamiltonian(molecule)[0]


def ground_state(observable, wires):
    values, vectors = eigsh(observable.sparse_matrix(range(wires)).real, 1, which="SA")
    return values[0], vectors[:, 0]


# A VQE as PennyLane users write it. Only the device's name is new.
h2 = hamiltonian(["H", "H"], 0.74)


@qml.set_shots(20_000)
@qml.qnode(qml.device("povm.qubit", wires=4, seed=1))
def energy(angle):
    qml.BasisState(np.array([1, 1, 0, 0]), wires=range(4))
    qml.DoubleExcitation(angle, wires=range(4))
    return qml.expval(h2)


print("H2 VQE (the very first run also compiles the kernels)")
optimiser, angle = qml.GradientDescentOptimizer(0.4), pnp.array(0.0)
for step in range(10):
    angle, value = optimiser.step_and_cost(energy, angle)
    print(f"  step {step}: {value:.4f} Ha")

# `povm.estimate` calls the same QNode, and returns the error bar and the data as well.
print(f"H2   {povm.estimate(energy)(angle)}, exact {ground_state(h2, 4)[0]:.5f}")

# With `precision=`, the shots are only a cap.
lih = hamiltonian(["Li", "H"], 1.6)
exact, state = ground_state(lih, 12)


@qml.set_shots(1_000_000)
@qml.qnode(qml.device("povm.qubit", wires=12, seed=1))
def lih_energy():
    qml.StatePrep(state, wires=range(12))
    return povm.expval(lih)


print(f"LiH  {povm.estimate(lih_energy, precision=1.6e-3)()}, exact {exact:.5f}")
