"""Projected values from dense density matrices."""

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from tests.helpers import H2_ANGLE, h2_ansatz


def projector(symmetries, wires):
    total = np.eye(2 ** len(wires))
    for operator, eigenvalue in symmetries:
        values, vectors = np.linalg.eigh(qml.matrix(operator, wire_order=wires))
        vectors = vectors[:, np.isclose(values, eigenvalue)]
        total = total @ vectors @ vectors.conj().T
    return total


def projected(ansatz, observable, symmetries, wires, *args):
    """The value in the sector, and the share of the state that lies in it."""

    @qml.qnode(qml.device("default.mixed", wires=wires))
    def state():
        ansatz(*args)
        return qml.state()

    inside = projector(symmetries, wires)
    kept = inside @ state() @ inside
    share = np.trace(kept).real
    return np.trace(kept @ qml.matrix(observable, wire_order=wires)).real / share, share


PARITIES = [(qml.Z(0) @ qml.Z(2), -1), (qml.Z(1) @ qml.Z(3), -1)]
H2_GROUP = [(qml.Z(0) @ qml.Z(1), 1), *PARITIES]


def noisy_h2(angle=H2_ANGLE, noise=0.06):
    h2_ansatz(angle)
    for wire in range(4):
        qml.DepolarizingChannel(noise, wire)


def mixed(wires=4, **options):
    """The options of a POVM device on default.mixed. Tilted settings would take seconds."""
    usual = {"calibrate": False, "adapt": povm.Adapt(optimiser="mixture")}
    return {"wires": wires, "device": "default.mixed", **usual, **options}
