"""Slope and curvature from energies along a line, on which the energy has known frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

_MOST_LISTED = 200  # frequencies; a denser spectrum counts as a continuous band
# The slope's error at any frequency, relative to it. Shot noise is some ten times larger.
_ACCURACY = 1e-3
# Shifts this much denser than the band needs make the error fall exponentially with their number.
_OVERSAMPLING = 1.25
_MOST_SHIFTS = 12  # which reach that accuracy on any band
# Where there are several frequencies, a mixed difference over 1 / scale takes this one for all,
# in units of the scale, and errs by about so much: in one gate, and in several.
_TYPICAL_FREQUENCY, _MIXED_ERRORS = 0.8, (0.05, 0.12)


@dataclass(frozen=True, eq=False)
class Rule:
    """E' = Σ slope (E(s) - E(-s)) and E'' = Σ curvature (E(s) + E(-s) - 2 E(0)), over shifts s.

    Attributes:
        scale: the inverse of a distance over which the state changes as with one radian of a gate.
        corner: the shift for a mixed derivative, over which E changes by ± `lever` × E'.
        corner_error: the relative error of `lever`.
    """

    shifts: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    scale: float
    corner: float
    lever: float
    corner_error: float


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
    if len(frequencies) == 1:
        return Rule(shifts, slope, curvature, scale, shifts[0], 1 / scale, 0.0)
    lever = np.sin(_TYPICAL_FREQUENCY) / (_TYPICAL_FREQUENCY * scale)
    return Rule(shifts, slope, curvature, scale, 1 / scale, lever, _MIXED_ERRORS[len(gates) > 1])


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
