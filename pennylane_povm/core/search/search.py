"""The decisions of the search: where to go, and whether to stop."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ..compute import serial_blas
from .allotment import first_allotment, line_shots, with_curvatures
from .excess import REACH, excess_after
from .model import Posterior, fit
from .rules import Rule
from .shrinkage import with_idle_parameters, with_redundancy
from .stencil import Allotment, Observation

_RADII = 0.05, 1.0, 1.5  # the least, first and largest length of a step
_SURE = 3.5  # standard deviations, for one of many curvatures to count as negative


class Search:
    """A trust-region Newton method on the posterior. Its observations and tolerance fix it.

    Attributes:
        x: the best guess of the minimum, and the next point to measure.
        excess: a likely bound on the energy at `x` above the local minimum.
        flat: the number of directions in which the energy may have no curvature.
    """

    def __init__(self, x: np.ndarray, tolerance: float) -> None:
        self.x, self.tolerance, self.excess, self.flat = x, tolerance, np.inf, 0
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
            posterior = with_idle_parameters(fit(self.observations, rng), travelled, rng)
            self._posterior = posterior = with_redundancy(posterior, self.tolerance / REACH, rng)
            move, saddle_depth = self._move(posterior)
            self._excess = excess_after(posterior, move, observation, rng)
        self._gain = max(-move @ (posterior.gradient + posterior.hessian @ move / 2), 0)
        self.x = observation.x + move / observation.scales
        self.excess, self.flat = self._excess.bound + saddle_depth, self._excess.flat

    def allot(self, rules: Sequence[Rule], left: int) -> Allotment:
        """The next step's shots. Its lines take at most `left`."""
        if not self.observations:
            return first_allotment(rules)
        known = self._posterior, self._excess
        lines = line_shots(self.observations, *known, self.tolerance, self._gain)
        lines *= min(left / lines.sum(), 1)
        return with_curvatures(lines, rules, self.observations[-1], *known)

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
