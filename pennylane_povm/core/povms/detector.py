"""What estimation and adaptation need to know of a real detector."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .stage import Stage, StageNoise


class Site(NamedTuple):
    """Where a wire is read: physical qubits on a Qiskit backend, wire labels elsewhere."""

    qubit: Hashable
    ancilla: Hashable | None = None


@dataclass(frozen=True, eq=False)
class Response:
    """The measured effects of one stage, and their statistical error.

    The true effects are `effects + Σ_j z_j errors[j]` for independent standard normal z_j.
    Responses with equal `source` share their z_j, so their errors add coherently.
    """

    effects: np.ndarray  # (K, outcomes, 4), summing to I for each setting
    errors: np.ndarray  # (J, K, outcomes, 4), summing to 0 for each setting
    source: Hashable


class Detector(Protocol):
    """Knowledge of a device's measurement stage; `Calibration` provides it."""

    def response(self, site: Site, stage: Stage) -> Response:
        """The effects that `stage` really has at `site`. ValueError if they are not known."""

    def noise(self, site: Site) -> StageNoise | None:
        """A model that predicts the effects at `site` for any angles, if one was measured."""
