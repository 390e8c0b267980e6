"""The decisions of the search: where to go, whether to stop, and what to measure next."""

from itertools import combinations

import numpy as np
from scipy.optimize import brentq

from ..compute import serial_blas
from .excess import REACH, excess_after
from .model import Posterior, fit
from .shrinkage import shrink
from .stencil import LEAST_SHOTS, Allotment, Observation

_RADII = 0.05, 1.0, 1.5  # the least, first and largest length of a step
_SURE = 3.5  # standard deviations, for one of many curvatures to count as negative
_FIRST_LINE_SHOTS = 300  # enough to tell the scale of the curvatures and the noise
# A step aims to cut the energy lost to noise so many times, but not below this part of what the
# last move gained: precision is wasted on a point that is soon left behind.
_REFINEMENT, _PART_OF_GAIN = 4.0, 0.1
_MOST_SHRUNK = 0.1  # of a slope's variance, as far as the plan relies on shrinkage
_LEAST_STEP_SHOTS = 1_000  # fewer are not worth a job, and their variance is too rough to stop on
_LEAST_GROWTH = 0.08  # a step's part of all shots so far, which bounds the number of steps
# The least and most shots for pairs, beside those for lines. They get half of what is to be saved.
_PAIR_SHARES = 0.02, 0.5
# Pairs in one step for each parameter, at those two shares. Each takes four circuits.
_PAIR_COUNTS = 0.5, 2.0
_PAIR_ERROR = 0.3  # of a coupling A[i, j] / √(aᵢ aⱼ); a coarser one is not worth its circuits


