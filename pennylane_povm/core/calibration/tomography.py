"""Detector, process and state tomography from an experiment's counts.

`gate` is the transfer matrix of the noise that follows each single-qubit rotation, and `sx` the
coherent error within it.
"""

import numpy as np
from scipy.linalg import block_diag, hadamard
from scipy.special import chdtri

from ..paulis.matrices import pauli_basis
from ..povms.stage import ZERO_STATE, rotation_transfer
from .experiments import Counts
from .likelihood import COHERENCE_SIGNIFICANCE, Fit, fit_map
from .sx_error import actual_angles

_DIAGONAL = {4: [0, 3], 16: [0, 3, 12, 15]}


def fit_readout(counts: Counts, gate: np.ndarray, sx: np.ndarray) -> Fit:
    """The native measurement's effects: (2, 4), or (4, 16) for a qubit with its ancilla.

    They are diagonal unless the counts say otherwise. Off-diagonal parts are usually absent, and
    their estimates are ten times noisier than those of the flip rates.
    """
    inputs = _prepared(actual_angles(counts.experiment.circuits.angles, sx), gate)
    diagonal = _fit_detector(inputs, counts.table, _DIAGONAL[inputs.shape[1]])
    if not counts.table.any(axis=1).all():  # counts from elsewhere probe only |0⟩ and |1⟩
        return diagonal
    extra = (inputs.shape[1] - len(_DIAGONAL[inputs.shape[1]])) * (counts.table.shape[1] - 1)
    needed = chdtri(extra, COHERENCE_SIGNIFICANCE)
    if diagonal.deviance <= needed:  # no fit can gain more than there is to explain
        return diagonal
    general = _fit_detector(inputs, counts.table, list(range(inputs.shape[1])))
    return general if diagonal.deviance - general.deviance > needed else diagonal


def fit_povm(counts: Counts, gate: np.ndarray, sx: np.ndarray) -> Fit:
    """The effects (K, outcomes, 4) of each setting of a stage as implemented."""
    tables = counts.table.reshape(-1, 6, counts.table.shape[1])
    experiment = counts.experiment
    inputs = _prepared(actual_angles(experiment.circuits.angles[:, :1], sx), np.eye(4))
    inputs = inputs.reshape(len(tables), 6, 4)
    if experiment.kind == "stage" and experiment.stage is not None:
        # The probe is the state that the stage's own first rotation would have turned into this.
        inputs = inputs @ rotation_transfer(actual_angles(experiment.stage.angles[:, 0], sx))
    else:
        inputs = inputs @ gate.T
    fits = [_fit_detector(*pair, [0, 1, 2, 3]) for pair in zip(inputs, tables, strict=True)]
    value = np.array([fit.value for fit in fits])
    errors = block_diag(*(fit.errors.reshape(len(fit.errors), -1) for fit in fits))
    return Fit(
        value,
        errors.reshape(-1, *value.shape),
        sum(fit.deviance for fit in fits),
        sum(fit.freedom for fit in fits),
    )


def fit_cnot(counts: Counts, gate: np.ndarray, readout: np.ndarray) -> Fit:
    """The noisy CNOT's transfer matrix (16, 16), seen through the pair's readout (4, 16)."""
    angles = counts.experiment.circuits.angles
    effects = readout @ np.array(
        [np.kron(*pair) for pair in gate @ rotation_transfer(angles[:, 2:])]
    )
    inputs = _prepared(angles[:, :2], gate)
    return fit_map(inputs, effects, counts.table, pauli_basis(2), pauli_basis(2))


def fit_ancilla(counts: Counts, gate: np.ndarray, readout: np.ndarray) -> Fit:
    """The ancilla's state (4,) after the ansatz. The system's bit is summed over."""
    alone = readout.reshape(2, 2, 4, 4)[:, :, 0].sum(axis=1)
    effects = alone @ gate @ rotation_transfer(counts.experiment.circuits.angles[:, 0])
    table = counts.table.reshape(3, 2, 2).sum(axis=2)
    fit = fit_map(np.ones((3, 1)), effects, table, pauli_basis(0), pauli_basis(1))
    return Fit(fit.value[:, 0], fit.errors[..., 0], fit.deviance, fit.freedom)


def _prepared(angles: np.ndarray, gate: np.ndarray) -> np.ndarray:
    """The states that rotations (K, qubits, 3) make of |0…0⟩: (K, 4^qubits)."""
    states = gate @ rotation_transfer(angles) @ ZERO_STATE
    return states[:, 0] if states.shape[1] == 1 else np.array([np.kron(*pair) for pair in states])


def _fit_detector(inputs: np.ndarray, table: np.ndarray, used: list[int]) -> Fit:
    """Effects (outcomes, inputs) that are zero outside the `used` Pauli coordinates."""
    outcomes, size = table.shape[1], inputs.shape[1]
    signs = hadamard(outcomes)
    register = signs[:, :, None] * np.eye(outcomes)
    basis = pauli_basis(1 if size == 4 else 2)[used]
    reading = np.tile(signs / outcomes, (len(table), 1, 1))
    fit = fit_map(inputs[:, used], reading, table, basis, register)
    embed = np.eye(size)[used]
    return Fit(
        reading[0] @ fit.value @ embed, reading[0] @ fit.errors @ embed, fit.deviance, fit.freedom
    )
