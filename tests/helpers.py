"""Problems with known answers, shared by the tests."""

from functools import cache, reduce
from pathlib import Path

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from pennylane_povm.core.paulis.matrices import PAULIS
from pennylane_povm.core.paulis.sums import PauliSums

FIXTURES = Path(__file__).parent / "fixtures"
H2_ANGLE = 0.2097
H3 = 0.7 * qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0) @ qml.Y(2) - 0.9 * qml.Z(2) + 0.4 * qml.X(1) + 0.3
# Readout errors happen to cancel in H3, and do not in this.
FRAGILE = H3 + 2 * qml.Z(2)


@cache
def h2():
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, -0.6614], [0, 0, 0.6614]]))
    return qml.qchem.molecular_hamiltonian(molecule)[0]


def h2_ansatz(angle=H2_ANGLE):
    qml.BasisState(np.array([1, 1, 0, 0]), wires=range(4))
    qml.DoubleExcitation(angle, wires=range(4))


def ansatz3(angle=0.7):
    """A complex, entangled state with no symmetry between its wires."""
    qml.RY(angle, 0)
    qml.RX(1.1, 1)
    qml.CNOT([0, 2])
    qml.RX(0.4, 2)
    qml.CNOT([2, 1])
    qml.RY(-0.5, 1)


def qnode(device, ansatz=ansatz3, observable=H3, shots=4_000):
    def circuit(*args):
        ansatz(*args)
        return qml.expval(observable)

    return qml.QNode(circuit, device, shots=shots)


def exact(ansatz=ansatz3, observable=H3, *args):
    return float(qnode(qml.device("default.qubit"), ansatz, observable, None)(*args))


def measure(ansatz=ansatz3, observable=H3, shots=4_000, precision=None, **options):
    device = qml.device("povm.qubit", **{"seed": 1, **options})
    return povm.estimate(qnode(device, ansatz, observable, shots), precision=precision)()


def agrees(result, truth, sigmas=4):
    return abs(result.value - truth) < sigmas * result.stderr


def flip_noise(rates):
    """A PennyLane noise model whose readout lets each wire decay from 1 to 0 at its rate."""

    def decay(measurement, **_):
        for wire in measurement.wires:
            qml.AmplitudeDamping(rates.get(wire, 0.02), wires=[wire])

    return qml.NoiseModel({}, {qml.noise.meas_eq(qml.sample): decay})


def noisy(wires=3, rates=None, **options):
    """The options of a POVM device on default.mixed with readout noise."""
    model = flip_noise({0: 0.1, 1: 0.04, 2: 0.16} if rates is None else rates)
    return {"wires": wires, "device": "default.mixed", "noise_model": model, **options}


def random_state(rng, wires):
    state = rng.normal(size=2**wires) + 1j * rng.normal(size=2**wires)
    return state / np.linalg.norm(state)


def random_sums(rng, wires, terms, observables=1):
    letters = rng.integers(4, size=(terms, wires)).astype(np.uint8)
    owners = rng.integers(observables, size=terms)
    return PauliSums.from_terms(letters, rng.normal(size=terms), owners, observables)


def dense(sums, owner=0):
    wires = sums.letters.shape[1]
    matrix = sums.constants[owner] * np.eye(2**wires, dtype=complex)
    own = sums.owners == owner
    for letters, coefficient in zip(sums.letters[own], sums.coefficients[own], strict=True):
        matrix += coefficient * reduce(np.kron, PAULIS[letters])
    return matrix


def all_outcomes(effects, state):
    """Every outcome of the product POVM with effects (wires, M, 4), and its probability."""
    wires, width = effects.shape[:2]
    codes = np.indices([width] * wires).reshape(wires, -1).T.astype(np.uint8, order="C")
    matrices = np.tensordot(effects, PAULIS, axes=1)
    operators = reduce(np.kron, matrices)  # along outcomes, rows and columns at once
    return codes, (operators @ state @ state.conj()).real


def from_matrices(matrices):
    """Effects (..., 2, 2) in Pauli coordinates."""
    return np.einsum("...ij,aji->...a", matrices, PAULIS).real / 2


def string_moments(letters, state):
    """The means of Pauli strings, and their symmetrised covariance."""
    images = np.array([reduce(np.kron, PAULIS[own]) @ state for own in letters])
    means = (images @ state.conj()).real
    return means, (images.conj() @ images.T).real - np.outer(means, means)