class Search:
    """A trust-region Newton method on the posterior. It is a function of its observations alone.

    Attributes:
        x: the best guess of the minimum, and the next point to measure.
        excess: a likely bound on the energy at `x` above the local minimum.
    """

    def __init__(self, x: np.ndarray, tolerance: float) -> None:
        self.x, self.tolerance, self.excess = x, tolerance, np.inf
        self.observations: list[Observation] = []
        self._radius, self._gain, self._is_cut_short = _RADII[1], 0.0, False

    @property
    def converged(self) -> bool:
        """Whether `x` is likely within the tolerance."""
        return bool(self.excess <= self.tolerance)

    def add(self, observation: Observation) -> None:
        """Learn from a step, and move on."""
        if self.observations:
            self._adjust_radius(self.observations[-1], observation)
        self.observations.append(observation)
        rng = np.random.default_rng(0)
        with serial_blas():
            travelled = (observation.x - self.observations[0].x) * observation.scales
            plain = fit(self.observations, rng)
            self._posterior = posterior = shrink(plain, travelled, rng)
            move, saddle_depth = self._move(posterior)
            self._excess = excess_after(posterior, move, observation, rng)
        self._variances = plain.gradients.var(axis=0)  # without shrinkage
        self._gain = max(-move @ (posterior.gradient + posterior.hessian @ move / 2), 0)
        self.x = observation.x + move / observation.scales
        self.excess = self._excess.bound + saddle_depth

    def allot(self, left: int) -> Allotment:
        """The next step's shots: n ∝ √(cost × weight) for each line, less what it has already."""
        count = len(self.x)
        if not self.observations:
            lines = np.full(count, float(_FIRST_LINE_SHOTS))
            # Gates that nearly undo each other are most often neighbours.
            pairs = sorted(combinations(range(count), 2), key=lambda pair: pair[1] - pair[0])
            shots = dict.fromkeys(pairs[:count], 4.0 * LEAST_SHOTS)
            return Allotment(_centre_shots(lines), lines, shots)
        last, excess = self.observations[-1], self._excess
        costs = last.line_shots * last.gradient_variance / last.scales**2
        held, variances = costs / self._variances, self._posterior.gradients.var(axis=0)
        costs *= np.clip(variances / self._variances, _MOST_SHRUNK, 1)
        goal = self.tolerance / excess.spread
        aim = max(excess.weights @ variances / _REFINEMENT, _PART_OF_GAIN * self._gain, goal)
        shares = np.sqrt(costs * excess.weights)
        lines = np.maximum(shares * shares.sum() / aim - held, 0)
        least = _LEAST_GROWTH * sum(each.line_shots.sum() for each in self.observations)
        lines += max(least - lines.sum(), 0) * shares / shares.sum()
        lines = np.maximum(lines, max(_FIRST_LINE_SHOTS, _LEAST_STEP_SHOTS / count))
        lines *= min(left / lines.sum(), 1)
        return Allotment(_centre_shots(lines), lines, self._pairs(lines.sum()))

    def _pairs(self, line_shots: float) -> dict[tuple[int, int], float]:
        """The pairs whose couplings are most worth measuring, with their shots."""
        last, posterior, excess = self.observations[-1], self._posterior, self._excess
        share = np.clip((excess.inflation - 1) / 2, *_PAIR_SHARES)
        count = len(self.x) * np.interp(np.log(share), np.log(_PAIR_SHARES), _PAIR_COUNTS)
        budget = share * line_shots
        first, second = np.triu_indices(len(self.x), 1)
        relative = last.pair_costs / last.scales**2 / posterior.amplitudes
        needs = np.maximum(relative[first] * relative[second] / _PAIR_ERROR**2, 4 * LEAST_SHOTS)
        softness = excess.weights * posterior.amplitudes
        worth = posterior.unprobed[first, second] ** 2 * softness[first] * softness[second] / needs
        best = np.argsort(-worth, kind="stable")[: int(np.ceil(count))]
        best = best[np.cumsum(needs[best]) <= budget]
        shots = budget * needs[best] / needs[best].sum()
        return {(first[k], second[k]): n for k, n in zip(best, shots, strict=True)}

    def _move(self, posterior: Posterior) -> tuple[np.ndarray, float]:
        """The step to take, and how far the energy may fall along negative curvatures."""
        curvatures, doubt, axes = posterior.principal_axes
        slopes, noise = posterior.gradient @ axes, np.std(posterior.gradients @ axes, axis=0)
        # Where the curvature is lost in noise, Newton's step would be noise as well.
        stiffness = np.sqrt(curvatures**2 + doubt**2 + (noise / REACH) ** 2)
        depths = np.maximum(-curvatures - _SURE * doubt, 0) * REACH**2 / 2
        downhill = np.where(slopes < 0, 1, -1)
        force = downhill * np.maximum(np.abs(slopes), (depths > 0) * stiffness * REACH)

        def overshoot(damping: float) -> float:
            return float(np.linalg.norm(force / (stiffness + damping))) - self._radius

        self._is_cut_short, damping = overshoot(0) > 0, 0.0
        if self._is_cut_short:
            most = np.linalg.norm(force) / self._radius
            damping = brentq(overshoot, 0, most, xtol=1e-9 * most)
        return axes @ (force / (stiffness + damping)), float(depths.sum())

    def _adjust_radius(self, before: Observation, after: Observation) -> None:
        """Shrink it if the last move gained much less than foreseen; widen it if it held back."""
        move = after.x - before.x
        length = float(np.linalg.norm(move * after.scales))
        # The trapezoid rule is the more precise for short moves, and the energies for long ones.
        gains = before.value - after.value, -move @ (before.gradient + after.gradient) / 2
        variances = (
            before.value_variance + after.value_variance,
            move**2 @ (before.gradient_variance + after.gradient_variance) / 4
            + (self._posterior.remainder.mean() * length**3) ** 2,
        )
        gain, variance = min(zip(gains, variances, strict=True), key=lambda pair: pair[1])
        if gain + 2 * np.sqrt(variance) < self._gain / 4:
            self._radius = max(length / 2, _RADII[0])
        elif self._is_cut_short and gain > self._gain / 2:
            self._radius = min(1.5 * self._radius, _RADII[2])


def _centre_shots(lines: np.ndarray) -> float:
    """The centre serves the curvatures only, which need far less precision than the slopes."""
    return lines.sum() / (4 * len(lines) + 4)
