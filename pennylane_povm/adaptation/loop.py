"""The round loop: propose a design, measure it together with any calibration, and repeat."""

import copy
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..calibration.calibration import with_latest
from ..calibration.calibrator import Calibrator
from ..calibration.ledger import Served
from ..calibration.need import Need
from ..checks import warn
from ..compute import serial_blas
from ..estimation.estimator import estimate_last_round
from ..estimation.paulis import PauliSums
from ..estimation.rounds import Round
from ..estimation.statistics import Statistics, running_means
from ..samplers.base import Placed, Sampler, Workload, even_repeats
from ..samplers.journal import Journal
from .design import Design, Outlook
from .drawing import draw
from .measuring import Draft, measure
from .memory import Recollection
from .options import Adapt
from .planner import Planner
from .precision import Precision
from .schedule import LEAST_UNITS, Step, is_warm, next_step, round_sizes

# Of a round of fixed settings. Fewer would leave many settings to chance, and some services send
# a circuit for each unit.
_AUTO_UNITS = 8_000
_PRECISION_GROWTH = 3.0  # slower than for a known budget, as each round may overshoot the need
_LIKELY_SHOTS = 40_000  # of a run to a precision, whose cap says little
_ASSESSED_CIRCUITS = 8  # of a batch, to learn what it needs of the calibration


class _Turn(NamedTuple):
    """One circuit's part in a round. Its step counts units of `repeats` shots."""

    circuit: int
    step: Step
    shots: int
    repeats: int


