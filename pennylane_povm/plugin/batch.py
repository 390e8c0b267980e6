"""The one execution path: tapes in, and PennyLane's results out, with their statistics."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from ..core.calibration.calibrator import Calibrator
from ..core.engine.loop import Run
from ..core.engine.sampler import Workload
from ..core.engine.steps import LEAST_UNITS
from ..core.files import PathLike
from ..core.mitigation.reference import Reference
from .checkpoint import layout_from, numbered, reference_path
from .evaluation import Evaluation
from .goal import Goal
from .measurement import is_estimated, nest
from .mitigator import Anchor
from .passthrough import PassThrough
from .preprocessing import preprocess
from .quotient import warn_of_unmitigated
from .session import Session
from .tracking import track_batch, track_tape
from .weighted_shots import weight_of


class Batch:
    """Preprocessed tapes, all checked before any is measured.

    Attributes:
        tasks: by the index of each tape that has expectation values to estimate.
        evaluations: tape by tape, and copy by copy. `values` follows this order.
        runs: each run with the evaluations that share it.
        mitigates: whether the values are to be projected, or corrected by a reference.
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
        self.mitigates, self._precision = bool(session.options.mitigation), goal.precision
        estimated = {
            index: tape
            for index, tape in enumerate(tapes)
            if any(is_estimated(tape, measurement) for measurement in tape.measurements)
        }
        again = partial(preprocess, inner=inner, wires=session.wires, config=config)
        with session.lock, layout_from(goal.checkpoint, session.sampler):
            self.tasks, self._anchors = session.make_tasks(estimated, again)
        if self.mitigates:
            breaks = any(task.mitigation.breaks_symmetry for task in self.tasks.values())
            warn_of_unmitigated(tapes, config, breaks)
        self.passthrough = PassThrough(tapes, inner, config, session.sampler)
        self.others: dict[int, Any] = {}
        self.evaluations: list[Evaluation] = []
        self.runs = [self._make_run(members) for members in self._groups()]
        self._references: dict[Anchor, Evaluation] | None = None
        if goal.precision is not None:
            self.aim(goal.precision)
        if goal.saves_rounds and len(self.evaluations) > 1:
            raise ValueError(
                "A checkpoint holds one circuit: no broadcasting, shot vectors or transforms "
                "that make several."
            )
        self._spent: dict[int, Workload] = {}
        self._calibration_shots, self._reference_shots = [0] * len(tapes), [0] * len(tapes)

    @property
    def values(self) -> np.ndarray:
        """All the estimated expectation values."""
        return np.concatenate([[], *(each.history[-1].value for each in self.evaluations)])

    @property
    def reference_shots(self) -> int:
        """The shots spent on references; before `measure`, the most that will be."""
        if self._spent:
            return sum(self._reference_shots)
        return sum(each.shots for each in self._due_references().values())

    def aim(self, precision: float) -> None:
        """Measure each expectation value to this precision. A reference gets half the variance."""
        self._precision = precision / np.sqrt(2 if self._anchors else 1)
        for run, _ in self.runs:
            run.precision = self._precision

    def measure(self) -> None:
        """Spend the shots."""
        session, results = self._session, [None] * len(self.tapes)
        track_batch(self._tracker)
        try:
            with session.lock:
                session.clear_latest()
                self.others = self.passthrough.execute(session.rng)
                self._spent = self.passthrough.workloads() if self._tracker.active else {}
                self._measure_references()
                for number, (run, members) in enumerate(self.runs):
                    self._execute(run, members, numbered(self._goal.checkpoint, number))
                self._share_calibration()
                for each in self.evaluations:
                    each.check(session.calibrator.plan, self._goal.one_round)
            results = list(self.results()) if self._tracker.active else results
        finally:
            for index, work in sorted(self._spent.items()):
                further = {"calibration_shots": self._calibration_shots[index]}
                if self._anchors:
                    further["reference_shots"] = self._reference_shots[index]
                track_tape(self._tracker, self.tapes[index], work, further, results[index])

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
        references = [(each.run, [each]) for each in self._due_references().values()]
        for run, members in (*references, *self.runs):
            plan, place = run.calibrator.plan, (run.circuits[0].sites, members[0].task.families)
            if place in calibrated and plan and plan.shots and not plan.interleave:
                run = copy.copy(run)
                run.calibrator = Calibrator(None, run.sampler.backend)
            calibrated.add(place)
            more, shots, count = run.forecast()
            work, calibration_shots, rounds = work + more, calibration_shots + shots, rounds + count
        return work, calibration_shots, rounds

    def _due_references(self) -> dict[Anchor, Evaluation]:
        """The references that must be measured, each with the most shots that its users have."""
        if self._references is None:
            session, self._references = self._session, {}
            for index in sorted(self._anchors, key=lambda index: -max(self.tapes[index].shots)):
                anchor, shots = self._anchors[index], max(self.tapes[index].shots)
                reused = (
                    not self._goal.saves_rounds
                    and anchor.is_fresh(session.calibrator.plan)
                    and anchor.serves(shots, self._precision, session.options.duals)
                )
                if not reused and anchor not in self._references:
                    self._references[anchor] = Evaluation(index, anchor.task, shots)
                    self._make_run([self._references[anchor]])[0].precision = self._precision
        return self._references

    def _measure_references(self) -> None:
        due, checkpoint = self._due_references(), self._goal.checkpoint
        path = reference_path(checkpoint) if checkpoint else None
        for number, (anchor, each) in enumerate(due.items()):
            self._execute(each.run, [each], numbered(path, number))
            each.check(None, self._goal.one_round)
            anchor.latest = Reference(anchor.state, each.rounds)
            self._session.records.remove(each.record)  # its users' records hold it from now on
        for each in self.evaluations:
            if each.tape in self._anchors:
                anchor = self._anchors[each.tape]
                each.reference = anchor.latest
                each.reference_run = due[anchor].run if anchor in due else None

    def _execute(self, run: Run, members: list[Evaluation], checkpoint: PathLike | None) -> None:
        tasks, charge = [each.task for each in members], partial(self._charge, members)
        origins = [each.origin for each in members]
        goal = replace(self._goal, checkpoint=checkpoint)
        records = self._session.execute(run, tasks, origins, goal, charge)
        for each, record in zip(members, records, strict=True):
            each.record = record

    def _share_calibration(self) -> None:
        """Read earlier runs with the calibration's later counts, whose errors they then share."""
        records = self._session.records
        for run, members in self.runs:
            for each in members if run.update_calibration() else ():
                place = records.index(each.record)
                each.record = self._session.make_record(each.task, each.rounds, each.origin)
                records[place] = each.record

    def _groups(self) -> list[list[Evaluation]]:
        """The evaluations that can share their jobs."""
        groups: dict[tuple[int, Hashable], list[Evaluation]] = {}
        separate = self._goal.separate or self._goal.precision is not None
        for index, task in self.tasks.items():
            for number, shots in enumerate(self.tapes[index].shots):
                # Copies take turns so that each learns from the last, unless they are too small to.
                turn = number if shots >= LEAST_UNITS or separate else 0
                self.evaluations.append(Evaluation(index, task, shots))
                key = turn, index if separate else (task.batch_key, task.mitigation.weighted)
                groups.setdefault(key, []).append(self.evaluations[-1])
        return [groups[key] for key in sorted(groups, key=lambda key: key[0])]

    def _make_run(self, members: list[Evaluation]) -> tuple[Run, list[Evaluation]]:
        with self._session.lock:
            run = self._session.make_run(
                [each.task for each in members],
                [each.shots for each in members],
                [weight_of(self.tapes[each.tape]) for each in members],
                self._goal,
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
        if members[0] in self._due_references().values():
            self._reference_shots[members[0].tape] += work.shots - calibration_shots
        for each, part in zip(members, [first, *shares], strict=True):
            self._spent[each.tape] = self._spent.get(each.tape, Workload()) + part
