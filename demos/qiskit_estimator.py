"""An energy curve in Qiskit, under readout errors, beside Qiskit's own estimator.

python demos/qiskit_estimator.py
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

import pennylane_povm as povm

# Two spins in a field, on a simulator that misreads 2% of zeros and 5% of ones.
hamiltonian = SparsePauliOp(["ZI", "IZ", "XX"], [0.5, 0.5, 0.3])
circuit = QuantumCircuit(2)
circuit.ry(Parameter("angle"), 0)
circuit.cx(0, 1)
noise = NoiseModel()
noise.add_all_qubit_readout_error([[0.98, 0.02], [0.05, 0.95]])
backend = AerSimulator(noise_model=noise, seed_simulator=1)

pubs = [(circuit, hamiltonian, np.array([[3.0], [3.4], [3.8]]))]
[exact] = StatevectorEstimator().run(pubs).result()
[plain] = BackendEstimatorV2(backend=backend).run(pubs, precision=0.005).result()
[ours] = povm.Estimator(backend, seed=1).run(pubs, precision=0.005).result()

for value, error, truth, other in zip(
    ours.data.evs, ours.data.stds, exact.data.evs, plain.data.evs, strict=True
):
    print(f"{value:.4f} ± {error:.4f}, exact {truth:.4f}  BackendEstimatorV2 {other:.4f}")
print("{shots:,} shots, and {calibration_shots:,} for calibration".format(**ours.metadata))

# The same data answers for any other observable.
print("ZZ:", ours.metadata["records"][0].estimate(SparsePauliOp("ZZ")))
