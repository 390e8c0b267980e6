"""What every family of single-qubit POVMs provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import autograd.numpy as anp
import numpy as np

from .stage import StageNoise, stage_effects


class Family(ABC):
    """Single-qubit POVMs of one shape: draw a setting k, run its stage, and perhaps relabel.

    Methods take parameters (..., P), and autograd can differentiate them.
    """

    name: ClassVar[str]
    steps: ClassVar[str]
    start: np.ndarray  # (P,) the parameters of the first round

    @abstractmethod
    def angles(self, parameters: np.ndarray) -> np.ndarray:
        """The stage's angles for each setting: (..., K, rotations, 3)."""

    def probabilities(self, parameters: np.ndarray) -> np.ndarray:
        """The probability of each setting: (..., K)."""
        return np.ones((*parameters.shape[:-1], 1))

    def relabelling(self, parameters: np.ndarray) -> np.ndarray | None:
        """P(m | k, b) as (..., K × outcomes, M), or None to keep the raw outcomes."""
        return None

    def shape(self) -> dict[str, Any]:
        """The constructor arguments that fix the meaning of the parameters."""
        return {}

    def effects(self, parameters: np.ndarray, noise: StageNoise | None = None) -> np.ndarray:
        """Π_m = Σ_kb P(m | k, b) α_k π_kb: (..., M, 4)."""
        given_setting = stage_effects(self.steps, self.angles(parameters), noise)
        raw = given_setting * self.probabilities(parameters)[..., None, None]
        raw = anp.reshape(raw, (*raw.shape[:-3], -1, 4))
        relabelling = self.relabelling(parameters)
        return raw if relabelling is None else anp.einsum("...rm,...ra->...ma", relabelling, raw)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value}" for key, value in self.shape().items())
        return f"{type(self).__name__}({arguments})"
