"""Cutting settings with unequal shots into few jobs and few circuits, without a spare shot.

A PUB gives all its circuits one number of shots, its unit. A setting with n shots is paid out like
change: in as many circuits of the largest unit as fit, then of the next. The smallest unit divides
every n. More units mean fewer circuits, but some services take only one unit in a job.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pennylane_povm.core.calibration.probes import largest_divisor

_ENOUGH_MERGING = 4  # circuits for each distinct setting; fewer are not worth another unit
_MOST_UNITS = 12
_CANDIDATES = 32  # units to try of each kind: the commonest totals, and a geometric series


@dataclass(frozen=True, eq=False)
class Demand:
    """One circuit's distinct settings. Costs are shares of what a job may hold of each resource."""

    totals: np.ndarray  # (settings,) shots
    per_pub: np.ndarray  # (resources,)
    per_circuit: np.ndarray  # (resources,)
    per_shot: np.ndarray  # (resources,)


@dataclass(frozen=True, eq=False)
class Pub:
    """Circuits of one demand with equal shots."""

    demand: int
    shots: int
    settings: np.ndarray  # (circuits,) indices into the demand's totals
    offsets: np.ndarray  # (circuits,) how many of its setting's shots come before each circuit's


Job = list[Pub]


def pack(demands: Sequence[Demand], units_per_job: int, most_shots: int) -> list[Job]:
    """The fewest jobs found, and among those the fewest units that merge equal settings well.

    Args:
        units_per_job: how many different numbers of shots one job may hold.
        most_shots: of one circuit.
    """
    totals = np.concatenate([demand.totals for demand in demands])
    enough = _ENOUGH_MERGING * int(np.sum(-(-totals // most_shots)))
    best: tuple[tuple[int, int], list[Job]] | None = None
    for units in _unit_sets(totals, most_shots):
        least_jobs = -(-len(units) // units_per_job)
        if best is not None and best[0] <= (least_jobs, enough):
            break
        jobs = _fill(demands, units, units_per_job)
        score = len(jobs), max(count_circuits(jobs), enough)
        if best is None or score < best[0]:
            best = score, jobs
    assert best is not None
    return best[1]


def count_circuits(jobs: Sequence[Job]) -> int:
    """The circuits of all PUBs."""
    return sum(len(pub.settings) for job in jobs for pub in job)


def _unit_sets(totals: np.ndarray, most_shots: int) -> Iterator[list[int]]:
    """Sets of one unit, two units and so on, each chosen greedily for the fewest circuits."""
    values, weights = np.unique(totals, return_counts=True)
    divisor = int(np.gcd.reduce(values))
    smallest = largest_divisor(divisor, min(divisor, most_shots))
    largest = min(int(values[-1]), most_shots)
    commonest = values[np.argsort(-weights * np.log(values), kind="stable")[:_CANDIDATES]]
    tried = np.concatenate([commonest, np.geomspace(smallest, largest, _CANDIDATES).round()])
    candidates = np.unique(np.minimum(tried, largest).astype(np.int64) // smallest * smallest)

    def best_beside(others: list[int]) -> int:
        sets = np.sort([[smallest, *others, unit] for unit in candidates])
        left, circuits = np.tile(values, (len(sets), 1)), np.zeros(len(sets), np.int64)
        for unit in sets.T[::-1]:
            taken, left = np.divmod(left, unit[:, None])
            circuits += taken @ weights
        return int(candidates[circuits.argmin()])

    chosen: list[int] = []
    for _ in range(_MOST_UNITS):
        yield sorted({smallest, *chosen}, reverse=True)
        chosen.append(best_beside(chosen))
        for _ in chosen:  # each unit was the best only beside those before it
            chosen = [*chosen[1:], best_beside(chosen[1:])]


def _fill(demands: Sequence[Demand], units: Sequence[int], units_per_job: int) -> list[Job]:
    """Jobs that are filled one after another, with descending units."""
    jobs: list[Job] = []
    room = np.zeros_like(demands[0].per_pub)
    for whole in _pubs(demands, units):
        demand = demands[whole.demand]
        each = demand.per_circuit + whole.shots * demand.per_shot
        start = 0
        while start < len(whole.settings):
            fitting = _fitting(room - demand.per_pub, each)
            if fitting < 1 or len({whole.shots, *(pub.shots for pub in jobs[-1])}) > units_per_job:
                jobs.append([])
                room = np.ones_like(room)
                fitting = max(1, _fitting(room - demand.per_pub, each))
            part = slice(start, min(start + fitting, len(whole.settings)))
            jobs[-1].append(
                Pub(whole.demand, whole.shots, whole.settings[part], whole.offsets[part])
            )
            room, start = room - demand.per_pub - (part.stop - start) * each, part.stop
    return jobs


def _fitting(room: np.ndarray, each: np.ndarray) -> int:
    return int(np.min(room[each > 0] / each[each > 0]) + 1e-6)  # an exact fit survives rounding


def _pubs(demands: Sequence[Demand], units: Sequence[int]) -> Iterator[Pub]:
    left = [demand.totals for demand in demands]
    for unit in units:
        for index, demand in enumerate(demands):
            circuits, done = left[index] // unit, demand.totals - left[index]
            left[index] = left[index] % unit
            settings = np.repeat(np.arange(len(circuits)), circuits)
            ranks = np.arange(len(settings)) - (circuits.cumsum() - circuits)[settings]
            yield Pub(index, unit, settings, done[settings] + unit * ranks)
