"""The round loop: runs design their rounds, which are measured together with any calibration."""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from threading import Event

from ..calibration.calibration import Calibration
from ..calibration.calibrator import Calibrator
from ..checks import warn
from .journal import Journal
from .measuring import Measured, measure
from .run import Run
from .store import Store


class Lockstep:
    """Runs that advance in step, and so share their jobs and calibration. Each ends when it will.

    Their states go to the store whenever one changes. It goes on from what the store held, and the
    same jobs are then asked for again.

    Args:
        measure: what becomes of a round that has been drawn.
        cancelled: stops it with a `CancelledError`, once another thread sets it.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        calibrator: Calibrator,
        store: Store,
        measure: Callable[..., Measured] = measure,
        cancelled: Event | None = None,
    ) -> None:
        self.runs, self._calibrator, self._store = runs, calibrator, store
        self._measure, self._sampler = measure, runs[0].tasks[0].setup.sampler
        jobs = {name: job for run in runs for name, job in run.state.jobs.items()}
        self.journal = Journal(
            jobs, save=self._save, is_durable=store.is_durable, cancelled=cancelled
        )

    def execute(self, on_round: Callable[[], None]) -> None:
        """Measure the rounds that are still missing."""
        self._restore_calibration()
        while due := self._pending or self._draw():
            self.journal.raise_if_cancelled()
            try:
                measured = self._measured(due)
            except BaseException:
                if self.journal.is_complete:  # its jobs were saved from the wreck
                    with suppress(Exception), self.journal.closed():
                        self._add(due, self._measured(due))
                raise
            self._add(due, measured)
            on_round()
            for run in due:
                run.check()
        served = [run for run in self.runs if run.workload.shots]
        for run, others in self._with_others(served):
            run.settle(others)

    @property
    def _pending(self) -> list[Run]:
        return [run for run in self.runs if run.state.pending]

    def _restore_calibration(self) -> None:
        states = [run.state for run in self._pending or self.runs]
        if rounds := [latest for state in states if (latest := state.latest_round)]:
            detector = max(rounds, key=lambda measured: measured.time).detector
            self._calibrator.restore(detector if isinstance(detector, Calibration) else None)

    def _draw(self) -> list[Run]:
        """Give each unfinished run its next round, with the probes that no other has drawn."""
        proposals = {run: proposal for run in self.runs if (proposal := run.propose())}
        if not proposals:
            return []
        if not any(any(run.state.rounds) for run in proposals):
            povms = [proposal.designs[0].povm for proposal in proposals.values()]
            self._calibrator.begin([stage for povm in povms for stage in povm.stages])
        self._calibrator.expire()
        expected = copy.copy(self._calibrator)
        # A probe covers all of a run's qubits at once, so those of wide runs serve narrow ones.
        for run, others in self._with_others(sorted(proposals, key=lambda run: -len(run.sites))):
            expected.assume(run.draw(proposals[run], expected, others).probes)
        return self._pending

    def _with_others(self, chosen: Sequence[Run]) -> Iterable[tuple[Run, list[Run] | None]]:
        """The last chosen run on each set of qubits answers for all the others that are there."""
        last = {run.sites: run for run in chosen}
        for run in chosen:
            others = (own for own in self.runs if own.sites == run.sites and own is not run)
            yield run, list(others) if run is last[run.sites] else None

    def _measured(self, due: Sequence[Run]) -> Measured:
        parts = [(run.state.pending, run.circuits) for run in due]
        return self._measure(parts, self._sampler, self._calibrator, self.journal)

    def _add(self, due: Sequence[Run], measured: Measured) -> None:
        for run in self.runs if measured.superseded else ():
            run.recalibrate(measured.superseded, self._calibrator.calibration)
        for run, rounds, workload in zip(due, measured.rounds, measured.workloads, strict=True):
            run.add(rounds, workload)
        unused = self.journal.settle()
        self._save()
        if unused:
            warn(f"The resumed round differed from its jobs {unused}, and was measured anew.")
        for warning in measured.warnings:
            warn(warning)

    def _save(self) -> None:
        jobs = {run: dict(self.journal.jobs) for run in self._pending[:1]}
        self._store.put([(r.tasks, replace(r.state, jobs=jobs.get(r, {}))) for r in self.runs])
