"""A fast simulation of a perfect ansatz followed by a measurement stage with IBM Hanoi's noise.

Each wire's noise is local, so its stage is a POVM on that wire alone. Sampling those exact effects
from the state vector avoids density matrices of twice as many qubits.
"""

import copy
from functools import cache

import numpy as np
import pennylane as qml
from qiskit.quantum_info import PTM, SuperOp
from qiskit_ibm_runtime.fake_provider import FakeHanoiV2

from pennylane_povm.backends.pennylane.state_vector import StateVectorSampler
from pennylane_povm.backends.qiskit.noise import simulator_noise
from pennylane_povm.backends.simulation.collapse import sample_state
from pennylane_povm.core.povms.effects import to_matrices
from pennylane_povm.core.povms.povm import stack_padded
from pennylane_povm.core.povms.stage import (
    IDEAL_CNOT,
    IDEAL_READOUT,
    ZERO_STATE,
    Stage,
    rotation_transfer,
)

# (system, ancilla): disjoint working edges, in the order of the chip's numbering.
PAIRS = [(0, 1), (2, 3), (4, 7), (8, 9), (10, 12), (11, 14)]
_SX = rotation_transfer(np.array([np.pi / 2, np.pi / 2, -np.pi / 2]))


@cache
def hanoi_noise():
    """The Aer noise model that FakeHanoiV2 runs with."""
    return simulator_noise(FakeHanoiV2())


@cache
def _channel(gate: str, *qubits: int) -> np.ndarray:
    """The Pauli transfer matrix of the noise after a gate, with its first qubit leftmost."""
    channel = SuperOp(hanoi_noise()._local_quantum_errors[gate][qubits])
    transfer = PTM(channel).data.real
    return (
        transfer
        if len(qubits) == 1
        else transfer.reshape([4] * 4).transpose(1, 0, 3, 2).reshape(16, 16)
    )


def _readout(qubit: int) -> np.ndarray:
    return hanoi_noise()._local_readout_errors[qubit,].probabilities.T @ IDEAL_READOUT


def _rotation(angles: np.ndarray, qubit: int) -> np.ndarray:
    """rz·sx·rz·sx·rz with noise after each sx, as the Qiskit sampler sends it: (K, 4, 4)."""
    turns = rotation_transfer((angles + np.array([0, np.pi, np.pi]))[..., None] * [1, 0, 0])
    noisy_sx = _channel("sx", qubit) @ _SX
    return turns[:, 2] @ noisy_sx @ turns[:, 1] @ noisy_sx @ turns[:, 0]


def true_effects(stage: Stage, system: int, ancilla: int) -> np.ndarray:
    """The effects (K, outcomes, 4) of a stage on these qubits of Hanoi."""
    channel, rotations = np.eye(16), iter(stage.angles.swapaxes(0, 1))
    for step in stage.steps:
        if step == "c":
            channel = _channel("cx", system, ancilla) @ IDEAL_CNOT @ channel
        elif step == "s":
            channel = np.kron(_rotation(next(rotations), system), np.eye(4)) @ channel
        else:
            channel = np.kron(np.eye(4), _rotation(next(rotations), ancilla)) @ channel
    second = _readout(ancilla) if stage.has_ancilla else np.eye(1, 4)
    readout = np.einsum("sa,tb->tsab", _readout(system), second).reshape(-1, 16)
    return (readout @ channel).reshape(len(stage.angles), -1, 4, 4) @ ZERO_STATE


class NoisyDetectorSampler(StateVectorSampler):
    """Wire w is read on `PAIRS[w]`."""

    noiseless = False

    def _sample(self, request, rng):
        bras, alone = [], []
        settings = np.repeat(request.settings, request.repeats, axis=0)
        for site, stage, column in zip(
            request.placed.sites, request.stages, settings.T, strict=True
        ):
            effects = true_effects(stage, *PAIRS[site.qubit])
            if request.blank:  # a product state, so each wire is sampled on its own
                edges = np.cumsum(effects @ ZERO_STATE, axis=1)[:, :-1]
                alone.append(np.sum(rng.random((len(column), 1)) >= edges[column], axis=1))
            # Each noisy effect is a sum of two effects of rank one.
            values, vectors = np.linalg.eigh(to_matrices(effects))
            rows = vectors.conj().swapaxes(-1, -2) * np.sqrt(values.clip(0))[..., None]
            bras.append(rows.reshape(len(rows), -1, 2))
        if request.blank:
            return np.array(alone, np.uint8).T
        return sample_state(self._state(request.placed), stack_padded(bras), settings, rng) // 2


def noisy_device(wires: int, **options) -> qml.devices.Device:
    """A "povm.qubit" device whose sampler has Hanoi's measurement noise."""
    device = qml.device("povm.qubit", wires=wires, **options)
    device.sampler = NoisyDetectorSampler(device.inner)
    return device


def aer_options(wires: int) -> dict:
    """The same noise for "qiskit.aer" and ancilla-free POVMs. The ansatz needs no sx gate."""
    model = copy.copy(hanoi_noise())
    model._local_quantum_errors = {"sx": model._local_quantum_errors["sx"]}
    return {
        "device": "qiskit.aer",
        "noise_model": model,
        "basis_gates": ["u", "cx"],
        "initial_layout": [system for system, _ in PAIRS[:wires]],
    }
