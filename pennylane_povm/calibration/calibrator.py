"""Keeping a device calibrated: which tomography to run, and when."""

import copy
import time
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ..checks import require_choice, require_count, require_number, warn
from ..povms.detector import Site
from ..povms.stage import Stage
from ..samplers.base import Placed, Request, even_repeats
from .calibration import Calibration
from .diagnostics import find_crosstalk
from .experiments import KINDS, Counts, Experiment, model_experiments
from .model import gate_channel
from .storage import Conditions

_LEAST_SHOTS = 200
_AUTO_SHOTS = (10_000, 50_000)
_PILOT_SHOTS = 4_000
_CIRCUITS = 100  # enough combinations of neighbours' probes to show crosstalk
_MOST_CIRCUITS = 2_000
_STALE = timedelta(days=1)


@dataclass(frozen=True, kw_only=True)
class CalibrationPlan:
    """How a device calibrates itself.

    Args:
        shots: for each tomography, of all qubits in parallel. By default an evaluation's shots,
            kept between 10,000 and 50,000, and more if `precision=` needs them.
        method: "model" measures the parts of a detector model once, and predicts any POVM from
            it. "tomography" measures each POVM as implemented, again whenever it changes. "both"
            steers by the model and estimates by tomography, as the paper does. "auto" takes
            "model" for wires without an ancilla and "tomography" for the others.
        interleave: calibrate anew in every evaluation, spread over its rounds, against drift.
        max_age: the seconds after which a calibration is measured again.
        gate_noise: the noise after each single-qubit rotation, as a depolarising strength or a
            Pauli transfer matrix. With the default, the fitted parts absorb it.
    """

    shots: int | None = None
    method: str = "auto"
    interleave: bool = False
    max_age: float = 3600.0
    gate_noise: Any = 0.0

    def __post_init__(self) -> None:
        if self.shots is not None:
            require_count("Calibration shots", self.shots, least=_LEAST_SHOTS)
        require_choice("method", self.method, ("auto", "model", "tomography", "both"))
        require_number("max_age", self.max_age, above=0)
        gate_channel(self.gate_noise)


@dataclass(frozen=True, eq=False)
class Probe:
    """One kind of experiment, on all the qubits that need it at once."""

    experiments: tuple[Experiment, ...]
    request: Request

    @classmethod
    def of(
        cls,
        placed: Placed,
        experiments: Sequence[Experiment],
        settings: np.ndarray,
        repeats: np.ndarray,
    ) -> "Probe":
        """The probe that runs these rows (settings, experiments) of the experiments' circuits."""
        request = Request(
            Placed(tuple(experiment.site for experiment in experiments), placed.circuit),
            tuple(experiment.circuits for experiment in experiments),
            np.ascontiguousarray(settings, np.min_scalar_type(settings.max())),
            repeats,
            blank=experiments[0].kind != "ancilla" or placed.circuit is None,
        )
        return cls(tuple(experiments), request)


