"""One circuit's expectation values within a batch, mitigated if the device is to."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.calibration.calibrator import CalibrationPlan
from ..core.checks import warn
from ..core.engine.loop import Run
from ..core.estimation.cross_fitting import estimate_rounds
from ..core.estimation.rounds import Round
from ..core.estimation.statistics import Statistics
from ..core.mitigation.origin import Origin
from ..core.mitigation.reference import Reference
from ..core.records.mitigating import Effects, unmitigated_values
from ..core.records.record import Record, to_results
from ..core.records.result import Result
from .tasks import Task

_STALE = 2  # times `max_age`: a reference may be that old when a run of that length begins


@dataclass(eq=False)
class Evaluation:
    """The expectation values of one shot copy of one tape. It has data once it is measured."""

    tape: int
    task: Task
    shots: int
    run: Run = field(init=False)
    position: int = field(init=False)  # among the run's circuits
    record: Record = field(init=False)
    kept: float | None = None  # the share of the state that lay in the sector
    reference: Reference | None = None
    reference_run: Run | None = None  # if the reference was measured in the same batch

    @property
    def rounds(self) -> list[Round]:
        """Those measured so far."""
        return self.run.rounds[self.position]

    @property
    def origin(self) -> Origin:
        """What its record is to know of the circuit."""
        return Origin(self.task.mitigation.proof, self.reference)

    @cached_property
    def history(self) -> list[Statistics]:
        """The estimate after each round."""
        history, mitigation = self.run.statistics(self.position), self.task.mitigation
        if mitigation.ratios and mitigation.weighted:  # only a gradient reads these, for the values
            return [replace(history[-1], value=mitigation.ratios.numerators(self.rounds))]
        return list(map(self._corrected, history))

    def check(self, plan: CalibrationPlan | None, is_step: bool) -> None:
        """Refuse a sector that holds too little of the data, and warn of a stale reference.

        A search's step may have circuits too small to tell: it goes by their wide error bars.
        """
        if (ratios := self.task.mitigation.ratios) and not self.task.mitigation.weighted:
            projected = ratios.history(self.rounds)[len(self.rounds) - 1]
            if not is_step:
                ratios.require_defined(projected)
            self.kept = projected.kept
        if self.reference is not None:
            gap = self.rounds[-1].time - self.reference.rounds[-1].time
            if abs(gap) > _STALE * (plan or CalibrationPlan()).max_age:
                warn(
                    f"The reference was measured {abs(gap):.0f} s apart from the circuit. Drift "
                    "may have biased the estimate by more than stderr."
                )

    @cached_property
    def effects(self) -> Effects:
        """What mitigation did to the final values."""
        if (ratios := self.task.mitigation.ratios) is None:
            plain = self.run.statistics(self.position)[-1].value
        else:
            plain = unmitigated_values(self.rounds, self.run.sums, self.run.duals)
        return Effects(
            plain, self._correction.value if self._correction else None, ratios, self.kept
        )

    def with_covariance(self, corrected: bool = True) -> Statistics:
        """The final estimate with its covariances, and with its reference if `corrected`."""
        run, rounds = self.run, self.rounds
        final = (self.history if corrected else run.statistics(self.position))[-1]
        if final.covariance is not None:
            return final
        if len(final.value) == 1:
            return replace(final, covariance=np.diag(final.variance))
        final = estimate_rounds(rounds, run.sums, run.duals, covariance=True)[len(rounds) - 1]
        return self._corrected(final) if corrected else final

    def results(self, mitigated: bool) -> list[Result]:
        """One for each observable. If `mitigated`, they show what that did."""
        results = to_results(self.record, self.task.observables, dict(enumerate(self.history)))
        if mitigated:
            results = list(map(self.effects.shown_in, results, range(len(results))))
        return [replace(result, **further_shots([self])) for result in results]

    @cached_property
    def _correction(self) -> Statistics | None:
        question = self.task.sums, self.run.duals, self.task.mitigation.ratios
        return (
            self.reference.correction(*question, self.record.calibration)
            if self.reference
            else None
        )

    def _corrected(self, statistics: Statistics) -> Statistics:
        return statistics + self._correction if self._correction else statistics


def further_shots(evaluations: list[Evaluation]) -> dict[str, Any]:
    """The `calibration_shots` and `reference_shots` of a result that comes from these."""
    references = {id(run): run for each in evaluations if (run := each.reference_run)}
    runs = {id(each.run): each.run for each in evaluations} | references
    return {
        "calibration_shots": sum(run.calibration_shots for run in runs.values()),
        "reference_shots": sum(r.shots for run in references.values() for r in run.rounds[0]),
    }
