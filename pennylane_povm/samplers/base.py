"""What every sampler provides."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pennylane.operation import Operator

from ..povms.detector import Site
from ..povms.stage import Stage


@dataclass(frozen=True, eq=False)
class Placed:
    """A circuit made ready for one sampler, with the place where each measured wire is read."""

    sites: tuple[Site, ...]
    circuit: Any  # the sampler's own form


@dataclass(frozen=True, eq=False)
class Request:
    """Run the circuit, then `stages[w].angles[settings[s, w]]` on each wire w, `repeats[s]` times.

    A stage without an ancilla leaves its site's ancilla alone. Settings may occur many times.
    """

    placed: Placed
    stages: tuple[Stage, ...]
    settings: np.ndarray  # (settings, wires) uint8
    repeats: np.ndarray  # (settings,) int64
    blank: bool = False  # leave out the circuit and start from |0…0⟩, for calibration

    @property
    def shots(self) -> int:
        """The shots that this request spends."""
        return int(self.repeats.sum())


@dataclass
class Journal:
    """The remote jobs of one run, as job ids by a digest of what each job measures.

    A sampler notes a job as soon as it is sent, and collects a noted job instead of sending it.
    """

    jobs: dict[str, str] = field(default_factory=dict)

    def note(self, digest: str, job_id: str) -> None:
        """Remember a job that was just sent."""
        self.jobs[digest] = job_id


@dataclass(frozen=True)
class Workload:
    """What a device is asked to do. Workloads add."""

    jobs: int = 0
    circuits: int = 0
    shots: int = 0

    def __add__(self, other: "Workload") -> "Workload":
        return Workload(
            self.jobs + other.jobs, self.circuits + other.circuits, self.shots + other.shots
        )


class Sampler(ABC):
    """Turns requests into raw outcomes. `spent` counts all that it has sent."""

    backend: str  # the name that a calibration is tied to
    noiseless: bool  # known to be; False when unsure
    spent: Workload = Workload()

    @abstractmethod
    def place(
        self,
        operations: Sequence[Operator],
        wires: Sequence[Hashable],
        ancillas: Mapping[Hashable, Hashable | None],
    ) -> Placed:
        """Check and compile a circuit without spending a shot.

        Args:
            operations: the circuit as the user wrote it, with NumPy parameters and no batch axis.
            wires: the wires to measure, which include all that the operations act on.
            ancillas: for each wire that needs one, its ancilla, or None to allocate one.
        """

    @abstractmethod
    def run(
        self, requests: Sequence[Request], rng: np.random.Generator, journal: Journal
    ) -> list[np.ndarray]:
        """Outcomes (shots, wires) uint8 for each request, in as few jobs as possible.

        The rows follow the settings. Shots of equal settings come in random order.
        """

    @abstractmethod
    def workload(self, requests: Sequence[Request]) -> Workload:
        """What `run` would send."""

    @abstractmethod
    def shots_per_setting(self, shots: int) -> int:
        """The value of `shots_per_setting="auto"` for an evaluation with this many shots."""


def merge_settings(request: Request) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distinct settings (D, wires), their shots (D,), and the request's row for each such shot."""
    distinct, index = np.unique(request.settings, axis=0, return_inverse=True)
    per_shot = np.repeat(index.ravel(), request.repeats)
    return distinct, np.bincount(per_shot), np.argsort(per_shot, kind="stable")
