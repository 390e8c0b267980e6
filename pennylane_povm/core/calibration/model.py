"""The detector model: fitted parts, composed into effects for any angles."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..paulis.matrices import pauli_basis
from ..povms.stage import Stage, StageNoise, stage_effects
from .likelihood import Fit

_PART_OF_KIND = {"readout": "readout", "cnot": "cnot", "ancilla": "ancilla_state"}
_NUDGE = 1e-4  # of a standard error: the step of a finite difference


def compose_model(fits: Mapping[str, Fit], gate: np.ndarray) -> StageNoise:
    """The model from the fit of each kind of experiment, and the single-qubit gate noise."""
    parts = {_PART_OF_KIND[kind]: fit.value for kind, fit in fits.items()}
    return StageNoise(system_gate=gate, ancilla_gate=gate, **parts)


def predict(
    fits: Mapping[str, Fit], gate: np.ndarray, stage: Stage
) -> tuple[np.ndarray, np.ndarray]:
    """A stage's effects (K, outcomes, 4), and their errors (J, K, outcomes, 4) to first order."""
    model = compose_model(fits, gate)
    effects = stage_effects(stage.steps, stage.angles, model)
    errors = []
    for kind, fit in fits.items():
        nudged = replace(model, **{_PART_OF_KIND[kind]: fit.value + _NUDGE * fit.errors})
        errors.append((stage_effects(stage.steps, stage.angles, nudged) - effects) / _NUDGE)
    return effects, np.concatenate(errors)


def gate_channel(noise: object) -> np.ndarray:
    """The transfer matrix (4, 4) of a depolarising strength, or a checked copy of a given one."""
    channel = np.array(noise, dtype=float)
    if channel.ndim == 0 and 0 <= channel < 1:
        return np.diag([1.0, *[1 - channel] * 3])
    if channel.shape == (4, 4) and np.allclose(channel[0], [1, 0, 0, 0]):
        paulis = pauli_basis(1)
        choi = np.einsum("ab,bji,akl->ikjl", channel, paulis, paulis).reshape(4, 4)
        invertible = np.all(np.isfinite(channel)) and abs(np.linalg.det(channel)) > 1e-6
        if invertible and np.linalg.eigvalsh(choi)[0] > -1e-9:
            return channel
    raise ValueError(
        "gate_noise must be a depolarising strength in [0, 1), or the 4 × 4 Pauli transfer matrix "
        f"of an invertible channel, got {noise!r}."
    )
