"""Without a checkpoint, keeping the paid jobs of an unfinished round for the same call to use."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from ..core.engine.journal import Entry
from ..core.engine.loop import Run
from ..core.engine.measuring import Draft
from ..core.estimation.rounds import Round
from .tasks import Task


@dataclass(frozen=True, eq=False)
class Unfinished:
    """A run that stopped when only some of a round's jobs had been read."""

    key: Hashable
    entropy: int
    calibration_shots: int
    rounds: list[list[Round]]
    draft: Draft
    jobs: dict[str, Entry]  # those that were read

    @classmethod
    def of(cls, run: Run, tasks: Sequence[Task]) -> "Unfinished | None":
        """What is left of a run; None if its records hold all that it measured."""
        jobs = {key: entry for key, entry in run.journal.jobs.items() if entry.bits is not None}
        if run.draft is None or not jobs:
            return None
        return cls(
            _key(run, tasks), run.entropy, run.calibration_shots, run.rounds, run.draft, jobs
        )

    def resume(self, run: Run, tasks: Sequence[Task]) -> None:
        """Let a new run go on from here, if it asks for the same."""
        if _key(run, tasks) == self.key:
            run.entropy, run.calibration_shots = self.entropy, self.calibration_shots
            run.rounds, run.draft = [list(rounds) for rounds in self.rounds], self.draft
            run.journal.jobs = dict(self.jobs)


def _key(run: Run, tasks: Sequence[Task]) -> Hashable:
    circuits = tuple((task.circuit.structure, task.circuit.parameters.tobytes()) for task in tasks)
    return tasks[0].batch_key, circuits, tuple(run.budgets), run.precision
