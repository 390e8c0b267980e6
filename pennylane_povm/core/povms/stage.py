"""The gates that follow the ansatz on one wire, and the effects that they implement.

A stage is a string of steps: "s" rotates the system qubit, "a" rotates its ancilla, and "c" is a
CNOT from system to ancilla. A rotation (a, b, c) is `qml.Rot(a, b, c)`: RZ(a), RY(b), then RZ(c).
The outcome is the system's bit plus twice the ancilla's bit. A stage with only "s" has no ancilla.
Two-qubit Pauli coordinates are indexed 4 × system + ancilla.
"""

from dataclasses import dataclass, field
from functools import cached_property

import autograd.numpy as anp
import numpy as np

from ..paulis.matrices import pauli_basis

_CNOT = np.eye(4)[[0, 1, 3, 2]]
IDEAL_CNOT = np.einsum("aij,bji->ab", pauli_basis(2), _CNOT @ pauli_basis(2) @ _CNOT).real / 4
IDEAL_READOUT = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])
IDEAL_PAIR_READOUT = np.einsum("sa,tb->tsab", IDEAL_READOUT, IDEAL_READOUT).reshape(4, 16)
ZERO_STATE = np.array([1.0, 0.0, 0.0, 1.0])


def has_ancilla(steps: str) -> bool:
    """Whether a stage with these steps uses, and reads, an ancilla."""
    return steps.strip("s") != ""


@dataclass(frozen=True, eq=False)
class Stage:
    """K alternative circuits for one wire, which share their steps and differ in their angles."""

    steps: str
    angles: np.ndarray  # (K, rotations, 3)

    @property
    def has_ancilla(self) -> bool:
        """Whether an ancilla is read as well."""
        return has_ancilla(self.steps)

    @property
    def outcomes(self) -> int:
        """The number of outcomes of each circuit."""
        return 4 if self.has_ancilla else 2

    @cached_property
    def key(self) -> tuple[str, bytes]:
        """Equal for stages that agree up to rounding."""
        return self.steps, (self.angles.round(10) + 0.0).tobytes()

    @cached_property
    def ideal_effects(self) -> np.ndarray:
        """The noiseless effects of each circuit: (K, outcomes, 4)."""
        return stage_effects(self.steps, self.angles)

    @cached_property
    def bras(self) -> np.ndarray:
        """The ⟨v| of each noiseless effect |v⟩⟨v| on the system: (K, outcomes, 2)."""
        count = len(self.angles)
        amplitudes = np.zeros((count, 2, 2, 2), complex)  # setting, ancilla, system, input
        amplitudes[:, 0] = np.eye(2)
        unitaries = iter(rotation_unitary(self.angles).swapaxes(0, 1))
        for step in self.steps:
            if step == "c":
                amplitudes[:, :, 1] = amplitudes[:, ::-1, 1].copy()
            else:
                rule = "kts,kasi->kati" if step == "s" else "kba,kasi->kbsi"
                amplitudes = np.einsum(rule, next(unitaries), amplitudes)
        return amplitudes.reshape(count, 4, 2)[:, : self.outcomes]


@dataclass(frozen=True, eq=False)
class StageNoise:
    """A detector model. Channels are Pauli transfer matrices, r -> T r; leading axes are batches.

    A gate's channel acts after each ideal rotation. `cnot` is the whole noisy gate.
    """

    readout: np.ndarray  # effects: (..., 2, 4), or (..., 4, 16) with an ancilla
    system_gate: np.ndarray = field(default_factory=lambda: np.eye(4))
    ancilla_gate: np.ndarray = field(default_factory=lambda: np.eye(4))
    ancilla_state: np.ndarray = field(default_factory=ZERO_STATE.copy)
    cnot: np.ndarray = field(default_factory=IDEAL_CNOT.copy)


def ideal_noise(steps: str) -> StageNoise:
    """The model of a noiseless detector for a stage with these steps."""
    return StageNoise(IDEAL_PAIR_READOUT if has_ancilla(steps) else IDEAL_READOUT)


def rotation_unitary(angles: np.ndarray) -> np.ndarray:
    """RZ(c) RY(b) RZ(a): (..., 3) -> (..., 2, 2)."""
    a, b, c = np.moveaxis(angles, -1, 0) / 2
    diagonal, off = np.exp(-1j * (a + c)) * np.cos(b), np.exp(1j * (c - a)) * np.sin(b)
    return np.stack([diagonal, -off.conj(), off, diagonal.conj()], -1).reshape(*a.shape, 2, 2)


def _plane_rotation(i: int, j: int) -> np.ndarray:
    """The parts of a rotation from axis i towards j that multiply 1, cos and sin: (3, 4, 4)."""
    parts = np.zeros((3, 4, 4))
    parts[1, [i, j], [i, j]] = 1
    parts[2, [j, i], [i, j]] = 1, -1
    parts[0] = np.eye(4) - parts[1]
    return parts


_ZYZ = np.stack([_plane_rotation(1, 2), _plane_rotation(3, 1), _plane_rotation(1, 2)], axis=1)


def rotation_transfer(angles: np.ndarray) -> np.ndarray:
    """The Pauli transfer matrix of a rotation: (..., 3) -> (..., 4, 4). Differentiable."""
    angles = angles[..., None, None]
    factors = _ZYZ[0] + anp.cos(angles) * _ZYZ[1] + anp.sin(angles) * _ZYZ[2]
    return factors[..., 2, :, :] @ factors[..., 1, :, :] @ factors[..., 0, :, :]


def stage_effects(steps: str, angles: np.ndarray, noise: StageNoise | None = None) -> np.ndarray:
    """The Π_b with Tr(ρ Π_b) = Tr(𝓔(ρ ⊗ ρ_ancilla) M_b). Differentiable in angles and noise.

    Angles (..., K, rotations, 3) give effects (..., K, outcomes, 4) that sum to I for each k.
    """
    noise = noise or ideal_noise(steps)
    transfers = rotation_transfer(angles)
    gates = {"s": noise.system_gate[..., None, :, :], "a": noise.ancilla_gate[..., None, :, :]}
    effects = noise.readout[..., None, :, :]
    rotation = angles.shape[-2]
    for step in reversed(steps):
        if step == "c":
            effects = effects @ noise.cnot[..., None, :, :]
            continue
        rotation -= 1
        channel = gates[step] @ transfers[..., rotation, :, :]
        effects = effects @ (_on_pair(channel, step) if has_ancilla(steps) else channel)
    if not has_ancilla(steps):
        return effects
    pairs = anp.reshape(effects, (*effects.shape[:-1], 4, 4))
    return anp.sum(pairs * noise.ancilla_state[..., None, None, None, :], axis=-1)


_EMBEDDINGS = {
    "s": np.einsum("ac,bd,ef->abcedf", np.eye(4), np.eye(4), np.eye(4)).reshape(16, 256),
    "a": np.einsum("ac,bd,ef->abecfd", np.eye(4), np.eye(4), np.eye(4)).reshape(16, 256),
}


def _on_pair(channel: np.ndarray, step: str) -> np.ndarray:
    batch = channel.shape[:-2]
    return anp.reshape(anp.reshape(channel, (*batch, 16)) @ _EMBEDDINGS[step], (*batch, 16, 16))
