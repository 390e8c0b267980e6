"""Settings at free angles, designed for a matrix product state."""

from dataclasses import replace

import numpy as np

from ..estimation.frames import Axes
from ..estimation.mps import fit_mps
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
_ITERATIONS = 200  # half as many cost H2 half as many shots again; spin models need fewer
_RIDGE = 0.002  # added to each string's variance, lest the angles suit the errors of the fit
_LEAST_GAIN = 1.05  # that tilts must promise, as the model flatters what was fitted to it
# If every string is modelled, the cost near an eigenstate falls as far as model and angles
# allow. Later rounds then beat the first tilted one unforeseeably, and large ones repay more steps.
_FIRST_EFFICIENCY, _LARGE_ROUND = 0.1, 50_000
# For a round that is in a hurry. Weighing tilted shots takes it several times as long.
_HURRIED_ITERATIONS, _LEAST_HURRIED_GAIN = 25, 2.0


class TiltedDesigner:
    """Turns settings, starting around the Pauli `letters` (settings, wires) that cover the terms.

    Attributes:
        count: the settings of a design.
    """

    def __init__(self, start: POVM, strings: LocalStrings, letters: np.ndarray) -> None:
        self._start, self._strings = start, strings
        wanted = round(_PER_STRING * len(strings.letters) / len(strings.supports))
        self.count = min(wanted, _MOST_SETTINGS)
        paulis = np.eye(3)[np.resize(letters, (self.count, letters.shape[1])) - 1]
        noise = np.random.default_rng(0).normal(size=paulis.shape)
        self._first = to_vectors(paulis + _SCATTER * noise, np.ones(self.count))
        self._has_all_strings = len(strings.letters) >= 4 ** letters.shape[1] - 1

    def pays(self, shots: int, unit: int) -> bool:
        """Whether a round of so many shots, in multiples of `unit`, can gain from tilts."""
        return shots >= self.count * max(_SHOTS_PER_SETTING, 2 * unit)

    def propose(
        self, sums: PauliSums, context: RoundContext, training: Training, pauli: Design
    ) -> Design:
        """The design, which is `pauli` if tilts gain too little."""
        state = fit_mps(training, len(self._start.locals))
        state = replace(state, extra_variance=state.extra_variance + _RIDGE)
        coefficients, _ = self._strings.coefficients(sums)
        _, covariance = self._strings.moments(state)
        cost = TiltedCost(self._strings, coefficients, covariance, pauli.reserve)
        untilted, _ = cost(to_vectors(np.eye(3)[pauli.settings], pauli.shares))

        vectors, before, efficiency = self._first, untilted, 1.0
        if (last := context.history[-1].fixed) and last.is_tilted:
            vectors = _vectors_of(last)
            before, _ = cost(vectors)
        elif self._has_all_strings and context.later_shots:
            efficiency = _FIRST_EFFICIENCY
        vectors, after = cost.descend(vectors, self._iterations(context))
        if after * (_LEAST_HURRIED_GAIN if context.is_hurried else _LEAST_GAIN) >= untilted:
            return replace(pauli, efficiency=efficiency)
        tilted = self._along(vectors, pauli.reserve)
        return replace(tilted, efficiency=efficiency, gain=before / after)

    def sketch(self, reserve: float) -> Design:
        """A design with as many settings, and as uneven shares, as a real one."""
        return self._along(self._first * np.linspace(1, 2, self.count)[:, None, None], reserve)

    def _iterations(self, context: RoundContext) -> int:
        if context.is_hurried:
            return _HURRIED_ITERATIONS
        is_large = self._has_all_strings and context.shots >= _LARGE_ROUND
        return 2 * _ITERATIONS if is_large else _ITERATIONS

    def _along(self, vectors: np.ndarray, reserve: float) -> Design:
        directions, shares = from_vectors(vectors)
        stages = tuple(map(with_bases, self._start.stages, directions.swapaxes(0, 1)))
        firsts = [len(stage.angles) for stage in self._start.stages]
        settings = np.add.outer(np.arange(len(shares)), firsts).astype(np.uint8)
        return Design(self._start, reserve, stages, settings, shares)


def _vectors_of(fixed: FixedShots) -> np.ndarray:
    directions = Axes([stage.ideal_effects for stage in fixed.stages]).directions
    return to_vectors(directions[np.arange(len(directions)), fixed.settings], fixed.expected)
