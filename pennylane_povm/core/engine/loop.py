"""The round loop: propose a design, measure it together with any calibration, and repeat."""

import copy
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..calibration.calibration import with_latest
from ..calibration.calibrator import Calibrator
from ..calibration.ledger import Served
from ..calibration.need import Need
from ..checks import warn
from ..compute import serial_blas
from ..design.design import Design, Outlook
from ..design.drawing import draw
from ..design.options import Adapt
from ..design.planner import Planner
from ..estimation.cross_fitting import estimate_last_round
from ..estimation.rounds import Round
from ..estimation.statistics import Statistics, running_means
from ..paulis.sums import PauliSums
from ..povms.request import Placed
from .journal import Journal
from .measuring import Draft, measure
from .memory import Recollection
from .sampler import Sampler, Workload
from .steps import Step
from .timetable import Timetable, Turn

_ASSESSED_CIRCUITS = 8  # of a batch, to learn what it needs of the calibration


@dataclass
class Run:
    """One evaluation of a batch of circuits that share their sites, observables and jobs.

    All that has been measured stays in `rounds` and `journal`, whatever interrupts the run, and
    the round under way stays in `draft`, so that going on asks for the same jobs. Each round's
    randomness derives from `entropy`.
    """

    sampler: Sampler
    calibrator: Calibrator
    planner: Planner
    adapt: Adapt | None  # None measures in one round
    duals: str
    circuits: Sequence[Placed]
    recalled: Sequence[Recollection]  # for each circuit
    sums: PauliSums
    budgets: Sequence[int]  # the shots of each circuit
    shots_per_setting: int | None  # None to choose it
    precision: float | None = None
    patient: bool = False  # see `Outlook`
    # Whether the recalled rounds train the weights too. The records lack those rounds, so their
    # own estimates then differ a little: it is for values that the user does not see.
    borrows: bool = False
    entropy: int = 0
    on_round: list[Callable[[], None]] = field(default_factory=list)
    journal: Journal = field(default_factory=Journal)
    timetable: Timetable = field(init=False)
    rounds: list[list[Round]] = field(init=False)  # for each circuit
    draft: Draft | None = None
    workload: Workload = field(default_factory=Workload)
    calibration_shots: int = 0
    _parts: dict[tuple[int, int], Statistics] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rounds = [[] for _ in self.circuits]
        self.timetable = Timetable(
            self.sampler,
            self.planner,
            self.adapt,
            self.budgets,
            [sum(measured.shots for measured in each.rounds) for each in self.recalled],
            self.shots_per_setting,
            are_caps=self.precision is not None,
        )
        sites, stages = self.circuits[0].sites, self.planner.start.stages
        self.calibrator.check(sites, stages, self.planner.moves_bases)

    @property
    def shots(self) -> int:
        """The largest of the budgets."""
        return self.timetable.shots

    def execute(self) -> None:
        """Measure the rounds that are still missing."""
        while draft := self.draft or self._next_draft():
            self.draft = draft
            try:
                self._measure(draft)
            except BaseException:
                if self.draft and self.journal.is_complete:  # its jobs were saved from the wreck
                    with suppress(Exception), self.journal.closed():
                        self._measure(draft)
                raise
        if self.calibrator.can_top_up and self.workload.shots:
            need = self._need()
            self.calibrator.ledger.remember(self._question, need)
            self.calibrator.settle(need, self._served, self.circuits[0].sites)

    def statistics(self, circuit: int = 0) -> list[Statistics]:
        """The estimate after each round; the last uses all of them."""
        rounds = self.rounds[circuit]
        parts = [self._part(circuit, index) for index in range(len(rounds))]
        return running_means(parts, [measured.weight for measured in rounds])

    def update_calibration(self) -> bool:
        """Use the counts that later runs have added to the calibration; False if none."""
        rounds = [with_latest(own, self.calibrator.calibration) for own in self.rounds]
        if changed := rounds != self.rounds:
            self.rounds = rounds
            self._parts.clear()
        return changed

    def forecast(self) -> tuple[Workload, int, int]:
        """The workload, calibration shots and rounds of a run to the cap. Nothing is sent.

        Where the outcomes will decide the calibration's shots, it counts the most that they can.
        """
        calibrator, workload, calibration_shots = copy.copy(self.calibrator), Workload(), 0
        calibrator.begin(self.planner.start.stages)
        calibrator.expire()
        table, spent, rng = self.timetable, [0] * len(self.circuits), np.random.default_rng(0)
        need, served = calibrator.ledger.recall(self._question), list[Served]()
        while step := table.step_after(spent):
            turns = table.turns(step, spent)
            outlook = self._outlook(max(turns, key=lambda turn: turn.shots), Recollection())
            design = self.planner.sketch(outlook, spent[table.leader])
            draft = self._draw(calibrator, [design] * len(turns), turns, spent, need, served, rng)
            served += _serving(draft.places, draft.blanks)
            need = Need.most(self.circuits[0].sites) if self._follows_need else need
            workload += self.sampler.workload(draft.batch)
            calibration_shots += sum(probe.request.shots for probe in draft.probes)
            calibrator.assume(draft.probes)
            for turn in turns:
                spent[turn.circuit] += turn.shots
        return workload, calibration_shots, len(table.sizes)

    def _part(self, circuit: int, index: int) -> Statistics:
        """The estimate from one round alone."""
        if (circuit, index) not in self._parts:
            borrowed = self.recalled[circuit].rounds if self.borrows else ()
            rounds = [*borrowed, *self.rounds[circuit][: index + 1]]
            self._parts[circuit, index] = estimate_last_round(rounds, self.sums, self.duals)
        return self._parts[circuit, index]

    @property
    def _question(self) -> Hashable:
        return type(self).__name__, self.sums.fingerprint, self.circuits[0].sites

    @property
    def _served(self) -> list[Served]:
        """The rounds that the present calibration is read with."""
        return [
            Served(circuit, measured.stages, measured.shots)
            for circuit, rounds in enumerate(self.rounds)
            for measured in rounds
            if measured.detector is self.calibrator.calibration
        ]

    @property
    def _follows_need(self) -> bool:
        """Whether the probes change from round to round. Against drift, all must look alike."""
        plan = self.calibrator.plan
        return plan is not None and not plan.shots and not (plan.interleave and not self.precision)

    def _need(self, gain: float = 1.0) -> Need:
        """What the latest rounds ask of the calibration, with a design `gain` times better."""
        started = [circuit for circuit, rounds in enumerate(self.rounds) if rounds]
        sample = started[:: -(-len(started) // _ASSESSED_CIRCUITS)]
        parts = [self._part(circuit, len(self.rounds[circuit]) - 1) for circuit in sample]
        latest = [self.rounds[circuit][-1] for circuit in sample]
        sampling = sum(p.variance.sum() * r.shots for p, r in zip(parts, latest, strict=True))
        return self.calibrator.assess(latest[0], parts, sampling / gain)

    def _next_step(self, gain: float = 1.0) -> Step | None:
        if self.precision is None:
            return self.timetable.step_after(self._spent)
        plan = self.timetable.towards(self.precision, self.calibrator.can_top_up)
        if not (rounds := self.rounds[0]):
            return plan.pilot(self.adapt.first_round if self.adapt else None)
        total = self.statistics()[-1]
        calibrated = self._need().worth if self.calibrator.can_top_up else 0
        return plan.next_step(rounds, self._part(0, len(rounds) - 1), total, calibrated, gain)

    @property
    def _spent(self) -> list[int]:
        return [sum(measured.shots for measured in rounds) for rounds in self.rounds]

    def _next_draft(self) -> Draft | None:
        if (step := self._next_step()) is None:
            return None
        spent, number = self._spent, len(self.rounds[self.timetable.leader])
        turns = self.timetable.turns(step, spent)
        if step.same_design:
            designs = [Design.of(self.rounds[t.circuit][-1], self.planner.start) for t in turns]
        else:
            with serial_blas():
                designs = self._propose(turns)
            turns = self.timetable.turns(self._next_step(designs[0].gain) or step, spent)
        if not number:
            self.calibrator.begin(designs[0].povm.stages)
        self.calibrator.expire()
        rng = np.random.default_rng([self.entropy, number])
        need = self.calibrator.ledger.recall(self._question)
        if number and self._follows_need:
            need = self._need(designs[0].gain)
        return self._draw(self.calibrator, designs, turns, spent, need, self._served, rng)

    def _propose(self, turns: Sequence[Turn]) -> list[Design]:
        found: dict[Hashable, Design] = {}
        designs = []
        for turn in turns:
            own = self.rounds[turn.circuit]
            past = Recollection(own) if own else self.recalled[turn.circuit]
            key = id(past.rounds), self.planner.fixes_settings and turn.shots
            if key not in found:
                found[key] = self.planner.propose(self._outlook(turn, past))
            designs.append(found[key])
        return designs

    def _outlook(self, turn: Turn, past: Recollection) -> Outlook:
        # Tilting takes a second for each circuit, which the many of a gradient would not repay.
        may_tilt = len(self.circuits) == 1 and self.calibrator.has_model(self.circuits[0].sites)
        later, unit = turn.step.later * turn.repeats, turn.unit
        return Outlook(past.rounds, turn.shots, later, unit, past.distance, may_tilt, self.patient)

    def _draw(
        self,
        calibrator: Calibrator,
        designs: Sequence[Design],
        turns: Sequence[Turn],
        spent: Sequence[int],
        need: Need,
        served: Sequence[Served],
        rng: np.random.Generator,
    ) -> Draft:
        """A round's settings and probes, when each circuit has `spent` so many shots."""
        blanks, sites = [], self.circuits[0].sites
        for turn, design in zip(turns, designs, strict=True):
            given = sum(measured.weight for measured in self.rounds[turn.circuit])
            weight = turn.step.weighed(given, design.worth)
            blanks.append(Round(*draw(design, turn.shots, turn.unit, rng), weight, sites))
        leader = next(turn for turn in turns if turn.circuit == self.timetable.leader)
        places, placed, unit = [t.circuit for t in turns], self.circuits[0], leader.unit
        if calibrator.can_top_up:
            # A precision's own demand can wait for its last round, which knows best.
            least = 0 if leader.step.later else leader.step.calibration_shots
            served = [*served, *_serving(places, blanks)]
            probes = calibrator.probes_for(need, served, placed, least, unit, rng)
            budget = leader.shots
        else:
            budget = (calibrator.plan and calibrator.plan.shots) or 0
            progress = (
                1.0 if self.precision else (spent[leader.circuit] + leader.shots) / self.shots
            )
            probes = calibrator.probes(placed, blanks[0].stages, budget, progress, unit, rng)
        return Draft(
            [self.circuits[place] for place in places], blanks, probes, budget, rng, places
        )

    def _measure(self, draft: Draft) -> None:
        measured = measure(draft, self.sampler, self.calibrator, self.journal)
        self.calibrator.calibration, self.calibrator.wait = measured.calibration, measured.wait
        self.workload += measured.workload
        self.calibration_shots += measured.calibration_shots
        if old := measured.superseded:  # counts are independent of rounds, so all may use all
            new = measured.calibration
            self.rounds = [
                [replace(r, detector=new) if r.detector is old else r for r in rounds]
                for rounds in self.rounds
            ]
            self._parts.clear()
        for place, latest in zip(draft.places, measured.rounds, strict=True):
            self.rounds[place].append(latest)
        self.draft, unused = None, self.journal.settle()
        for callback in self.on_round:
            callback()
        if unused:
            warn(f"The resumed round differed from its jobs {unused}, and was measured anew.")
        for warning in measured.warnings:
            warn(warning)


def _serving(places: Sequence[int], blanks: Sequence[Round]) -> list[Served]:
    return [Served(place, r.stages, r.shots) for place, r in zip(places, blanks, strict=True)]
