"""What `povm.estimate` and `povm.minimize` may ask for beyond a plain call."""

from dataclasses import dataclass

from ..core.files import PathLike


@dataclass(frozen=True)
class Goal:
    """The defaults are those of a plain call."""

    precision: float | None = None  # of each expectation value
    checkpoint: PathLike | None = None
    separate: bool = False  # each tape adapts on its own, instead of sharing one POVM and job
    one_round: bool = False  # no pilot, even for circuits that are new to the device
    patient: bool = False  # design with full care, even for a small warm start

    @property
    def saves_rounds(self) -> bool:
        """Whether the checkpoint is a record. That of a single round holds only its jobs."""
        return self.checkpoint is not None and not self.one_round
