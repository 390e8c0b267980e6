"""What a sampler is asked to measure."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .detector import Site
from .stage import Stage


@dataclass(frozen=True, eq=False)
class Placed:
    """A circuit made ready for one sampler, with the place where each measured wire is read."""

    sites: tuple[Site, ...]
    circuit: Any  # the sampler's own form
    variant: Hashable = None  # differs if one circuit is compiled to other gates than before


@dataclass(frozen=True, eq=False)
class Request:
    """Run the circuit, then `stages[w].angles[settings[s, w]]` on each wire w, `repeats[s]` times.

    A stage without an ancilla leaves its site's ancilla alone. Settings may occur many times.
    """

    placed: Placed
    stages: tuple[Stage, ...]
    settings: np.ndarray  # (settings, wires) unsigned integers
    repeats: np.ndarray  # (settings,) int64
    blank: bool = False  # leave out the circuit and start from |0…0⟩, for calibration

    @property
    def shots(self) -> int:
        """The shots that this request spends."""
        return int(self.repeats.sum())

    @property
    def read_out(self) -> list[Hashable]:
        """The qubits to read: every wire's own, then the ancillas in use."""
        pairs = list(zip(self.placed.sites, self.stages, strict=True))
        ancillas = [site.ancilla for site, stage in pairs if stage.has_ancilla]
        return [site.qubit for site, _ in pairs] + ancillas

    def outcomes_of(self, bits: np.ndarray) -> np.ndarray:
        """Bits (..., len(read_out)) as outcomes (..., wires)."""
        wires = len(self.stages)
        outcomes = bits[..., :wires].astype(np.uint8)
        outcomes[..., [stage.has_ancilla for stage in self.stages]] += 2 * bits[..., wires:]
        return outcomes
