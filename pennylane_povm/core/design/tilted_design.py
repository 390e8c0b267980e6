"""Settings at free angles, designed for a matrix product state."""

from dataclasses import replace

import numpy as np

from ..estimation.frames import Axes
from ..estimation.mps import FittedState
from ..estimation.mps_fit import fit_mps
from ..estimation.rounds import Training
from ..estimation.shots import FixedShots
from ..estimation.tilted_settings import LocalStrings
from ..paulis.sums import PauliSums
from ..povms.povm import POVM
from ..povms.projective import with_bases
from .angles import TiltedCost, from_vectors, to_vectors
from .design import Design, RoundContext

# Settings for each string of an average support. At 1 they can just tell the strings apart, and
# the optimiser gets stuck; half of this costs H2 twice the shots.
_PER_STRING = 5.6
_MOST_SETTINGS = 108  # with a family's own bases, their outcomes fit into a byte
_SHOTS_PER_SETTING = 30  # with fewer, the error of the model eats the gain
_SCATTER = 1.5  # of the first directions around the Pauli ones, which are a local optimum
# Iterations at 10,000 shots; half as many cost H2 half as many shots again. A routine call takes
# fewer, as the next one goes on from its design. Larger rounds repay more, up to ten times that.
_ITERATIONS, _ROUTINE_ITERATIONS, _USUAL_SHOTS = 140, 15, 10_000
_PATIENT_GAIN, _ROUTINE_GAIN = 2e-4, 2e-3  # the share of the cost that an iteration must save
_RIDGE = 0.002  # added to each string's variance, lest the angles suit the errors of the fit
_LEAST_GAIN = 1.05  # that tilts must promise, as the model flatters what was fitted to it
# If every string is modelled, the cost near an eigenstate falls as far as model and angles
# allow. Later rounds then beat the first tilted one unforeseeably.
_FIRST_EFFICIENCY = 0.1


class TiltedDesigner:
    """Turns settings, starting around the Pauli `letters` (settings, wires) that cover the terms.

    Attributes:
        count: the settings of a design.
        is_settled: whether the latest one promises hardly more than the one before.
    """

    def __init__(self, start: POVM, strings: LocalStrings, letters: np.ndarray) -> None:
        self._start, self._strings = start, strings
        wanted = round(_PER_STRING * len(strings.letters) / len(strings.supports))
        self.count = min(wanted, _MOST_SETTINGS)
        paulis = np.eye(3)[np.resize(letters, (self.count, letters.shape[1])) - 1]
        noise = np.random.default_rng(0).normal(size=paulis.shape)
        self._first = to_vectors(paulis + _SCATTER * noise, np.ones(self.count))
        self.is_settled, self._latest, self._latest_cost = False, self._first, np.inf
        self._has_all_strings = len(strings.letters) >= 4 ** letters.shape[1] - 1

    def pays(self, shots: int, unit: int) -> bool:
        """Whether a round of so many shots, in multiples of `unit`, can gain from tilts."""
        return shots >= self.count * max(_SHOTS_PER_SETTING, 2 * unit)

    def propose(
        self, sums: PauliSums, context: RoundContext, training: Training, pauli: Design
    ) -> Design:
        """The design after a round without tilts, which is `pauli` if tilts gain too little."""
        cost, model = self._cost(sums, context, training, pauli.reserve)
        untilted, _ = cost(to_vectors(np.eye(3)[pauli.settings], pauli.shares))
        efficiency = _FIRST_EFFICIENCY if self._has_all_strings and context.later_shots else 1.0
        # A patient call does without what a run that resumes it would not know.
        start = self._first if context.patient else self._latest
        vectors, after = self._descend(cost, start, context)
        if after * _LEAST_GAIN >= untilted:
            return replace(pauli, efficiency=efficiency)
        tilted = self._along(vectors, pauli.reserve)
        return replace(tilted, model=model, efficiency=efficiency, gain=untilted / after)

    def improve(
        self, sums: PauliSums, context: RoundContext, training: Training, reserve: float
    ) -> Design:
        """A design that goes on from the last round's tilts."""
        cost, model = self._cost(sums, context, training, reserve)
        last = context.history[-1].fixed
        assert last is not None
        before, _ = cost(start := _vectors_of(last))
        vectors, after = self._descend(cost, start, context)
        return replace(self._along(vectors, reserve), model=model, gain=before / after)

    def _descend(
        self, cost: TiltedCost, start: np.ndarray, context: RoundContext
    ) -> tuple[np.ndarray, float]:
        effort = np.sqrt(np.clip(context.shots / _USUAL_SHOTS, 1, 10))
        iterations = round(effort * (_ROUTINE_ITERATIONS if context.is_routine else _ITERATIONS))
        least_gain = (_PATIENT_GAIN if context.patient else _ROUTINE_GAIN) / effort
        self._latest, found = cost.descend(start, iterations, least_gain)
        # A new model always promises a gain on the old design, which suited the old one's errors.
        self.is_settled = found > self._latest_cost * (1 - least_gain * _ROUTINE_ITERATIONS)
        self._latest_cost = found
        return self._latest, found

    def _cost(
        self, sums: PauliSums, context: RoundContext, training: Training, reserve: float
    ) -> tuple[TiltedCost, FittedState]:
        last = context.history[-1].fixed
        model = fit_mps(training, len(self._start.locals), last.model if last else None)
        model = model.moved(context.distance or 0.0)
        coefficients, _ = self._strings.coefficients(sums)
        _, covariance = self._strings.moments(model.pure, model.extra_variance + _RIDGE)
        return TiltedCost(self._strings, coefficients, covariance, reserve), model

    def sketch(self, reserve: float) -> Design:
        """A design with as many settings, and as uneven shares, as a real one."""
        return self._along(self._first * np.linspace(1, 2, self.count)[:, None, None], reserve)

    def _along(self, vectors: np.ndarray, reserve: float) -> Design:
        directions, shares = from_vectors(vectors)
        stages = tuple(map(with_bases, self._start.stages, directions.swapaxes(0, 1)))
        firsts = [len(stage.angles) for stage in self._start.stages]
        settings = np.add.outer(np.arange(len(shares)), firsts).astype(np.uint8)
        return Design(self._start, reserve, stages, settings, shares)


def _vectors_of(fixed: FixedShots) -> np.ndarray:
    directions = Axes([stage.ideal_effects for stage in fixed.stages]).directions
    return to_vectors(directions[np.arange(len(directions)), fixed.settings], fixed.expected)
