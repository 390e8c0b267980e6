"""The decisions of the search: where to go, and whether to stop."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ..compute import serial_blas
from .allotment import (
    first_allotment,
    least_joint_shots,
    needed_shots,
    priorities,
    with_curvatures,
)
from .commutators import Priorities
from .excess import REACH, excess_after
from .model import Posterior, fit
from .observation import Observation
from .rules import Rule
from .stencil import Allotment

_RADIUS = 1.0  # of a step, in natural lengths; the energy is a sum of sines, so one size fits all
_SURE = 3.5  # standard deviations, for one of many curvatures to count as negative
_PATIENCE = 32  # on a plateau, it spends so many times the shots that took it there
# Commutators get more terms once those that they leave out may cost this part of the tolerance.
_MOST_BIAS, _MORE_EFFORT = 0.2, 4


def saddle_depths(curvatures: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """How far the energy surely falls within reach, along each curvature that is negative."""
    return np.maximum(-curvatures - _SURE * errors, 0) * REACH**2 / 2


class Search:
    """A trust-region Newton method on the posterior. Its observations and tolerance fix it.

    Attributes:
        x: the best guess of the minimum, and the next point to measure.
        excess: a likely bound on the energy at `x` above the local minimum.
        flat: the number of directions in which no minimum is in sight.
        added: the gates of a pool that the circuit has grown by; see `GrowingSearch`.
        effort: how many times more terms than usual the commutators have turned out to need.
    """

    added: tuple[int, ...] = ()
    grows = False

    def __init__(self, x: np.ndarray, tolerance: float) -> None:
        self.x, self.tolerance, self.excess, self.flat = x, tolerance, np.inf, 0
        self.observations: list[Observation] = []
        self.effort, self.spent = 1.0, 0
        self._gain = 0.0
        self._stalled_since = np.inf  # the shots spent when it last seemed to have arrived

    @property
    def converged(self) -> bool:
        """Whether `x` is likely within the tolerance."""
        return bool(self.excess <= self.tolerance) and not self.flat

    @property
    def is_stalled(self) -> bool:
        """Whether it stands on a plateau, and many more shots have shown no way down."""
        return self.spent > _PATIENCE * self._stalled_since

    def add(self, observation: Observation, shots: int) -> None:
        """Learn from a step that took so many shots, and move on."""
        self.observations.append(observation)
        self.spent += shots
        rng = np.random.default_rng(0)
        with serial_blas():
            self._advance(fit(self.observations, rng), rng)
        last = self.observations[-1]
        bias = self._excess.weights @ (last.bias / last.scales) ** 2
        if bias > _MOST_BIAS * max(self.tolerance, self._gain):
            self.effort *= _MORE_EFFORT

    def retreat(self, x: np.ndarray) -> None:
        """Go to this point instead, of which nothing can be claimed yet."""
        self.x, self.excess = x, max(self.excess, self.tolerance) + self._gain + 1e-300

    def priorities(self, scales: np.ndarray) -> Priorities:
        """What the next step's derivatives are worth."""
        return priorities(self._posterior, self._excess, scales)

    def joint_shots(self) -> int:
        """The shots of the next step, if it measures commutators."""
        least = least_joint_shots(len(self.x))
        if not self.observations or not self.observations[-1].is_joint:
            return least
        return max(round(self._needed_shots().sum()), least)

    def allot(self, rules: Sequence[Rule], left: int) -> Allotment:
        """The shots of the next step, if it uses shift rules. Its lines take at most `left`."""
        if not self.observations or self.observations[-1].is_joint:
            return first_allotment(rules)
        lines = self._needed_shots()
        lines *= min(left / lines.sum(), 1)
        return with_curvatures(lines, rules, self.observations[-1], self._posterior, self._excess)

    def _needed_shots(self) -> np.ndarray:
        known = self.observations[-1], self._posterior, self._excess
        return needed_shots(*known, self.tolerance, self._gain, self.spent)

    def _advance(self, posterior: Posterior, rng: np.random.Generator) -> None:
        """Move, and judge the new point."""
        last, (move, saddle_depth) = self.observations[-1], self._move(posterior)
        self._posterior, self._excess = posterior, excess_after(posterior, move, last, rng)
        self._gain = max(-move @ (posterior.gradient + posterior.hessian @ move / 2), 0)
        self.x = last.x + move / last.scales
        self.excess, self.flat = self._excess.bound + saddle_depth, self._excess.flat
        noise = np.std(posterior.gradients @ move)
        if -move @ posterior.gradient > max(_SURE * noise, self.tolerance):
            self._stalled_since = np.inf
        elif self._excess.curved_bound <= self.tolerance:
            self._stalled_since = min(self._stalled_since, self.spent)

    def _move(self, posterior: Posterior) -> tuple[np.ndarray, float]:
        """The step to take, and how far the energy may fall along negative curvatures."""
        curvatures, errors, axes = posterior.principal_axes
        slopes, noise = posterior.gradient @ axes, np.std(posterior.gradients @ axes, axis=0)
        # Where the curvature is lost in noise, Newton's step would be noise as well.
        stiffness = np.sqrt(curvatures**2 + errors**2 + (noise / REACH) ** 2)
        depths = saddle_depths(curvatures, errors)
        downhill = np.where(slopes < 0, 1, -1)
        force = downhill * np.maximum(np.abs(slopes), (depths > 0) * stiffness * REACH)

        def overshoot(damping: float) -> float:
            return float(np.linalg.norm(force / (stiffness + damping))) - _RADIUS

        damping = 0.0
        if overshoot(0) > 0:
            most = np.linalg.norm(force) / _RADIUS
            damping = brentq(overshoot, 0, most, xtol=1e-9 * most)
        return axes @ (force / (stiffness + damping)), float(depths.sum())
