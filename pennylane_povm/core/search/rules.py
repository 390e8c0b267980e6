"""Slope and curvature from energies along a line, on which the energy has known frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_MOST_LISTED = 200  # frequencies; a denser spectrum counts as a continuous band
# The slope's error at any frequency, relative to it. Shot noise is some ten times larger.
_ACCURACY = 1e-3
# Shifts this much denser than the band needs make the error fall exponentially with their number.
_OVERSAMPLING = 1.25
_MOST_SHIFTS = 12  # which reach that accuracy on any band
# A rough slope comes from one shift, and takes one frequency for all; both in units of the scale.
# It errs by a tenth on excitations, controlled rotations and the layers of spin models.
_ROUGH_SHIFT, _TYPICAL_FREQUENCY, _ROUGH_ERROR = 1.4, 0.8, 0.1


class Difference(NamedTuple):
    """E' = Σ weights × E(shifts), with this relative error."""

    shifts: np.ndarray
    weights: np.ndarray
    error: float = 0.0

    @classmethod
    def odd(cls, shifts: np.ndarray, weights: np.ndarray, error: float = 0.0) -> "Difference":
        """From the positive shifts."""
        return cls(np.append(shifts, -shifts), np.append(weights, -weights), error)

    @property
    def cost(self) -> float:
        """Shots × the slope's variance, over the same for an energy."""
        return float(np.abs(self.weights).sum() ** 2)


@dataclass(frozen=True, eq=False)
class Rule:
    """The derivatives along one parameter.

    Attributes:
        rough: a slope from two circuits, as couplings take the product of two slopes' circuits.
        curvature: E'' = Σ curvature × (E(shifts) - E(0)), at the shifts of `slope`.
        scale: the inverse of a distance over which the state changes as with one radian of a gate.
    """

    slope: Difference
    rough: Difference
    curvature: np.ndarray
    scale: float


@lru_cache(maxsize=1024)
def shift_rule(gates: tuple[tuple[float, ...], ...]) -> Rule:
    """The rule for a parameter that moves gates with these positive frequencies.

    The shifts are odd multiples of π / 2Ω, for the highest frequency Ω. By Bernstein's inequality
    no rule has smaller weights, so none needs fewer shots.
    """
    frequencies = _spectrum(gates)
    shifts, slope = _slope_weights(frequencies)
    even = 2 * (1 - np.cos(np.outer(frequencies, shifts))) / frequencies[:, None] ** 2
    curvature = np.linalg.lstsq(even, np.ones(len(even)), rcond=_ACCURACY)[0]
    # Several gates' changes of the state add up to something between their sum and their norm.
    scale = float(np.sqrt(frequencies[-1] * np.linalg.norm([max(gate) for gate in gates])))
    rough = exact = Difference.odd(shifts, slope)
    if len(frequencies) > 1:
        weight = _TYPICAL_FREQUENCY / (2 * np.sin(_TYPICAL_FREQUENCY * _ROUGH_SHIFT))
        rough = Difference.odd(np.array(_ROUGH_SHIFT / scale), scale * weight, _ROUGH_ERROR)
    return Rule(exact, rough, np.tile(curvature, 2), scale)


def _spectrum(gates: Sequence[Sequence[float]]) -> np.ndarray:
    """The positive sums of at most one frequency of each gate, with either sign."""
    highest, sums = sum(map(max, gates)), np.zeros(1)
    for gate in gates:
        sums = np.unique(np.abs(np.add.outer(sums, [0, *gate, *np.negative(gate)])))
        sums = sums[np.diff(sums, prepend=-np.inf) > 0.1 * _ACCURACY * highest]
        if len(sums) > _MOST_LISTED:
            return np.linspace(0, highest, _MOST_LISTED)[1:]
    return sums[1:]


def _slope_weights(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fewest shifts that give the slope at all these frequencies, and their weights."""
    for count in range(1, _MOST_SHIFTS + 1):
        for band in (frequencies[-1], _OVERSAMPLING * frequencies[-1]):
            shifts = (np.arange(count) + 0.5) * np.pi / band
            odd = 2 * np.sin(np.outer(frequencies, shifts)) / frequencies[:, None]
            weights = np.linalg.lstsq(odd, np.ones(len(odd)), rcond=1e-6)[0]
            # An exact fit of frequencies that nearly coincide may have huge weights.
            cheap = 2 * np.abs(weights).sum() <= _OVERSAMPLING * band
            if cheap and np.abs(odd @ weights - 1).max() <= _ACCURACY:
                return shifts, weights
    return shifts, weights
