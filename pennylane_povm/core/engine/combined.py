"""Results that are functions of several expectation values, as post-processing makes them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..estimation.estimator import Report
from ..estimation.propagation import Function, linearise, propagate
from ..records.result import Progress, Result, mitigation_fields
from .outcome import Outcome, further_shots


def combined_results(
    outcomes: Sequence[Outcome], function: Function, errors: np.ndarray
) -> list[Result | None]:
    """A result for each of the function's numbers by the delta method; None if it is constant.

    The function takes all the outcomes' values, which are known to about `errors`.
    """
    values = np.concatenate([each.values for each in outcomes])
    local = linearise(function, values, errors)
    statistics = propagate([each.statistics for each in outcomes], local.jacobian)
    # Neither the remainder nor a reference may hide a flag by widening the error bar.
    reliable = statistics.reliable & local.holds
    if any(each.estimator.uncorrected is not each.estimator for each in outcomes):
        plain = [replace(each, estimator=each.estimator.uncorrected) for each in outcomes]
        reliable &= propagate([each.statistics for each in plain], local.jacobian).reliable
    stderr = replace(statistics, variance=statistics.variance + local.remainder**2).stderr
    calibration = np.sqrt(statistics.calibration_variance)
    owners = np.repeat(range(len(outcomes)), [len(each.problem.sums) for each in outcomes])
    reports = [each.report for each in outcomes] if outcomes[0].problem.mitigation else []
    report = _combined_report(reports, function, values, local.jacobian) if reports else None
    results: list[Result | None] = []
    for index, value in enumerate(function(values).tolist()):
        places = np.unique(owners[local.jacobian[index] != 0]).tolist()
        if not places and local.holds[index]:
            results.append(None)
            continue
        used = [outcomes[place] for place in places or range(len(outcomes))]
        if report:
            own = (reports[place] for place in places or range(len(outcomes)))
            least = min(own, key=lambda each: each.kept or np.inf)
            report = replace(report, sector=least.sector, kept=least.kept)
        shots, error = sum(each.record.shots for each in used), float(stderr[index])
        results.append(
            Result(
                value,
                error,
                float(calibration[index]),
                shots,
                reliable=bool(reliable[index]),
                history=(Progress(shots, value, error),),
                record=used[0].record if len(used) == 1 else None,
                **further_shots(used),
                **mitigation_fields(report, index, used[0].problem.observables[0]),
            )
        )
    return results


def _combined_report(
    reports: Sequence[Report], function: Function, values: np.ndarray, jacobian: np.ndarray
) -> Report:
    added = [each.correction for each in reports if each.correction is not None]
    with np.errstate(all="ignore"):
        plain = function(np.concatenate([each.unmitigated for each in reports]))
        change = function(values) - function(values - np.concatenate(added)) if added else None
    biases = [each.systematic for each in reports if each.systematic is not None]
    fidelities = [each.fidelity for each in reports if each.fidelity is not None]
    if len(biases) < len(reports):
        return Report(plain, change)
    # The same noise causes all the biases, so they may well add up.
    systematic = np.sum(np.abs(jacobian) * np.concatenate(biases), axis=1, where=jacobian != 0)
    least = np.fmin.reduce(np.where(jacobian != 0, np.concatenate(fidelities), np.nan), axis=1)
    return Report(plain, change, systematic=systematic, fidelity=least)
