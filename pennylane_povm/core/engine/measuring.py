"""Measuring a round that has been drawn, and giving it a calibration of its own time."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
class PendingRound:
    """A round that is drawn but not yet measured. Measuring it again asks for the same jobs."""

    blanks: dict[int, Round]  # by each circuit's place in the run, with outcomes that are all zero
    probes: list[Probe]
    calibration_shots: int  # for each tomography, should the calibration have to be renewed
    rng: np.random.Generator  # for all that follows the drawing; only copies of it are used

    def requests(self, circuits: Sequence[Placed]) -> list[Request]:
        """All that is sent together: a request for each circuit, and then the probes."""
        own = [
            Request(circuits[i], r.stages, r.settings, r.repeats) for i, r in self.blanks.items()
        ]
        return [*own, *(probe.after(circuits[0]).request for probe in self.probes)]


@dataclass(frozen=True, eq=False)
class Measured:
    """What came of a pending round."""

    rounds: dict[int, Round]
    workload: Workload
    superseded: Calibration | None = None  # an earlier calibration that the rounds' own improves on
    warnings: Sequence[str] = ()


def measure(
    pending: PendingRound,
    circuits: Sequence[Placed],
    sampler: Sampler,
    calibrator: Calibrator,
    journal: Journal,
) -> Measured:
    """Run the round, and then new probes if the calibration expired while it waited.

    Until all its jobs are in, only the journal changes. So a call that fails can be repeated.
    """
    requests, rng, began = pending.requests(circuits), copy.deepcopy(pending.rng), time.time()
    outcomes, period = _run(sampler, requests, rng, journal)
    wait, workload = time.time() - began, sampler.workload(requests)
    probes, date, warnings = pending.probes, period.start, []
    if is_replaced := calibrator.is_expired_at(period.stop):
        renewal = calibrator.renewal(requests[0], probes, pending.calibration_shots, rng)
        if renewal and not period.observed:
            is_replaced = False
            warnings.append(
                "A job was found finished, and it is unknown whether it ran before its calibration "
                "expired. If not, drift may have biased the estimate by more than stderr."
            )
        elif renewal:
            requests = [probe.request for probe in renewal]
            renewed, later = _run(sampler, requests, rng, journal)
            outcomes, probes = outcomes + renewed, probes + renewal
            workload += sampler.workload(requests)
            date = date if pending.probes else later.start
            warnings += calibrator.too_far_apart(later.stop - period.stop)
    calibrator.note_round(wait, is_replaced)
    superseded = calibrator.calibration if probes else None
    warnings += calibrator.absorb(probes, outcomes[len(pending.blanks) :], date)
    rounds = {
        place: replace(fill(blank, own, rng), detector=calibrator.calibration, time=period.stop)
        for (place, blank), own in zip(pending.blanks.items(), outcomes, strict=False)
    }
    return Measured(rounds, workload + overhead_of(probes), superseded, warnings)


def overhead_of(probes: Sequence[Probe]) -> Workload:
    """What marks a workload as one round with these probes."""
    return Workload(rounds=1, calibration_shots=sum(probe.request.shots for probe in probes))


def _run(
    sampler: Sampler, requests: list[Request], rng: np.random.Generator, journal: Journal
) -> tuple[list[np.ndarray], Period]:
    journal.period, start = None, time.time()
    outcomes = sampler.run(requests, rng, journal)
    return outcomes, journal.period or Period(start, time.time())