@dataclass
class Run:
    """One evaluation of a batch of circuits that share their sites, observables and jobs.

    The rounds are planned for the leader, the circuit with the most shots.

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
    entropy: int = 0
    on_round: list[Callable[[], None]] = field(default_factory=list)
    journal: Journal = field(default_factory=Journal)
    shots: int = field(init=False)  # the leader's budget
    repeats: int = field(init=False)  # the unit of the leader's rounds
    rounds: list[list[Round]] = field(init=False)  # for each circuit
    draft: Draft | None = None
    workload: Workload = field(default_factory=Workload)
    calibration_shots: int = 0
    _parts: dict[tuple[int, int], Statistics] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rounds = [[] for _ in self.circuits]
        self.shots = max(self.budgets)
        self._leader, self.repeats = self.budgets.index(self.shots), self._repeats(self.shots)
        sites, stages = self.circuits[0].sites, self.planner.start.stages
        self.calibrator.check(sites, stages, self.planner.moves_bases)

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
        sizes, spent, rng = self._sizes(), [0] * len(self.circuits), np.random.default_rng(0)
        need, served = calibrator.ledger.recall(self._question), list[Served]()
        while step := next_step(sizes, (self.shots - spent[self._leader]) // self.repeats):
            turns = self._turns(step, spent)
            outlook = self._outlook(max(turns, key=lambda turn: turn.shots), Recollection())
            design = self.planner.sketch(outlook, spent[self._leader])
            draft = self._draw(calibrator, [design] * len(turns), turns, spent, need, served, rng)
            served += _serving(draft.places, draft.blanks)
            need = Need.most(self.circuits[0].sites) if self._follows_need else need
            workload += self.sampler.workload(draft.batch)
            calibration_shots += sum(probe.request.shots for probe in draft.probes)
            calibrator.assume(draft.probes)
            for turn in turns:
                spent[turn.circuit] += turn.shots
        return workload, calibration_shots, len(sizes)

    def _part(self, circuit: int, index: int) -> Statistics:
        """The estimate from one round alone."""
        if (circuit, index) not in self._parts:
            rounds = self.rounds[circuit][: index + 1]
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

    def _sizes(self) -> list[int]:
        units, planner, adapt = self.shots // self.repeats, self.planner, self.adapt
        recalled = (sum(r.shots for r in each.rounds) for each in self.recalled)
        # Circuits whose bases move would each need a tomography of their own.
        shared = planner.moves_bases and len(self.circuits) > 1
        if adapt is None or shared or all(map(is_warm, recalled, self.budgets)):
            return [units]
        chosen = adapt.first_round or adapt.growth
        job_units = 0 if chosen else self.sampler.job_shots / self.repeats / len(self.circuits)
        first, growth = adapt.first_round or planner.first_round, adapt.growth or planner.growth
        sizes = round_sizes(
            units, first // self.repeats, growth, bool(adapt.first_round), job_units
        )
        most = min(planner.circuits or len(sizes), len(sizes))  # a round has at least one circuit
        return [*sizes[: most - 1], sum(sizes[most - 1 :])]

    def _next_step(self, gain: float = 1.0) -> Step | None:
        rounds = self.rounds[0]
        if self.precision is None:
            left = self.shots - self._spent[self._leader]
            return next_step(self._sizes(), left // self.repeats)
        adapt = self.adapt or Adapt()
        plan = Precision(
            self.precision,
            self.shots // self.repeats,
            self.repeats,
            adapt.growth or _PRECISION_GROWTH,
            self.shots if self.calibrator.can_top_up else 0,
            self.sampler.job_shots,
        )
        if not rounds:
            return plan.pilot(adapt.first_round)
        total = self.statistics()[-1]
        calibrated = self._need().worth if self.calibrator.can_top_up else 0
        return plan.next_step(rounds, self._part(0, len(rounds) - 1), total, calibrated, gain)

    @property
    def _spent(self) -> list[int]:
        return [sum(measured.shots for measured in rounds) for rounds in self.rounds]

    def _next_draft(self) -> Draft | None:
        if (step := self._next_step()) is None:
            return None
        spent, number = self._spent, len(self.rounds[self._leader])
        turns = self._turns(step, spent)
        if step.same_design:
            designs = [Design.of(self.rounds[t.circuit][-1], self.planner.start) for t in turns]
        else:
            with serial_blas():
                designs = self._propose(turns)
            turns = self._turns(self._next_step(designs[0].gain) or step, spent)
        if not number:
            self.calibrator.begin(designs[0].povm.stages)
        self.calibrator.expire()
        rng = np.random.default_rng([self.entropy, number])
        need = self.calibrator.ledger.recall(self._question)
        if number and self._follows_need:
            need = self._need(designs[0].gain)
        return self._draw(self.calibrator, designs, turns, spent, need, self._served, rng)

    def _turns(self, step: Step, spent: Sequence[int]) -> list[_Turn]:
        """The leader's step, and the others' in proportion. One too short for it waits."""
        done = spent[self._leader] + step.units * self.repeats
        is_last, turns = self.shots - done < self.repeats, []
        for circuit, (budget, used) in enumerate(zip(self.budgets, spent, strict=True)):
            repeats, own = self._repeats(budget), step
            if budget < self.shots:
                due = budget if is_last else budget * done // self.shots
                own = replace(step, units=(due - used) // repeats, later=(budget - due) // repeats)
                if own.units < LEAST_UNITS and not is_last:
                    continue
            shots = budget - used if is_last else own.units * repeats
            turns.append(_Turn(circuit, own, shots, repeats))
        return turns

    def _propose(self, turns: Sequence[_Turn]) -> list[Design]:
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

    def _outlook(self, turn: _Turn, past: Recollection) -> Outlook:
        # Tilting takes a second for each circuit, which the many of a gradient would not repay.
        may_tilt = len(self.circuits) == 1 and self.calibrator.has_model(self.circuits[0].sites)
        later, unit = turn.step.later * turn.repeats, self._unit(turn)
        return Outlook(past.rounds, turn.shots, later, unit, past.distance, may_tilt, self.patient)

    def _repeats(self, budget: int) -> int:
        likely = budget if self.precision is None else min(budget, _LIKELY_SHOTS)
        repeats = self.shots_per_setting or self.sampler.shots_per_setting(likely)
        return min(max(repeats, self.planner.least_repeats(budget)), budget)

    def _unit(self, turn: _Turn) -> int:
        if self.shots_per_setting or not self.planner.fixes_settings:
            return turn.repeats
        return even_repeats(turn.shots, min(turn.repeats, turn.shots // _AUTO_UNITS))

    def _draw(
        self,
        calibrator: Calibrator,
        designs: Sequence[Design],
        turns: Sequence[_Turn],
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
            blanks.append(Round(*draw(design, turn.shots, self._unit(turn), rng), weight, sites))
        leader = next(turn for turn in turns if turn.circuit == self._leader)
        places, placed, unit = [t.circuit for t in turns], self.circuits[0], self._unit(leader)
        if calibrator.can_top_up:
            # A precision's own demand can wait for its last round, which knows best.
            least = 0 if leader.step.later else leader.step.calibration_shots
            served = [*served, *_serving(places, blanks)]
            probes = calibrator.probes_for(need, served, placed, least, unit, rng)
            budget = leader.shots
        else:
            budget = (calibrator.plan and calibrator.plan.shots) or 0
            progress = 1.0 if self.precision else (spent[self._leader] + leader.shots) / self.shots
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