class Calibrator:
    """Holds a device's calibration. Without a plan it only guards a given one."""

    def __init__(
        self,
        source: CalibrationPlan | Calibration | None,
        backend: str,
        conditions: Conditions = None,
    ) -> None:
        self.plan = source if isinstance(source, CalibrationPlan) else None
        self.calibration = source if isinstance(source, Calibration) else None
        self._backend, self._conditions = backend, conditions
        self._assumed: Counter[Hashable] = Counter()
        self.wait = 0.0  # the seconds that the last round took, queue included
        if self.calibration is not None:
            self.calibration.require_fit(backend, conditions)

    @property
    def is_given(self) -> bool:
        """Whether the user supplied the calibration."""
        return self.plan is None and self.calibration is not None

    @property
    def can_top_up(self) -> bool:
        """Whether the number of calibration shots is ours to choose."""
        return self.plan is not None and self.plan.shots is None

    def has_model(self, sites: Sequence[Site]) -> bool:
        """Whether the effects of any projective bases will be known, without more tomography."""
        if self.plan is not None:
            return self.plan.method in ("auto", "model")
        return self.calibration is None or all(map(self.calibration.noise, sites))

    def budget(self, shots: int, pilot: bool) -> int:
        """The shots of each tomography for an evaluation, or for the pilot of a precision run."""
        if self.plan is None:
            return 0
        return self.plan.shots or (_PILOT_SHOTS if pilot else int(np.clip(shots, *_AUTO_SHOTS)))

    def check(self, sites: Sequence[Site], stages: Sequence[Stage], stages_change: bool) -> None:
        """Refuse a given calibration that does not fit."""
        if self.plan is not None or self.calibration is None:
            return
        for site, stage in zip(sites, stages, strict=True):
            self.calibration.response(site, stage)
            if stages_change and self.calibration.noise(site) is None:
                raise ValueError(
                    f"The calibration has no detector model of qubit {site.qubit!r}, so it cannot "
                    'follow an adapting POVM. Calibrate with method="model", or pass adapt=False.'
                )
        if datetime.now(UTC) - self.calibration.date > _STALE:
            warn(f"The calibration dates from {self.calibration.date:%Y-%m-%d}, and devices drift.")

    def begin(self, stages: Sequence[Stage]) -> None:
        """Forget what a new evaluation, which starts with these stages, must not use."""
        if self.plan is not None and self.calibration is not None:
            self.calibration = None if self.plan.interleave else self.calibration._keeping(stages)

    def restore(self, calibration: Calibration | None) -> None:
        """Go on from an interrupted run's calibration, if that was made under today's options."""
        if self.plan is not None:
            fits = calibration is not None and not calibration._differences(self._conditions)
            self.calibration = calibration if fits else None

    def expire(self) -> None:
        """Forget a calibration that would be too old by the time the next round has run."""
        if self.is_expired_at(time.time() + self.wait):
            self.calibration = None

    def is_expired_at(self, moment: float) -> bool:
        """Whether the plan's calibration is too old for shots at this `time.time()`."""
        if self.plan is None or self.calibration is None:
            return False
        return moment - self.calibration.date.timestamp() > self.plan.max_age

    def probes(
        self,
        placed: Placed,
        stages: Sequence[Stage],
        shots: int,
        progress: float,
        repeats: int,
        rng: np.random.Generator,
    ) -> list[Probe]:
        """What is missing for each tomography to have `shots`.

        Interleaved tomography keeps pace with `progress`, the part of the run that will be done.
        Probes take the round's `repeats` (0 for none) if they can, so that both share one job.
        """
        if self.plan is None:
            return []
        if self.plan.interleave:
            shots = max(_LEAST_SHOTS, round(shots * progress))
        wanted = [e for pair in zip(placed.sites, stages, strict=True) for e in self._needs(*pair)]
        missing = {experiment: shots - self._shots_of(experiment) for experiment in wanted}
        probes = []
        for kind in KINDS:
            chosen = [e for e in wanted if e.kind == kind and missing[e] > shots // 20]
            if chosen:
                probes.append(_probe(placed, chosen, max(missing[e] for e in chosen), repeats, rng))
        return probes

    def renewal(
        self, request: Request, sent: Sequence[Probe], shots: int, rng: np.random.Generator
    ) -> list[Probe]:
        """The probes that a request needs if it can rely on no others than those `sent` with it."""
        fresh = copy.copy(self)
        fresh.calibration = None
        fresh.assume(sent)
        if fresh.least_shots(request.placed.sites, request.stages):
            return []
        return fresh.probes(request.placed, request.stages, shots, 1.0, 0, rng)

    def too_far_apart(self, seconds: float) -> list[str]:
        """A warning, if a renewal came back too long after the round that it is for."""
        if self.plan is None or seconds <= self.plan.max_age:
            return []
        return [
            f"The calibration expired while a round was queued, and the new one ran {seconds:.0f} "
            f"s after it, beyond max_age={self.plan.max_age:g}. Drift may have biased the estimate "
            "by more than stderr. With interleave=True, every job calibrates itself."
        ]

    def absorb(
        self, probes: Sequence[Probe], outcomes: Sequence[np.ndarray], date: float | None = None
    ) -> list[str]:
        """Pool new counts into the calibration, and return what is newly suspicious in it.

        `date` is the earliest that they can have been measured, in seconds since 1970; or now.
        """
        if self.plan is None or not probes:
            return []
        counts, findings = [], []
        for probe, result in zip(probes, outcomes, strict=True):
            request = probe.request
            shapes = [(len(stage.angles), stage.outcomes) for stage in request.stages]
            settings = np.repeat(request.settings, request.repeats, axis=0).astype(np.int64)
            codes = settings * [width for _, width in shapes] + result
            for experiment, column, shape in zip(probe.experiments, codes.T, shapes, strict=True):
                table = np.bincount(column, minlength=shape[0] * shape[1]).reshape(shape)
                counts.append(Counts(experiment, table))
            if request.blank:
                findings += find_crosstalk(probe.experiments, codes, shapes)
        shots = sum(probe.request.shots for probe in probes)
        gate = gate_channel(self.plan.gate_noise)
        measured = datetime.fromtimestamp(date or time.time(), UTC)
        new = Calibration(self._backend, measured, shots, counts, gate, findings, self._conditions)
        known = self.calibration.check() if self.calibration else []
        self.calibration = self.calibration + new if self.calibration else new
        return [finding for finding in self.calibration.check() if finding not in known]

    def assume(self, probes: Sequence[Probe]) -> None:
        """Count these probes as measured. For planning, on a copy."""
        self._assumed = self._assumed + Counter(
            {e.key: probe.request.shots for probe in probes for e in probe.experiments}
        )

    def least_shots(self, sites: Sequence[Site], stages: Sequence[Stage]) -> int:
        """The shots of the smallest tomography that these stages rely on; 0 without a plan."""
        if self.plan is None:
            return 0
        pairs = zip(sites, stages, strict=True)
        return min(self._shots_of(e) for pair in pairs for e in self._needs(*pair))

    def _shots_of(self, experiment: Experiment) -> int:
        measured = self.calibration._shots_of(experiment) if self.calibration else 0
        return measured + self._assumed[experiment.key]

    def _needs(self, site: Site, stage: Stage) -> list[Experiment]:
        assert self.plan is not None
        method = self.plan.method
        if method == "auto":
            method = "tomography" if stage.has_ancilla else "model"
        model = [] if method == "tomography" else model_experiments(site)
        return model if method == "model" else [*model, Experiment("stage", site, stage)]


def _probe(
    placed: Placed,
    experiments: list[Experiment],
    shots: int,
    repeats: int,
    rng: np.random.Generator,
) -> Probe:
    patterns = [experiment.pattern for experiment in experiments]
    cycle = max(map(len, patterns))
    if not repeats or not 2 * cycle <= shots // repeats <= _MOST_CIRCUITS:
        repeats = even_repeats(shots, shots // max(_CIRCUITS, 2 * cycle))
    count = max(shots // repeats, cycle)
    # Independent orders on each qubit put every probe beside every other.
    settings = np.array([rng.permutation(np.resize(pattern, count)) for pattern in patterns]).T
    return Probe.of(placed, experiments, settings, np.full(count, repeats))
