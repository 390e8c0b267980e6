"""One qubit's detector, as it is shown to the user."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..povms.effects import to_matrices
from ..povms.stage import Stage, stage_effects
from .experiments import Experiment
from .likelihood import Fit


@dataclass(frozen=True, eq=False)
class QubitReport:
    """One qubit's detector.

    Attributes:
        qubit: its name.
        ancilla: the qubit that serves it as an ancilla, or None.
        effects: matrices (settings, outcomes, 2, 2). With a detector model they are those of the
            qubit's native readout, as one setting; otherwise those of the last POVM measured.
        stderr: the standard errors of the entries of `effects`.
        errors: (settings, outcomes) the chance of missing an outcome in the state that favours it
            most, relative to an ideal detector. For the native readout: P(1|0) and P(0|1).
    """

    qubit: Hashable
    ancilla: Hashable | None
    effects: np.ndarray
    stderr: np.ndarray
    errors: np.ndarray


def report_of(experiment: Experiment, fit: Fit) -> QubitReport:
    """The report from the fit of a native readout, or of a whole stage."""
    stage = experiment.stage or Stage("s", np.zeros((1, 1, 3)))
    both = np.concatenate([fit.value[None], fit.errors])
    if experiment.stage is None:
        if experiment.site.ancilla is not None:  # sum over the ancilla's bit, with it in |0⟩
            both = both.reshape(-1, 2, 2, 4, 4).sum(axis=1)[..., [0, 3]].sum(axis=-1)
        both = both[:, None]
    ideal = stage_effects(stage.steps, stage.angles)
    errors = 1 - np.sum(both[0] * ideal, axis=-1) / np.sum(ideal**2, axis=-1)
    stderr = np.linalg.norm(to_matrices(both[1:]), axis=0)
    return QubitReport(*experiment.site, to_matrices(both[0]), stderr, errors)
