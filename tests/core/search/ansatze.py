"""Circuits whose parameters reach their gates in many different ways."""

import numpy as np
import pennylane as qml

from pennylane_povm.plugin.ansatz import Ansatz
from tests.helpers import H3, h2

SINGLES, DOUBLES = qml.qchem.excitations(2, 4)
HF = np.array([1, 1, 0, 0])


def shared(x):
    for wire in range(3):
        qml.RY(x[0] * (1 + 0.37 * wire), wire)
    qml.IsingZZ(x[0] - 2 * x[1], [0, 1])
    qml.CRX(x[1], [1, 2])
    qml.GlobalPhase(x[1])


def nonlinear(x):
    qml.RY(x[0] * x[1], 0)
    qml.Rot(x[0] ** 2, qml.math.sin(x[1]), 0.3, 1)
    qml.CNOT([1, 2])


def evolutions(x):
    qml.RY(0.4, 0)
    qml.evolve(qml.X(0) @ qml.Y(1) + 0.3 * qml.Z(2), x[0])
    qml.ApproxTimeEvolution(qml.Hamiltonian([1.0, 0.5], [qml.X(2), qml.Y(0) @ qml.Z(2)]), x[1], 2)
    qml.pow(qml.RX(0.7, 1), x[2])


def layers(x):
    qml.StronglyEntanglingLayers(x.reshape(1, 3, 3), range(3))


def uccsd(x):
    qml.UCCSD(x, range(4), *qml.qchem.excitations_to_wires(SINGLES, DOUBLES), init_state=HF)


def singles_and_doubles(x):
    qml.AllSinglesDoubles(x, range(4), HF, SINGLES, DOUBLES)


def amplitudes(x):
    qml.StatePrep(np.array([x[0], x[1], 1j * x[2], 0.3]), [2, 0], normalize=True)
    qml.CNOT([0, 1])


def fabric(x):
    qml.GateFabric(x.reshape(2, 1, 2), range(4), HF)


COUNTS = {
    shared: 2,
    nonlinear: 2,
    evolutions: 3,
    layers: 9,
    uccsd: 3,
    singles_and_doubles: 3,
    fabric: 4,
    amplitudes: 3,
}


def observable_for(ansatz):
    return h2() if ansatz in (uccsd, singles_and_doubles, fabric) else H3


def linearised(ansatz, observable, x):
    """The exact QNode, and its circuit near `x`."""

    def circuit(x):
        ansatz(x)
        return qml.expval(observable)

    qnode = qml.QNode(circuit, qml.device("default.qubit"))
    return qnode, Ansatz.of(lambda point: qnode.construct((point,), {}), x)


def slopes(function, x, step=1e-5):
    return np.array(
        [(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))]
    )
