"""The round loop: propose a POVM, measure it together with any calibration, and repeat."""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..calibration.calibrator import Calibrator, Probe
from ..checks import warn
from ..estimation.estimator import estimate_last_round
from ..estimation.paulis import PauliSums
from ..estimation.rounds import Round, raw_codes
from ..estimation.statistics import Statistics, running_means
from ..povms.povm import POVM
from ..samplers.base import Journal, Placed, Request, Sampler, Workload
from .drawing import draw_labels, draw_settings
from .options import Adapt
from .schedule import Precision, Step, fixed_steps
from .strategies import History, Strategy


@dataclass
class Run:
    """One evaluation of a batch of circuits that share their sites, observables and POVMs.

    All that has been measured stays in `rounds` and `journal`, whatever interrupts the run.
    Each round's randomness derives from `entropy`, so a restored run asks for the same jobs.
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
    workload: Workload = field(default_factory=Workload)
    calibration_shots: int = 0
    _parts: dict[tuple[int, int], Statistics] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rounds = [[] for _ in self.circuits]
        sites, stages = self.circuits[0].sites, self.strategy.start.stages
        self.calibrator.check(sites, stages, self.strategy.moves_circuits)

    def execute(self) -> None:
        """Measure the rounds that are still missing."""
        while step := self._next_step():
            started = bool(self.rounds[0])
            history = self.rounds if started else self.warm
            if step.same_povm:
                povm = history[0][-1].povm
            else:
                povm = self.strategy.propose(history, step, warm=not started)
            if not started:
                self.calibrator.expire(povm.stages)
            self._measure(povm, step)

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
        calibrator.expire(povm.stages)
        workload, calibration_shots, done = Workload(), 0, 0
        rng = np.random.default_rng(0)
        steps = self._fixed_steps()
        for index, step in enumerate(steps):
            if index and self.strategy.moves_circuits:  # any other POVM needs its own tomography
                moved = [replace(old, parameters=old.parameters + 1e-3) for old in povm.locals]
                povm = POVM.product(moved)
            _, requests, probes = self._requests(calibrator, povm, step, done, rng)
            workload += self.sampler.workload([*requests, *(probe.request for probe in probes)])
            calibration_shots += sum(probe.request.shots for probe in probes)
            calibrator.assume(probes)
            done += step.settings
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
        )

    def _next_step(self) -> Step | None:
        rounds = self.rounds[0]
        if self.precision is None:
            steps = self._fixed_steps()
            return steps[len(rounds)] if len(rounds) < len(steps) else None
        adapt = self.adapt or Adapt()
        most = max(self.shots, self.calibrator.budget(self.shots, pilot=False))
        plan = Precision(
            self.precision,
            self.shots // self.repeats,
            self.repeats,
            adapt.growth or max(self.strategy.growth, 3.0),
            most if self.calibrator.can_top_up else 0,
        )
        if not rounds:
            return plan.pilot(adapt.first_round)
        total = self.statistics()[-1]
        calibrated = self.calibrator.least_shots(rounds[-1].sites, rounds[-1].povm.stages)
        return plan.next_step(rounds, self._parts[0, len(rounds) - 1], total, calibrated)

    def _requests(
        self, calibrator: Calibrator, povm: POVM, step: Step, done: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, list[Request], list[Probe]]:
        """A round's settings per component, requests and probes, after `done` settings."""
        repeats = np.full(step.settings, self.repeats)
        done += step.settings
        if done == self.shots // self.repeats:
            repeats[-1] += self.shots % self.repeats
        requests = []
        for placed in self.circuits:
            counts, settings = draw_settings(povm, step.settings, rng)
            requests.append(Request(placed, povm.stages, settings, repeats))
        to_precision = self.precision is not None
        shots = max(step.calibration_shots, calibrator.budget(self.shots, pilot=to_precision))
        progress = 1.0 if to_precision else done / (self.shots // self.repeats)
        probes = calibrator.probes(
            self.circuits[0], povm.stages, shots, progress, self.repeats, rng
        )
        return counts, requests, probes

    def _measure(self, povm: POVM, step: Step) -> None:
        rng = np.random.default_rng([self.entropy, len(self.rounds[0])])
        done = sum(len(measured.settings) for measured in self.rounds[0])
        counts, requests, probes = self._requests(self.calibrator, povm, step, done, rng)
        everything = [*requests, *(probe.request for probe in probes)]
        outcomes = self.sampler.run(everything, rng, self.journal)
        self.workload += self.sampler.workload(everything)
        self.calibration_shots += sum(probe.request.shots for probe in probes)

        detector = self.calibrator.calibration
        for rounds, request, result in zip(self.rounds, requests, outcomes, strict=False):
            labels = None
            if any(local.relabelling is not None for local in povm.locals):
                codes = raw_codes(povm, request.settings, request.repeats, result)
                labels = draw_labels(povm, codes, rng)
            data = request.settings, request.repeats, result
            sites = request.placed.sites
            rounds.append(
                Round(povm, counts, *data, step.weight, sites, labels, detector, time.time())
            )

        findings = self.calibrator.absorb(probes, outcomes[len(requests) :])
        if probes:  # calibration is independent of the rounds, so all of them use all of it
            detector = self.calibrator.calibration
            self.rounds = [[replace(r, detector=detector) for r in old] for old in self.rounds]
            self._parts.clear()
        for callback in self.on_round:
            callback()
        for finding in findings:
            warn(finding)
