"""Neyman's allocation for a calibration: how many shots it should get, and of which probe states.

With n measurement shots and N of calibration the variance is s / n + c / N, which for a given total
is least at N / n = √(c / s). A probe state whose flips have the spread σ and move the estimate by g
adds (g σ)² / its shots, so a qubit's part of c is least with shots in proportion to |g| σ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..estimation.statistics import Statistics
from ..povms.detector import Site
from ..povms.stage import Stage
from .calibration import Calibration
from .experiments import Experiment

# Flips add as much to s as to c, so the best probes never call for more.
MOST_RATIO = 1.0
# For even probes the best ratio is 0.2 to 1.2 on molecules, and this costs at most a fifth more.
_BLIND_RATIO = 0.5
_POLES = np.array([0.5, 0.5, 0, 0, 0, 0])


@dataclass(frozen=True, eq=False)
class ProbeAllocation:
    """What some estimates ask of a calibration. Without arguments, a guess for unknown ones.

    Attributes:
        ratio: calibration shots for each measurement shot, √(c / s).
        shares: of the six probe states, for the sites whose native readout is all that is probed.
        worth: the shots in such shares that would be as good as the present calibration.
    """

    ratio: float | None = None
    shares: Mapping[Site, np.ndarray] = field(default_factory=dict)
    worth: int = 0

    @classmethod
    def most(cls, sites: Sequence[Site]) -> "ProbeAllocation":
        """The allocation that costs the most shots."""
        return cls(MOST_RATIO, dict.fromkeys(sites, np.eye(len(_POLES))[0]))

    def ratio_of(self, experiment: Experiment) -> float:
        """The ratio; or while it is unknown, a guess for this kind of experiment."""
        blind = _BLIND_RATIO if experiment.is_native_readout else MOST_RATIO
        return blind if self.ratio is None else self.ratio

    def shares_of(self, experiment: Experiment) -> np.ndarray:
        """The part of the shots for each of the experiment's circuits."""
        if experiment.is_native_readout:
            return self.shares.get(experiment.site, _POLES)
        return experiment.weights / experiment.weights.sum()


def optimal_allocation(
    calibration: Calibration,
    used: Sequence[tuple[Stage, Sequence[Experiment]]],
    parts: Sequence[Statistics],
    sampling: float,
) -> ProbeAllocation:
    """The allocation that gives some estimates the least sum of variances.

    Args:
        used: each wire's stage, and the experiments that its effects come from.
        parts: the estimates, all under this calibration.
        sampling: their s, summed.
    """
    slopes, tables, cost, variance, kinds = {}, [], 0.0, 0.0, set()
    for stage, experiments in used:
        site, last = experiments[0].site, experiments[-1]
        kinds |= {experiment.kind for experiment in experiments}
        source = calibration.response(site, stage).source
        if not (found := [part.shifts[source] for part in parts if source in part.shifts]):
            continue
        shifts = np.hstack(found)
        variance += np.sum(shifts**2)
        if last.is_native_readout:
            errors = calibration._fit(last).errors  # any further shifts are those of the sx gate
            slopes[site] = _slopes(errors, shifts[: len(errors)])
            tables.append(calibration._counts[last.key].table)
        else:
            cost += np.sum(shifts**2) * min(map(calibration._shots_of, experiments))

    shares = {}
    if slopes:
        spreads = _spreads(tables)
        for site, slope in slopes.items():
            if (total := slope @ spreads) > 0:
                shares[site] = slope * spreads / total
                cost += total**2
    ratio = min(np.sqrt(cost * len(kinds) / sampling), MOST_RATIO) if sampling > 0 else 0.0
    return ProbeAllocation(float(ratio), shares, int(cost / variance) if variance > 0 else 0)


def _slopes(errors: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """How far the estimates move with the chance of reading 0 in each of the six probe states.

    `errors` (J, 2, 4) are the readout's error directions, and `shifts` (J, estimates) the moves
    along them. J is 2 for a diagonal readout, which the states on the equator hardly affect.
    """
    offset, x, y, z = errors[:, 0].T
    chances = np.array([offset + z, offset - z, 2 * x, 2 * y][: len(errors)])
    slopes = np.zeros(4)
    slopes[: len(errors)] = np.linalg.norm(np.linalg.solve(chances.T, shifts), axis=1)
    return slopes[[0, 1, 2, 3, 2, 3]]


def _spreads(tables: Sequence[np.ndarray]) -> np.ndarray:
    """σ of each probe state (6,), from the counts of all qubits together.

    If a qubit's own counts chose its shares, a rate that came out low would get fewer shots to
    correct it, and all qubits' biases would add up.
    """
    poles = np.sum(tables, axis=0)[:2]
    rates = (poles[[0, 1], [1, 0]] + 0.5) / (poles.sum(axis=1) + 1)
    return np.pad(np.sqrt(rates * (1 - rates)), (0, 4), constant_values=0.5)
