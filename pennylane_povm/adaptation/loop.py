"""The round loop: propose a POVM, measure it together with any calibration, and repeat."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..calibration.calibrator import Calibrator
from ..checks import warn
from ..estimation.estimator import estimate_last_round
from ..estimation.paulis import PauliSums
from ..estimation.rounds import Round
from ..estimation.statistics import Statistics, running_means
from ..povms.povm import POVM
from ..samplers.base import Placed, Request, Sampler, Workload
from ..samplers.journal import Journal
from .drawing import draw_settings
from .measuring import Draft, measure
from .options import Adapt
from .schedule import Precision, Step, fixed_steps, next_fixed_step
from .strategies import History, Strategy


@dataclass
class Run:
    """One evaluation of a batch of circuits that share their sites, observables and POVMs.

    All that has been measured stays in `rounds` and `journal`, whatever interrupts the run, and
    the round under way stays in `draft`, so that going on asks for the same jobs. Each round's
    randomness derives from `entropy`.
    """

    sampler: Sampler
    calibrator: Calibrator
    strategy: Strategy
    adapt: Adapt | None  # None measures in one round
    duals: str
    circuits: Sequence[Placed]
    sums: PauliSums
    shots: int
    repeats: int
    precision: float | None = None
    entropy: int = 0
    warm: History = ()
    on_round: list[Callable[[], None]] = field(default_factory=list)
    journal: Journal = field(default_factory=Journal)
    rounds: list[list[Round]] = field(init=False)  # for each circuit
    draft: Draft | None = None
    workload: Workload = field(default_factory=Workload)
    calibration_shots: int = 0
    _parts: dict[tuple[int, int], Statistics] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rounds = [[] for _ in self.circuits]
        sites, stages = self.circuits[0].sites, self.strategy.start.stages
        self.calibrator.check(sites, stages, self.strategy.moves_circuits)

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

    def statistics(self, circuit: int = 0) -> list[Statistics]:
        """The estimate after each round; the last uses all of them."""
        rounds = self.rounds[circuit]
        for index in range(len(rounds)):
            if (circuit, index) not in self._parts:
                part = estimate_last_round(rounds[: index + 1], self.sums, self.duals)
                self._parts[circuit, index] = part
        parts = [self._parts[circuit, index] for index in range(len(rounds))]
        return running_means(parts, [measured.weight for measured in rounds])

    def forecast(self) -> tuple[Workload, int, int]:
        """The workload, calibration shots and rounds of a run to the cap. Nothing is sent."""
        calibrator, povm = copy.copy(self.calibrator), self.strategy.start
        calibrator.begin(povm.stages)
        calibrator.expire()
        workload, calibration_shots, done = Workload(), 0, 0
        rng = np.random.default_rng(0)
        steps = self._fixed_steps()
        for index, step in enumerate(steps):
            if index and self.strategy.moves_circuits:  # any other POVM needs its own tomography
                moved = [replace(old, parameters=old.parameters + 1e-3) for old in povm.locals]
                povm = POVM.product(moved)
            draft = self._draw(calibrator, povm, step, done, rng)
            workload += self.sampler.workload(draft.batch)
            calibration_shots += sum(probe.request.shots for probe in draft.probes)
            calibrator.assume(draft.probes)
            done += draft.requests[0].shots
        return workload, calibration_shots, len(steps)

    def _fixed_steps(self) -> list[Step]:
        settings, strategy = self.shots // self.repeats, self.strategy
        # Shifted circuits must share one POVM, and a warm start has nothing left to learn.
        if self.adapt is None or len(self.circuits) > 1 or self.warm:
            return [Step(settings, settings)]
        return fixed_steps(
            settings,
            self.repeats,
            self.adapt.first_round or strategy.first_round,
            self.adapt.growth or strategy.growth,
            strategy.maturity,
            exact_first=self.adapt.first_round is not None,
            job_shots=0 if self.adapt.first_round or self.adapt.growth else self.sampler.job_shots,
        )

    def _next_step(self) -> Step | None:
        rounds = self.rounds[0]
        if self.precision is None:
            left = self.shots - sum(measured.shots for measured in rounds)
            return next_fixed_step(self._fixed_steps(), left // self.repeats)
        adapt = self.adapt or Adapt()
        most = max(self.shots, self.calibrator.budget(self.shots, pilot=False))
        plan = Precision(
            self.precision,
            self.shots // self.repeats,
            self.repeats,
            adapt.growth or max(self.strategy.growth, 3.0),
            most if self.calibrator.can_top_up else 0,
            self.sampler.job_shots,
        )
        if not rounds:
            return plan.pilot(adapt.first_round)
        total = self.statistics()[-1]
        calibrated = self.calibrator.least_shots(rounds[-1].sites, rounds[-1].povm.stages)
        return plan.next_step(rounds, self._parts[0, len(rounds) - 1], total, calibrated)

    def _next_draft(self) -> Draft | None:
        if (step := self._next_step()) is None:
            return None
        started = bool(self.rounds[0])
        history = self.rounds if started else self.warm
        if step.same_povm:
            povm = history[0][-1].povm
        else:
            povm = self.strategy.propose(history, step, warm=not started)
        if not started:
            self.calibrator.begin(povm.stages)
        self.calibrator.expire()
        rng = np.random.default_rng([self.entropy, len(self.rounds[0])])
        done = sum(measured.shots for measured in self.rounds[0])
        return self._draw(self.calibrator, povm, step, done, rng)

    def _draw(
        self, calibrator: Calibrator, povm: POVM, step: Step, done: int, rng: np.random.Generator
    ) -> Draft:
        """A round's requests and probes, after `done` shots."""
        repeats = np.full(step.settings, self.repeats)
        if (left := self.shots - done - int(repeats.sum())) < self.repeats:
            repeats[-1] += left
        requests = []
        for placed in self.circuits:
            counts, settings = draw_settings(povm, step.settings, rng)
            requests.append(Request(placed, povm.stages, settings, repeats))
        to_precision = self.precision is not None
        shots = max(step.calibration_shots, calibrator.budget(self.shots, pilot=to_precision))
        progress = 1.0 if to_precision else (done + int(repeats.sum())) / self.shots
        probes = calibrator.probes(
            self.circuits[0], povm.stages, shots, progress, self.repeats, rng
        )
        return Draft(povm, counts, step.weight, requests, probes, shots, rng)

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
        for rounds, latest in zip(self.rounds, measured.rounds, strict=True):
            rounds.append(latest)
        self.draft, unused = None, self.journal.settle()
        for callback in self.on_round:
            callback()
        if unused:
            warn(f"The resumed round differed from its jobs {unused}, and was measured anew.")
        for warning in measured.warnings:
            warn(warning)
