"""H2's dissociation curve under all the noise of an IBM backend, with each remedy in turn.

python demos/noisy_backend.py

FakeFez simulates a real chip offline. The figure is saved as dissociation.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeFez

import pennylane_povm as povm

DISTANCES = [0.5, 0.74, 1.0, 1.4, 1.9, 2.5]  # Å

# Keywords that the POVM does not know go to the inner device.
device = qml.device(
    "povm.qubit",
    wires=4,
    device="qiskit.remote",
    backend=FakeFez(),
    symmetries="auto",
    reference=True,
    seed=1,
)


@qml.set_shots(15_000)
@qml.qnode(device)
def energy(angle, hamiltonian):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.DoubleExcitation(angle, range(4))
    return qml.expval(hamiltonian)


def ground_state(distance):
    """The Hamiltonian, its lowest energy, and the angle that prepares that state."""
    places = np.array([[0, 0, 0], [0, 0, distance]])
    molecule = qml.qchem.Molecule(["H", "H"], places, unit="angstrom")
    hamiltonian, _ = qml.qchem.molecular_hamiltonian(molecule)
    pair = np.ix_([0b1100, 0b0011], [0b1100, 0b0011])
    energies, states = np.linalg.eigh(qml.matrix(hamiltonian, range(4))[pair].real)
    return hamiltonian, energies[0], -2 * np.arctan(states[1, 0] / states[0, 0])


curves = {"raw": [], "calibrated": [], "projected": [], "referenced": []}
exact = []
print("     Å", *(f"{name:>10}" for name in [*curves, "exact"]))
for distance in DISTANCES:
    hamiltonian, lowest, angle = ground_state(distance)
    result = povm.estimate(energy)(angle, hamiltonian)

    # The record keeps the raw bits, so the same shots can be read with fewer remedies.
    curves["raw"].append(result.record.with_calibration(None).estimate(hamiltonian))
    curves["calibrated"].append(result.record.estimate(hamiltonian))
    curves["projected"].append(result.record.estimate(hamiltonian, symmetries="auto"))
    curves["referenced"].append(result)
    exact.append(lowest)
    values = [*(results[-1].value for results in curves.values()), lowest]
    print(f"{distance:6.2f}", *(f"{value:10.4f}" for value in values))
print(f"\nAt {distance} Å: {result}")

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(6, 6), layout="constrained")
for name, results in curves.items():
    values, errors = np.transpose([(each.value, 1.96 * each.stderr) for each in results])
    above.errorbar(DISTANCES, values, errors, marker="o", label=name)
    below.errorbar(DISTANCES, 1e3 * (values - exact), 1e3 * errors, marker="o")
above.plot(DISTANCES, exact, "k--", label="exact")
above.set(title="H₂ on FakeFez, with 95% intervals", ylabel="Energy, Ha")
above.legend()
below.axhline(0, color="k", linestyle="--")
below.set(xlabel="Bond length, Å", ylabel="Error, mHa")
figure.savefig("dissociation.png", dpi=120)
