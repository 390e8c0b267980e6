"""The circuits of one step, and the derivatives that their energies give."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..engine.allocation import divide_shots
from ..estimation.statistics import Statistics
from .observation import Observation
from .rules import Difference, Rule

LEAST_SHOTS = 16  # of a circuit, if the cap allows; fewer show too little of its spread
# A circuit's variance per shot leans on the step's average, as if that came from so many shots:
# rare outcomes make the variance of few shots too small.
_BORROWED_SHOTS = 50


class Pair(NamedTuple):
    """The coupling of two parameters, as the product of a difference along each."""

    indices: tuple[int, int]
    differences: tuple[Difference, Difference]
    shots: float

    @property
    def weights(self) -> np.ndarray:
        """Of the energies on the grid of both shifts."""
        return np.outer(*(each.weights for each in self.differences)).ravel()

    @property
    def error(self) -> float:
        """The relative error that no shots can lower."""
        return sum(each.error for each in self.differences)


class Allotment(NamedTuple):
    """The shots of a step: for the centre, each parameter's line, and some pairs."""

    centre: float
    lines: np.ndarray
    pairs: Sequence[Pair]


class Energies(NamedTuple):
    """Estimates at several points."""

    values: np.ndarray
    variances: np.ndarray  # from each one's own shots
    shifts: np.ndarray  # (sources, points): errors that they share, such as a calibration's

    @classmethod
    def of(cls, energies: Sequence[Statistics]) -> "Energies":
        """From the statistics of each."""
        sources = {s: len(shift) for each in energies for s, shift in each.shifts.items()}
        shifts = [
            np.hstack([each.shifts.get(source, np.zeros((size, 1))) for each in energies])
            for source, size in sources.items()
        ]
        return cls(
            np.concatenate([each.value for each in energies]),
            np.concatenate([each.variance for each in energies]),
            np.vstack([np.zeros((0, len(energies))), *shifts]),
        )


class Stencil:
    """Displacements (points, parameters) from the centre, which is the first, and their shots."""

    def __init__(
        self, rules: Sequence[Rule], allotment: Allotment, most_shots: int, least: int = LEAST_SHOTS
    ) -> None:
        self._rules, self._pairs, axes = rules, allotment.pairs, np.eye(len(rules))
        moves, wanted = [np.zeros((1, len(rules)))], [np.array([allotment.centre])]
        for rule, axis, shots in zip(rules, axes, allotment.lines, strict=True):
            moves.append(np.outer(rule.slope.shifts, axis))
            wanted.append(_by_size(rule.slope.weights, shots))
        for pair in self._pairs:
            grid = np.array(list(product(*(each.shifts for each in pair.differences))))
            moves.append(grid @ axes[list(pair.indices)])
            wanted.append(_by_size(pair.weights, pair.shots))
        self._edges = np.cumsum([len(part) for part in wanted])[:-1]
        self.displacements = np.concatenate(moves)
        shares = np.maximum(np.concatenate(wanted), least)
        total = min(round(shares.sum()), most_shots)
        least = min(least, total // len(shares))
        self.shots = divide_shots(total, shares - least, least)

    def observe(self, x: np.ndarray, energies: Energies) -> Observation:
        """The derivatives at the centre `x`."""
        values, shots, count = energies.values, self.shots, len(self._rules)
        costs = shots * energies.variances
        # Outcomes that never varied must not make a derivative infinitely precise.
        average = max(np.average(costs, weights=shots), np.ptp(values) ** 2 / shots.sum(), 1e-24)
        costs = (shots * costs + _BORROWED_SHOTS * average) / (shots + _BORROWED_SHOTS)
        variances, points = costs / shots, np.split(np.arange(len(shots)), self._edges)

        slopes, curvatures = np.zeros((2, count, len(shots)))
        lines = points[1 : count + 1]
        for index, (rule, own) in enumerate(zip(self._rules, lines, strict=True)):
            slopes[index, own], curvatures[index, own] = rule.slope.weights, rule.curvature
            curvatures[index, 0] = -rule.curvature.sum()
        hessian, precision = np.diag(curvatures @ values), np.diag(1 / (curvatures**2 @ variances))
        for pair, own in zip(self._pairs, points[count + 1 :], strict=True):
            (i, j), entry = pair.indices, pair.weights @ values[own]
            variance = pair.weights**2 @ variances[own] + (pair.error * entry) ** 2
            hessian[i, j] = hessian[j, i] = entry
            precision[i, j] = precision[j, i] = 1 / variance
        return Observation(
            x=x,
            scales=np.array([rule.scale for rule in self._rules]),
            value=float(values[0]),
            value_variance=float(variances[0]),
            gradient=slopes @ values,
            covariance=np.diag(slopes**2 @ variances),
            shared_error=np.asarray(np.linalg.qr(energies.shifts @ slopes.T, mode="r")),
            bias=np.zeros(count),
            hessian=hessian,
            hessian_precision=precision,
            redundant=np.zeros((0, count)),
            line_shots=np.array([shots[own].sum() for own in lines]),
            is_joint=False,
            centre_cost=float(costs[0]),
        )


def _by_size(weights: np.ndarray, shots: float) -> np.ndarray:
    return shots * np.abs(weights) / np.abs(weights).sum()
