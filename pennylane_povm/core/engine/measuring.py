"""Measuring a round that has been drawn, and giving it a calibration of its own time."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..calibration.calibration import Calibration
from ..calibration.calibrator import Calibrator
from ..calibration.probes import Probe
from ..design.drawing import fill
from ..estimation.rounds import Round
from ..povms.request import Placed, Request
from .journal import Journal, Period
from .sampler import Sampler, Workload


@dataclass(frozen=True, eq=False)
class Draft:
    """A round that is drawn but not yet measured. Measuring it again asks for the same jobs."""

    circuits: Sequence[Placed]
    blanks: list[Round]  # for each circuit, its round with outcomes that are all zero
    probes: list[Probe]
    calibration_shots: int  # for each tomography, should the calibration have to be renewed
    rng: np.random.Generator  # for all that follows the drawing; only copies of it are used
    places: Sequence[int] = (0,)  # of its circuits among the run's

    @cached_property
    def requests(self) -> list[Request]:
        """For each circuit."""
        pairs = zip(self.circuits, self.blanks, strict=True)
        return [Request(placed, r.stages, r.settings, r.repeats) for placed, r in pairs]

    @property
    def batch(self) -> list[Request]:
        """All that is sent together."""
        return [*self.requests, *(probe.request for probe in self.probes)]


@dataclass(frozen=True, eq=False)
class Measured:
    """What came of a draft."""

    rounds: list[Round]  # for each circuit
    calibration: Calibration | None  # that the rounds are read with
    superseded: Calibration | None  # an earlier one that it contains and improves on
    wait: float  # seconds until the batch came back
    workload: Workload
    calibration_shots: int
    warnings: list[str]


def measure(draft: Draft, sampler: Sampler, calibrator: Calibrator, journal: Journal) -> Measured:
    """Run the draft, and then new probes if the calibration expired while it waited.

    Only the journal changes, so a call that fails can be repeated.
    """
    calibrator, rng, began = copy.copy(calibrator), copy.deepcopy(draft.rng), time.time()
    outcomes, period = _run(sampler, draft.batch, rng, journal)
    wait, workload = time.time() - began, sampler.workload(draft.batch)
    probes, date, warnings = draft.probes, period.start, []

    if calibrator.is_expired_at(period.stop):
        first = draft.requests[0]
        renewal = calibrator.renewal(first, probes, draft.calibration_shots, rng)
        if renewal and not period.observed:
            warnings.append(
                "A job was found finished, and it is unknown whether it ran before its calibration "
                "expired. If not, drift may have biased the estimate by more than stderr."
            )
        else:
            if renewal:
                requests = [probe.request for probe in renewal]
                renewed, later = _run(sampler, requests, rng, journal)
                outcomes, probes = outcomes + renewed, probes + renewal
                workload += sampler.workload(requests)
                date = date if draft.probes else later.start
                warnings += calibrator.too_far_apart(later.stop - period.stop)
            calibrator.calibration = None

    superseded = calibrator.calibration if probes else None
    warnings += calibrator.absorb(probes, outcomes[len(draft.requests) :], date)
    rounds = [
        replace(fill(blank, own, rng), detector=calibrator.calibration, time=period.stop)
        for blank, own in zip(draft.blanks, outcomes, strict=False)
    ]
    shots = sum(probe.request.shots for probe in probes)
    return Measured(rounds, calibrator.calibration, superseded, wait, workload, shots, warnings)


def _run(
    sampler: Sampler, requests: list[Request], rng: np.random.Generator, journal: Journal
) -> tuple[list[np.ndarray], Period]:
    journal.period, start = None, time.time()
    outcomes = sampler.run(requests, rng, journal)
    return outcomes, journal.period or Period(start, time.time())
