"""Measuring rounds that have been drawn, and giving them a calibration of their own time."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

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


Parts = Sequence[tuple[PendingRound, Sequence[Placed]]]  # of several runs, each with its circuits


@dataclass(frozen=True, eq=False)
class Measured:
    """What came of some pending rounds. `rounds` and `workloads` have an entry for each."""

    rounds: list[dict[int, Round]]
    workloads: list[Workload]
    superseded: Calibration | None = None  # an earlier calibration that the rounds' own improves on
    warnings: Sequence[str] = ()


def measure(parts: Parts, sampler: Sampler, calibrator: Calibrator, journal: Journal) -> Measured:
    """Run the rounds together, and then new probes if the calibration expired while they waited.

    Until all their jobs are in, only the journal changes. So a call that fails can be repeated.
    """
    requests, rng, began = _requests(parts), copy.deepcopy(parts[0][0].rng), time.time()
    outcomes, period = _run(sampler, requests, rng, journal)
    wait, workloads = time.time() - began, _divided(sampler.workload(requests), parts)
    results, probes, counts, stream = [], [], list[np.ndarray](), iter(outcomes)
    for pending, _ in parts:
        results.append(list(islice(stream, len(pending.blanks))))
        probes += pending.probes
        counts += islice(stream, len(pending.probes))
    date, warnings = period.start, []
    if is_replaced := calibrator.is_expired_at(period.stop):
        renewal: list[Probe] = []
        for pending, circuits in parts:
            request, shots = pending.requests(circuits)[0], pending.calibration_shots
            renewal += calibrator.renewal(request, probes + renewal, shots, rng)
        if renewal and not period.observed:
            is_replaced = False
            warnings.append(
                "A job was found finished, and it is unknown whether it ran before its calibration "
                "expired. If not, drift may have biased the estimate by more than stderr."
            )
        elif renewal:
            requests = [probe.request for probe in renewal]
            renewed, later = _run(sampler, requests, rng, journal)
            date = date if probes else later.start
            counts, probes = counts + renewed, probes + renewal
            work = sampler.workload(requests)
            workloads[0] += replace(work, calibration_shots=work.shots)
            warnings += calibrator.too_far_apart(later.stop - period.stop)
    calibrator.note_round(wait, is_replaced)
    superseded = calibrator.calibration if probes else None
    warnings += calibrator.absorb(probes, counts, date)
    rounds = [
        {
            place: replace(fill(blank, own, rng), detector=calibrator.calibration, time=period.stop)
            for (place, blank), own in zip(pending.blanks.items(), result, strict=True)
        }
        for (pending, _), result in zip(parts, results, strict=True)
    ]
    return Measured(rounds, workloads, superseded, warnings)


def rehearse(parts: Parts, sampler: Sampler, calibrator: Calibrator, journal: Journal) -> Measured:
    """As `measure`, with nothing sent. The calibrator counts the probes as measured."""
    calibrator.assume([probe for pending, _ in parts for probe in pending.probes])
    workloads = _divided(sampler.workload(_requests(parts)), parts)
    return Measured([pending.blanks for pending, _ in parts], workloads)


def _requests(parts: Parts) -> list[Request]:
    return [request for pending, circuits in parts for request in pending.requests(circuits)]


def _divided(whole: Workload, parts: Parts) -> list[Workload]:
    """Each part has its own shots, and circuits in proportion. The first takes all the rest."""
    shares = []
    for pending, _ in parts:
        calibration = sum(probe.request.shots for probe in pending.probes)
        shots = calibration + sum(blank.shots for blank in pending.blanks.values())
        circuits = whole.circuits * shots // whole.shots
        shares.append(Workload(circuits=circuits, shots=shots, calibration_shots=calibration))
    circuits = whole.circuits - sum(share.circuits for share in shares)
    shares[0] += replace(whole, circuits=circuits, shots=0, rounds=1)
    return shares


def _run(
    sampler: Sampler, requests: list[Request], rng: np.random.Generator, journal: Journal
) -> tuple[list[np.ndarray], Period]:
    journal.period, start = None, time.time()
    outcomes = sampler.run(requests, rng, journal)
    return outcomes, journal.period or Period(start, time.time())
