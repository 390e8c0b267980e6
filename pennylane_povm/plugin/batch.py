"""The one execution path: tapes in, and PennyLane's results out, with their statistics."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from ..adaptation.loop import Run
from ..adaptation.schedule import LEAST_UNITS
from ..calibration.calibrator import Calibrator
from ..estimation.estimator import estimate_rounds
from ..estimation.statistics import Statistics
from ..files import PathLike
from ..records.record import Record
from ..samplers.base import Workload
from .checkpoint import layout_from
from .gradients import refuse_default_steps
from .measurement import is_estimated, nest
from .passthrough import PassThrough
from .session import Session
from .tasks import Task
from .tracking import track_batch, track_tape
from .weighted_shots import weight_of


@dataclass(frozen=True)
class Goal:
    """What `povm.estimate` and `povm.minimize` may ask for beyond a plain call."""

    precision: float | None = None  # of each expectation value
    checkpoint: PathLike | None = None
    separate: bool = False  # each tape adapts on its own, instead of sharing one POVM and job
    one_round: bool = False  # no pilot, even for circuits that are new to the device


@dataclass(eq=False)
class Evaluation:
    """The expectation values of one shot copy of one tape. It has data once it is measured."""

    tape: int
    task: Task
    shots: int
    run: Run = field(init=False)
    position: int = field(init=False)  # among the run's circuits
    record: Record = field(init=False)

    @cached_property
    def history(self) -> list[Statistics]:
        """The estimate after each round."""
        return self.run.statistics(self.position)

    def with_covariance(self) -> Statistics:
        """The final estimate, with the covariances of its values."""
        final, run = self.history[-1], self.run
        if len(final.value) == 1:
            return replace(final, covariance=np.diag(final.variance))
        rounds = run.rounds[self.position]
        return estimate_rounds(rounds, run.sums, run.duals, covariance=True)[len(rounds) - 1]


class Batch:
    """Preprocessed tapes, all checked before any is measured.

    Attributes:
        tasks: by the index of each tape that has expectation values to estimate.
        evaluations: tape by tape, and copy by copy. `values` follows this order.
        runs: each run with the evaluations that share it.
        others: the inner device's results, by the index of their tape.
    """

    def __init__(
        self,
        tapes: Sequence[QuantumScript],
        session: Session,
        inner: Device,
        config: ExecutionConfig,
        goal: Goal,
        tracker: Any,
    ) -> None:
        self.tapes, self._session, self._goal, self._tracker = tapes, session, goal, tracker
        with session.lock, layout_from(goal.checkpoint, session.sampler):
            self.tasks = {
                index: session.make_task(tape)
                for index, tape in enumerate(tapes)
                if any(is_estimated(tape, measurement) for measurement in tape.measurements)
            }
        refuse_default_steps([task.circuit for task in self.tasks.values()])
        self.passthrough = PassThrough(tapes, inner, config)
        self.others: dict[int, Any] = {}
        self.evaluations: list[Evaluation] = []
        self.runs = [self._make_run(members) for members in self._groups()]
        if goal.checkpoint is not None and len(self.evaluations) > 1:
            raise ValueError(
                "A checkpoint holds one circuit: no broadcasting, shot vectors or transforms "
                "that make several."
            )
        self._spent: dict[int, Workload] = {}
        self._calibration_shots = [0] * len(tapes)

    @property
    def values(self) -> np.ndarray:
        """All the estimated expectation values."""
        return np.concatenate([[], *(each.history[-1].value for each in self.evaluations)])

    def measure(self) -> None:
        """Spend the shots."""
        session, results = self._session, [None] * len(self.tapes)
        track_batch(self._tracker)
        try:
            with session.lock:
                session.clear_latest()
                self.others = self.passthrough.execute(session.rng)
                self._spent = self.passthrough.workloads() if self._tracker.active else {}
                for run, members in self.runs:
                    tasks, charge = [each.task for each in members], partial(self._charge, members)
                    records = session.execute(run, tasks, self._goal.checkpoint, charge)
                    for each, record in zip(members, records, strict=True):
                        each.record = record
            results = list(self.results()) if self._tracker.active else results
        finally:
            for index, work in sorted(self._spent.items()):
                calibration = self._calibration_shots[index]
                track_tape(self._tracker, self.tapes[index], work, calibration, results[index])

    def results(
        self, values: Any = None, change: Callable[[Any], Any] | None = None
    ) -> tuple[Any, ...]:
        """Each tape's result in PennyLane's nesting.

        Args:
            values: to stand in for `self.values`.
            change: applied to the result of each measurement that is no expectation value.
        """
        values = self.values if values is None else values
        ours = (values[index] for index in range(len(values)))
        return tuple(
            nest(tape, ours, self.others.get(index), change)
            for index, tape in enumerate(self.tapes)
        )

    def forecast(self) -> tuple[Workload, int, int]:
        """The workload, calibration shots and rounds of `measure`, if each run hits its cap."""
        work = sum(self.passthrough.workloads().values(), Workload())
        calibration_shots, rounds, calibrated = 0, 0, set()
        for run, members in self.runs:
            plan, place = run.calibrator.plan, (run.circuits[0].sites, members[0].task.families)
            if place in calibrated and plan and not plan.interleave:
                run = copy.copy(run)
                run.calibrator = Calibrator(None, run.sampler.backend)
            calibrated.add(place)
            more, shots, count = run.forecast()
            work, calibration_shots, rounds = work + more, calibration_shots + shots, rounds + count
        return work, calibration_shots, rounds

    def _groups(self) -> list[list[Evaluation]]:
        """The evaluations that can share their jobs."""
        groups: dict[tuple[int, Hashable], list[Evaluation]] = {}
        separate = self._goal.separate or self._goal.precision is not None
        for index, task in self.tasks.items():
            for number, shots in enumerate(self.tapes[index].shots):
                # Copies take turns so that each learns from the last, unless they are too small to.
                turn = number if shots >= LEAST_UNITS or separate else 0
                self.evaluations.append(Evaluation(index, task, shots))
                key = turn, index if separate else task.batch_key
                groups.setdefault(key, []).append(self.evaluations[-1])
        return [groups[key] for key in sorted(groups, key=lambda key: key[0])]

    def _make_run(self, members: list[Evaluation]) -> tuple[Run, list[Evaluation]]:
        goal = self._goal
        with self._session.lock:
            run = self._session.make_run(
                [each.task for each in members],
                [each.shots for each in members],
                [weight_of(self.tapes[each.tape]) for each in members],
                precision=goal.precision,
                cold=goal.checkpoint is not None,
                one_round=goal.one_round,
            )
        for position, each in enumerate(members):
            each.run, each.position, each.shots = run, position, run.budgets[position]
        return run, members

    def _charge(self, members: list[Evaluation], work: Workload, calibration_shots: int) -> None:
        """Divide a run's work among its tapes by their shots. The first takes all the rest."""
        total = sum(each.shots for each in members)
        shares = [
            Workload(
                circuits=work.circuits * each.shots // total,
                shots=(work.shots - calibration_shots) * each.shots // total,
            )
            for each in members[1:]
        ]
        others = sum(shares, Workload())
        first = replace(
            work, circuits=work.circuits - others.circuits, shots=work.shots - others.shots
        )
        self._calibration_shots[members[0].tape] += calibration_shots
        for each, part in zip(members, [first, *shares], strict=True):
            self._spent[each.tape] = self._spent.get(each.tape, Workload()) + part
