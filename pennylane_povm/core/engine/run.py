"""The round loop: design a round, measure it together with any calibration, and repeat."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .. import limits
from ..calibration.calibration import Calibration
from ..calibration.calibrator import Calibrator
from ..calibration.probe_allocation import ProbeAllocation
from ..checks import warn
from ..compute import serial_blas
from ..design.design import Design, RoundContext
from ..design.drawing import draw
from ..design.planner import Planner
from ..estimation.rounds import Round
from .allocation import pool_shots
from .journal import Journal
from .measuring import Measured, PendingRound, measure, overhead_of
from .memory import WarmStart
from .sampler import Workload
from .schedule import Evidence, Pooled
from .steps import Step
from .store import RunState, Store
from .tasks import Task
from .timetable import Portion, Timetable

_ASSESSED_CIRCUITS = 8  # of a run, to learn what it needs of the calibration


class Run:
    """The rounds of some tasks that share their question, and so their jobs.

    It is the one owner of its `state`, which goes to the store whenever it changes. It goes on from
    what the store holds, and the same jobs are then asked for again.

    Attributes:
        estimators: for each task.
        workload: what it has spent, without what it found in the store.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        planner: Planner,
        warm_starts: Sequence[WarmStart],
        calibrator: Calibrator,
        store: Store,
        entropy: int,
    ) -> None:
        self.tasks, self._planner, self._warm_starts = tasks, planner, warm_starts
        self._calibrator, self._store, self._sampler = calibrator, store, tasks[0].setup.sampler
        self._circuits, self._sites = [task.placed for task in tasks], tasks[0].placed.sites
        schedules = [task.problem.schedule for task in tasks]
        self._schedule, shots = schedules[0], [schedule.shots for schedule in schedules]
        outcomes = sum(shots) * len(self._sites)
        limits.require(outcomes, limits.OUTCOMES, "shots × wires × circuits", "Use fewer shots.")
        calibrator.check(self._sites, planner.start.stages, planner.moves_bases)

        weights = [own.weight if isinstance(own, Pooled) else None for own in schedules]
        budgets = pool_shots(shots, weights, [past.cost for past in warm_starts])
        self.state = store.get(tasks) or RunState(entropy, budgets, self._sites, [[]] * len(tasks))
        options = tasks[0].setup.options
        self.timetable = Timetable(
            self._sampler,
            planner,
            options.adaptation if self._schedule.has_rounds else None,
            self.state.budgets,
            [sum(measured.shots for measured in past.rounds) for past in warm_starts],
            None if options.shots_per_setting == "auto" else int(options.shots_per_setting),
            self._schedule.likely_shots if self._schedule.precision else None,
        )
        # Circuits that share a POVM recall another state's rounds, which would mislead.
        borrows = all(own.borrows for own in schedules) and not planner.shares_povm(len(tasks))
        self.estimators = [
            task.estimator.learning_from(past.rounds) if borrows else task.estimator
            for task, past in zip(tasks, warm_starts, strict=True)
        ]
        self.journal = Journal(dict(self.state.jobs), save=self._save, is_durable=store.is_durable)
        self.workload = Workload()

    def execute(self, on_round: Callable[[], None]) -> None:
        """Measure the rounds that are still missing."""
        if latest := self.state.latest_round:
            detector = latest.detector
            self._calibrator.restore(detector if isinstance(detector, Calibration) else None)
        while pending := self.state.pending or self._next_round():
            self.state = replace(self.state, pending=pending)
            try:
                measured = self._measure(pending)
            except BaseException:
                if self.journal.is_complete:  # its jobs were saved from the wreck
                    with suppress(Exception), self.journal.closed():
                        self._add(self._measure(pending))
                raise
            self._add(measured)
            on_round()
            self._check()
        self._settle()

    def _next_round(self) -> PendingRound | None:
        """The settings and probes of the next round; None once the schedule is through."""
        if (step := self._next_step()) is None:
            return None
        rounds, spent = self.state.rounds, self._evidence.spent
        number, portions = len(rounds[self.timetable.leader]), self.timetable.portions(step, spent)
        if step.same_design:
            designs = [Design.of(rounds[t.circuit][-1], self._planner.start) for t in portions]
        else:
            with serial_blas():
                designs = self._designs(portions)
            portions = self.timetable.portions(self._next_step(designs[0].gain) or step, spent)
        if not number:
            self._calibrator.begin(designs[0].povm.stages)
        self._calibrator.expire()
        allocation = self._calibrator.usage.recall(self._question)
        if number and self._reallocates_probes:
            allocation = self._allocation(designs[0].gain)
        return self._draw(designs, portions, allocation, self._rng(number))

    def _next_step(self, gain: float = 1.0) -> Step | None:
        return self._schedule.next_step(self.timetable, self._evidence, gain)

    def _designs(self, portions: Sequence[Portion]) -> list[Design]:
        found: dict[Hashable, Design] = {}
        designs = []
        for portion in portions:
            own = self.state.rounds[portion.circuit]
            past = WarmStart(own) if own else self._warm_starts[portion.circuit]
            key = id(past.rounds), self._planner.fixes_settings and portion.shots
            if key not in found:
                targets = self.estimators[portion.circuit].design_targets(past.rounds)
                planner = self._planner.aimed_at(targets) if past.rounds else self._planner
                found[key] = planner.propose(self._context(portion, past))
            designs.append(found[key])
        return designs

    def _context(self, portion: Portion, past: WarmStart) -> RoundContext:
        # Tilting takes a second for each circuit, which the many of a gradient would not repay.
        may_tilt = len(self.tasks) == 1 and self._calibrator.has_model(self._sites)
        later, patient = portion.step.later * portion.repeats, self._schedule.is_patient
        return RoundContext(
            past.rounds, portion.shots, later, portion.unit, past.distance, may_tilt, patient
        )

    def _draw(
        self,
        designs: Sequence[Design],
        portions: Sequence[Portion],
        allocation: ProbeAllocation,
        rng: np.random.Generator,
    ) -> PendingRound:
        calibrator, placed, blanks = self._calibrator, self._circuits[0], {}
        for portion, design in zip(portions, designs, strict=True):
            given = sum(measured.weight for measured in self.state.rounds[portion.circuit])
            settings, weight = (
                draw(design, portion.shots, portion.unit, rng),
                portion.step.weighed(given, design.efficiency),
            )
            blanks[portion.circuit] = Round(*settings, weight, self._sites, calibrator.calibration)
        leader = next(portion for portion in portions if portion.circuit == self.timetable.leader)
        if calibrator.can_top_up:
            # A precision's own demand can wait for its last round, which knows best.
            least, budget = 0 if leader.step.later else leader.step.calibration_shots, leader.shots
            probes = calibrator.probes_for(
                allocation, self.state.rounds, blanks, placed, least, leader.unit, rng
            )
        else:
            budget, stages = (
                (calibrator.plan and calibrator.plan.shots) or 0,
                blanks[portions[0].circuit].stages,
            )
            done = (self._evidence.spent[leader.circuit] + leader.shots) / self.timetable.shots
            progress = 1.0 if self._schedule.precision else done
            probes = calibrator.probes(placed, stages, budget, progress, leader.unit, rng)
        return PendingRound(blanks, probes, budget, rng)

    def _rng(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.state.entropy, number])

    def _measure(self, pending: PendingRound) -> Measured:
        return measure(pending, self._circuits, self._sampler, self._calibrator, self.journal)

    def _add(self, measured: Measured) -> None:
        old, new = measured.superseded, self._calibrator.calibration
        rounds = [  # counts are independent of rounds, so all may use all
            [replace(r, detector=new) if old and r.detector is old else r for r in own]
            for own in self.state.rounds
        ]
        for place, latest in measured.rounds.items():
            rounds[place].append(latest)
        shots = self.state.calibration_shots + measured.workload.calibration_shots
        self.state = replace(self.state, rounds=rounds, calibration_shots=shots, pending=None)
        self.workload += measured.workload
        unused = self.journal.settle()
        self._save()
        if unused:
            warn(f"The resumed round differed from its jobs {unused}, and was measured anew.")
        for warning in measured.warnings:
            warn(warning)

    def _save(self) -> None:
        self._store.put(self.tasks, replace(self.state, jobs=dict(self.journal.jobs)))

    def _check(self) -> None:
        for estimator, rounds in zip(self.estimators, self.state.rounds, strict=True):
            if rounds:
                estimator.check(rounds, is_complete=False)

    def _settle(self) -> None:
        if self._calibrator.can_top_up and self.workload.shots:
            self._calibrator.settle(self._question, self._allocation(), self.state.rounds)

    @property
    def _evidence(self) -> Evidence:
        worth = (lambda: self._allocation().worth) if self._calibrator.can_top_up else None
        return Evidence(self.state.rounds, self.estimators[0], worth)

    @property
    def _question(self) -> Hashable:
        return self.tasks[0].sector is None, self.tasks[0].problem.sums.fingerprint, self._sites

    @property
    def _reallocates_probes(self) -> bool:
        """Whether the probes change from round to round. Against drift, all must look alike."""
        if (plan := self._calibrator.plan) is None or plan.shots:
            return False
        return not plan.interleave or self._schedule.precision is not None

    def _allocation(self, gain: float = 1.0) -> ProbeAllocation:
        """What the latest rounds ask of the calibration, with a design `gain` times better."""
        started = [pair for pair in zip(self.estimators, self.state.rounds, strict=True) if pair[1]]
        sample = started[:: -(-len(started) // _ASSESSED_CIRCUITS)]
        parts = [estimator.last_round(rounds) for estimator, rounds in sample]
        latest = [rounds[-1] for _, rounds in sample]
        sampling = sum(p.variance.sum() * r.shots for p, r in zip(parts, latest, strict=True))
        return self._calibrator.assess(latest[0], parts, sampling / gain)


class Rehearsal(Run):
    """The same loop with nothing sent. Where outcomes would decide, it takes what costs most.

    It counts its probes as measured, so it must be given a copy of the calibrator.
    """

    def _next_step(self, gain: float = 1.0) -> Step | None:
        return self.timetable.step_after(self._evidence.spent)

    def _designs(self, portions: Sequence[Portion]) -> list[Design]:
        context = self._context(max(portions, key=lambda portion: portion.shots), WarmStart())
        earlier = self._evidence.spent[self.timetable.leader]
        return [self._planner.sketch(context, earlier)] * len(portions)

    def _allocation(self, gain: float = 1.0) -> ProbeAllocation:
        return ProbeAllocation.most(self._sites)

    def _rng(self, number: int) -> np.random.Generator:
        self._stream: np.random.Generator = self._stream if number else np.random.default_rng(0)
        return self._stream

    def _measure(self, pending: PendingRound) -> Measured:
        self._calibrator.assume(pending.probes)
        workload = self._sampler.workload(pending.requests(self._circuits))
        return Measured(pending.blanks, workload + overhead_of(pending.probes))

    def _check(self) -> None:
        """There are no outcomes to check."""

    def _settle(self) -> None:
        """The calibration has served nothing."""
