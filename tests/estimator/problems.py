"""A small problem whose answer is known in closed form. Nothing here needs PennyLane."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

import pennylane_povm as povm

OBSERVABLE = SparsePauliOp(["IZ", "ZI", "XX"], [1, 0.5, 0.2])


def pair():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("angle"), 0)
    circuit.cx(0, 1)
    return circuit


def truth(angle):
    return 1.5 * np.cos(angle) + 0.2 * np.sin(angle)


def estimator(backend=None, **options):
    """Without tilted bases, which take most of the time."""
    quick = {"seed": 1, "default_precision": 0.03, "adapt": povm.Adapt(optimiser="mixture")}
    return povm.Estimator(backend, **quick | options)


def agrees(result, expected):
    """For exact values, up to rounding."""
    return np.all(np.abs(result.data.evs - expected) < 4 * result.data.stds + 1e-9)
