"""ADAPT-VQE whose pool gradients cost no shots (Nykänen et al., arXiv:2212.09719).

python demos/adapt_vqe.py

Appending exp(-iθG) changes the energy at the rate i⟨[G, H]⟩. Those are just more observables, and
the record of the energy's measurement already answers for all of them.
"""

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

import pennylane_povm as povm

triangle = np.array([[0, 0, 0], [0.9, 0, 0], [0.45, 0.78, 0]])
molecule = qml.qchem.Molecule(["H", "H", "H"], triangle, charge=1, unit="angstrom")
hamiltonian, wires = qml.qchem.molecular_hamiltonian(molecule)

singles, doubles = qml.qchem.excitations(2, wires)
pool = [(qml.SingleExcitation, w) for w in singles] + [(qml.DoubleExcitation, w) for w in doubles]
# PennyLane's generators are those of exp(+iθG).
slopes = [1j * hamiltonian.pauli_rep.commutator(gate(0.0, w).generator()) for gate, w in pool]
chosen = []


# Adaptation can give the slopes some weight too, so that the record serves them well.
adapt = povm.Adapt(targets=[0.2 * slope for slope in slopes])


@qml.set_shots(20_000)
@qml.qnode(qml.device("povm.qubit", wires=wires, adapt=adapt, seed=1))
def energy(angles):
    qml.BasisState(qml.qchem.hf_state(2, wires), wires=range(wires))
    for (gate, gate_wires), angle in zip(chosen, angles, strict=True):
        gate(angle, gate_wires)
    return povm.expval(hamiltonian)


angles, optimiser = pnp.zeros(0), qml.GradientDescentOptimizer(0.8)
for _ in range(4):
    result = povm.estimate(energy)(angles)
    print(f"{len(chosen)} gates: {result}")

    # The error bars tell which gradients are real, and so when to stop.
    gradients = result.record.estimate(slopes)
    real = [k for k, gradient in enumerate(gradients) if abs(gradient.value) > 4 * gradient.stderr]
    if not real:
        break
    best = max(real, key=lambda k: abs(gradients[k].value))
    print(
        f"  adding {pool[best][0].__name__}{pool[best][1]}, gradient {gradients[best].value:+.3f}"
    )
    chosen.append(pool[best])
    angles = pnp.append(angles, 0.0)
    for _ in range(4):
        angles = optimiser.step(energy, angles)

two_electrons = np.bitwise_count(np.arange(2**wires)) == 2
sector = qml.matrix(hamiltonian, range(wires))[np.ix_(two_electrons, two_electrons)]
print(f"exact:   {np.linalg.eigvalsh(sector)[0]:.4f}")
