"""What is left of an over-rotation of the measurement's own sx gates, with the default calibration.

python -m benchmarks.sx_error [SEEDS]
"""

import sys
import warnings

import numpy as np
import pennylane as qml
from qiskit.circuit.library import RXGate
from qiskit_aer import noise

import pennylane_povm as povm

from .report import mean_and_error, print_header, print_row

SHOTS = 20_000


def circuit():
    qml.RX(np.pi / 2, 0)  # an exact u gate, after which the error shifts ⟨X⟩ the most
    return qml.expval(qml.X(0))


def run(angle, seed):
    warnings.filterwarnings("ignore", "Providing `coupling_map`")
    model = noise.NoiseModel(basis_gates=["u", "cx", "sx", "rz"])
    model.add_all_qubit_quantum_error(noise.coherent_unitary_error(RXGate(angle).to_matrix()), "sx")
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.03, 0.97]])
    options = {"noise_model": model, "basis_gates": ["u", "cx"], "seed": seed}
    device = qml.device("povm.qubit", wires=1, device="qiskit.aer", **options)
    result = povm.estimate(qml.QNode(circuit, device, shots=SHOTS))()
    return (
        result.value,
        result.stderr,
        result.record.with_calibration(None).estimate(qml.X(0)).value,
    )


def main(seeds=100):
    print_header("Over-rotation", "Uncalibrated bias", "Bias", "`stderr`", "Within 2 `stderr`")
    for angle in 0, 0.01, 0.02, 0.06:
        values, errors, raw = np.transpose([run(angle, seed) for seed in range(seeds)])
        covered = f"{np.mean(abs(values) < 2 * errors):.0%}"
        print_row(
            [angle, mean_and_error(raw), mean_and_error(values), f"{errors.mean():.4f}", covered]
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
