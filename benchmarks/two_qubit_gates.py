"""The two-qubit gates of PennyLane's common templates on FakeTorino, beside the plain device's.

python -m benchmarks.two_qubit_gates
"""

import numpy as np
import pennylane as qml
from pennylane_qiskit.converter import circuit_to_qiskit
from qiskit_ibm_runtime.fake_provider import FakeTorino

from benchmarks.report import print_header, print_row

WIRES = range(4)
HARTREE_FOCK = np.array([1, 1, 0, 0])
CHAIN = qml.sum(*(p(w) @ p(w + 1) for w in range(3) for p in (qml.X, qml.Y, qml.Z)))
H2 = np.eye(16)[0b1100] * np.cos(0.11) - np.eye(16)[0b0011] * np.sin(0.11)
DENSE = np.random.default_rng(0).normal(size=16)
SINGLES, DOUBLES = qml.qchem.excitations_to_wires(*qml.qchem.excitations(2, 4))


def angles(x, *shape):
    return x * np.linspace(1, 2, np.prod(shape)).reshape(shape)


CIRCUITS = {
    "`TrotterProduct`": lambda x: qml.TrotterProduct(CHAIN, x, n=2),
    "`ApproxTimeEvolution`": lambda x: qml.ApproxTimeEvolution(CHAIN, x, 2),
    "`StatePrep` of H2, then `RY`": lambda x: (qml.StatePrep(H2, WIRES), qml.RY(x, 0)),
    "dense `StatePrep`, then `RY`": lambda x: (
        qml.StatePrep(DENSE, WIRES, normalize=True),
        qml.RY(x, 0),
    ),
    "`RY`, then `QFT`": lambda x: (qml.RY(x, 0), qml.QFT(WIRES)),
    "`DoubleExcitation`": lambda x: (
        qml.BasisState(HARTREE_FOCK, WIRES),
        qml.DoubleExcitation(x, WIRES),
    ),
    "`UCCSD`": lambda x: qml.UCCSD(angles(x, 3), WIRES, SINGLES, DOUBLES, HARTREE_FOCK),
    "`AllSinglesDoubles`": lambda x: qml.AllSinglesDoubles(
        angles(x, 3), WIRES, HARTREE_FOCK, *qml.qchem.excitations(2, 4)
    ),
    "`StronglyEntanglingLayers`": lambda x: qml.StronglyEntanglingLayers(angles(x, 2, 4, 3), WIRES),
    "`QAOAEmbedding`": lambda x: qml.QAOAEmbedding(np.ones(4), angles(x, 2, 8), WIRES),
}


def tape_of(circuit, x):
    def measured():
        circuit(x)
        return qml.expval(qml.prod(*map(qml.Z, WIRES)))

    return qml.tape.make_qscript(measured, shots=1_000)()


def plain(backend, circuit):
    """The plain device's mean over transpiler seeds, as it draws one for each circuit."""
    counts = []
    for seed in range(5):
        device = qml.device("qiskit.remote", wires=4, backend=backend, seed_transpiler=seed)
        [tape], _ = device.preprocess()[0]([tape_of(circuit, 0.3)])
        [compiled] = device.compile_circuits([circuit_to_qiskit(tape, 4, False, False)])
        counts.append(compiled.num_nonlocal_gates())
    return f"{np.mean(counts):.0f}"


def ours(backend, circuit, points, **options):
    device = qml.device("povm.qubit", wires=4, device="qiskit.remote", backend=backend, **options)
    config = device.setup_execution_config()
    tapes, _ = device.preprocess_transforms(config)([tape_of(circuit, x) for x in points])
    [task, *_] = device.engine.prepare(device.batch(tapes, config).problems)
    return task.placed.circuit.num_nonlocal_gates()


def main():
    backend = FakeTorino()
    print_header("Circuit", "Plain device", "Fixed angles", "Varied angles", "With a reference")
    for name, circuit in CIRCUITS.items():
        fixed, varied = (ours(backend, circuit, points) for points in ([0.3], [0.3, 0.4]))
        try:
            referred = ours(backend, circuit, [0.3], reference=True)
        except ValueError:  # its state at zero angles is no stabiliser state
            referred = "no reference"
        print_row([name, plain(backend, circuit), fixed, varied, referred])


if __name__ == "__main__":
    main()
