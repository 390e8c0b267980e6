"""Keeping a device calibrated: which tomography to run, and when."""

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


class Calibrator:
    """Holds a device's calibration. Without a plan it only guards a given one."""

    def __init__(self, source: CalibrationPlan | Calibration | None, backend: str) -> None:
        self.plan = source if isinstance(source, CalibrationPlan) else None
        self.calibration = source if isinstance(source, Calibration) else None
        self._backend = backend
        self._assumed: Counter[Hashable] = Counter()
        if self.calibration is not None and self.calibration.backend != backend:
            raise ValueError(
                f"The calibration is of {self.calibration.backend!r}, not of {backend!r}."
            )

    @property
    def is_given(self) -> bool:
        """Whether the user supplied the calibration."""
        return self.plan is None and self.calibration is not None

    @property
    def can_top_up(self) -> bool:
        """Whether the number of calibration shots is ours to choose."""
        return self.plan is not None and self.plan.shots is None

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

    def expire(self, stages: Sequence[Stage]) -> None:
        """Forget what a new evaluation, which starts with these stages, must not use."""
        if self.plan is None or self.calibration is None:
            return
        age = (datetime.now(UTC) - self.calibration.date).total_seconds()
        expired = self.plan.interleave or age > self.plan.max_age
        self.calibration = None if expired else self.calibration._keeping(stages)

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

    def absorb(self, probes: Sequence[Probe], outcomes: Sequence[np.ndarray]) -> list[str]:
        """Pool new counts into the calibration, and return what is newly suspicious in it."""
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
        new = Calibration(self._backend, datetime.now(UTC), shots, counts, gate, findings)
        known = self.calibration.check() if self.calibration else []
        self.calibration = self.calibration + new if self.calibration else new
        return [finding for finding in self.calibration.check() if finding not in known]

    def assume(self, probes: Sequence[Probe]) -> None:
        """Count these probes as measured. For forecasts, on a copy."""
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
        return model if method == "model" else [*model, Experiment("povm", site, stage)]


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
    request = Request(
        Placed(tuple(experiment.site for experiment in experiments), placed.circuit),
        tuple(experiment.circuits for experiment in experiments),
        np.ascontiguousarray(settings, np.uint8),
        np.full(count, repeats),
        blank=experiments[0].kind != "ancilla" or placed.circuit is None,
    )
    return Probe(tuple(experiments), request)
