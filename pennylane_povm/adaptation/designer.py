"""The design of a round: model the state, then choose the settings' letters, angles and shares."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..estimation.dephased import model_terms
from ..estimation.frames import Axes
from ..estimation.groups import group_terms, resting_letters
from ..estimation.mps import fit_mps
from ..estimation.paulis import PauliSums, unique_rows
from ..estimation.rounds import Training
from ..estimation.states import fit_bloch
from ..estimation.tilted_settings import Dictionary, whole_dictionary
from ..povms.povm import POVM
from ..povms.projective import with_bases
from .angles import TiltedCost, from_vectors, to_vectors
from .design import Design, Outlook
from .letters import cover
from .options import Adapt
from .pauli_design import PauliCost, PauliDesign
from .planner import Planner

RESERVE = 0.03
_RESERVE_BEFORE_TILTS = 0.25  # the fixed settings alone can leave the state's phases open
_SKEW_RESERVE = 4.0  # times the bases' skew, which the random settings must make up for
_COVER_PASSES = 20  # only a limit on circuits is worth them
_LEAST_TRAINING = 30  # shots; a model from fewer is no better than none
# The resting basis gets at least so many times √shots: the model's error falls as 1 / its shots,
# and the loss of a forced share grows with that share. It pays more if later rounds learn from it.
_RESTING_SHOTS, _RESTING_SHOTS_TO_TEACH, _MOST_RESTING = 2.0, 12.0, 0.4
_SWEEPS, _WARM_SWEEPS = 3, 1
# Costs measured on molecules and spin models level off at these numbers of settings.
_EXTRA_SETTINGS, _LEAST_EXTRA = 0.5, 30  # beyond the cover, in proportion and at least
_TILTED_PER_STRING = 5.6  # for each of the strings that an average support has
_MOST_TILTED = 108  # with a family's own bases, their outcomes fit into a byte
_SHOTS_PER_TILTED = 30  # with fewer, the error of the model eats the gain
_SCATTER = 0.7  # of tilted settings around the Pauli ones at the start, which are a local optimum
_ITERATIONS, _WARM_SHOTS_PER_ITERATION = 120, 2_000
_LEAST_GAIN = 1.05  # that tilting must promise, as the model flatters what was fitted to it
_MOST_TILTED_OBSERVABLES = 16
# What a shot without a model is worth beside later ones, measured on the same problems.
_BLIND_WORTH, _BLIND_WORTH_BESIDE_TILTS = 0.4, 0.1


class Designer(Planner):
    """Designs fixed settings for some observables. See docs/method.md."""

    first_round, growth, fixes_settings = 2_000, 6.0, True

    def __init__(
        self, start: POVM, sums: PauliSums, options: Adapt, duals: str, circuits: int | None
    ) -> None:
        scaled = replace(sums, coefficients=sums.coefficients / sums.largest.max())
        super().__init__(start, scaled, options, duals, circuits)
        self._blind: dict[float, Design] = {}
        self._cover = cover(sums.letters, np.abs(sums.coefficients))
        if circuits is not None and len(self._cover) > circuits:
            self._cover = cover(sums.letters, np.abs(sums.coefficients), _COVER_PASSES)
            if len(self._cover) > circuits:
                raise ValueError(
                    f"circuits={circuits} is too few: the observables need {len(self._cover)}."
                )

    def propose(self, outlook: Outlook) -> Design:
        tilts_later = self._tilted_count(outlook, outlook.later_shots)
        training = Training.of(outlook.history if self._learns else ())
        if training.shots < _LEAST_TRAINING:
            if (share := self._resting_share(outlook)) not in self._blind:
                self._blind[share] = self._pauli(
                    replace(outlook, history=(), distance=None), Training([], [])
                )
            worth = _BLIND_WORTH_BESIDE_TILTS if tilts_later else _BLIND_WORTH
            blind = replace(self._blind[share], worth=worth if self._learns else 1.0, gain=1.0)
            if tilts_later and blind.reserve:
                return replace(blind, reserve=max(blind.reserve, _RESERVE_BEFORE_TILTS))
            return blind
        design = self._pauli(outlook, training)
        count = self._tilted_count(outlook, outlook.shots)
        if count and not Axes(outlook.history[-1].effects(self.start.stages)).skew:
            return self._tilted(outlook, training, design, count) or design
        return replace(design, worth=_BLIND_WORTH) if tilts_later else design

    def sketch(self, outlook: Outlook, earlier_shots: int) -> Design:
        blind, count = self.propose(outlook), self._tilted_count(outlook, outlook.shots)
        if not (count and earlier_shots) or count + len(blind.shares) > (self.circuits or np.inf):
            return blind
        return self._along(
            self._scattered(count) * np.linspace(1, 2, count)[:, None, None],
            RESERVE * bool(blind.reserve),
        )

    def least_repeats(self, shots: int) -> int:
        return 1

    def _resting_share(self, outlook: Outlook) -> float:
        factor = _RESTING_SHOTS_TO_TEACH if outlook.later_shots else _RESTING_SHOTS
        return self._learns * round(min(factor / np.sqrt(outlook.shots), _MOST_RESTING), 2)

    def _pauli(self, outlook: Outlook, training: Training) -> Design:
        """Pauli settings, from the dephased model."""
        wires, stages = len(self.start.locals), self.start.stages
        bloch, last = fit_bloch(training, wires), outlook.history[-1:]
        resting = resting_letters(bloch) if last or not self._learns else bytes([3] * wires)
        axes = Axes(last[0].effects(stages) if last else [stage.ideal_effects for stage in stages])
        groups = group_terms(self._sums, resting)
        covariance = model_terms(groups, training, bloch, axes).covariance
        grouped = len(groups.starts) <= len(groups.sums.coefficients) or bool(groups.lumps)
        cost = PauliCost(groups, covariance, grouped * self._resting_share(outlook))

        used, tilted = self._used(outlook)
        extra = max(int(_EXTRA_SETTINGS * len(self._cover)), _LEAST_EXTRA)
        most = len(self._cover) + (self._options.components or extra)
        if self.circuits is not None:
            # The blind design leaves the spare circuits to those that know the state.
            most = (
                min(most, self.circuits - tilted)
                if last
                else min(len(self._cover) + 1, self.circuits)
            )
        sweeps = _SWEEPS if outlook.distance is None else _WARM_SWEEPS
        found, before = cost.descend(self._seed(outlook), sweeps, most, used)
        reserve = max(self._options.reserve or RESERVE, min(_SKEW_RESERVE * axes.skew, 0.5))
        reserve *= self.circuits is None
        return Design(
            self.start, reserve, stages, found.letters - 1, found.shares, gain=before / found.cost
        )

    def _seed(self, outlook: Outlook) -> PauliDesign:
        """The latest Pauli settings, or else the cover."""
        for fixed in (measured.fixed for measured in reversed(outlook.history)):
            if fixed and not fixed.is_tilted:
                return PauliDesign(fixed.settings + 1, fixed.expected / fixed.expected.sum())
        letters = np.where(self._cover, self._cover, 3).astype(np.uint8)
        return PauliDesign(letters, np.full(len(letters), 1 / len(letters)))

    def _used(self, outlook: Outlook) -> tuple[np.ndarray, int]:
        """Under a limit on circuits: the Pauli settings used so far, and the number of others."""
        letters, tilted = [np.zeros((0, len(self.start.locals)), np.uint8)], {}
        limited = self.circuits is not None and outlook.distance is None
        for fixed in (measured.fixed for measured in outlook.history if limited):
            if fixed and fixed.is_tilted:
                tilted[fixed.stages[0].key] = len(fixed.settings)
            elif fixed:
                letters.append(fixed.settings[fixed.repeats > 0] + 1)
        joined = np.concatenate(letters)
        return joined[unique_rows(np.zeros(len(joined), int), joined)[0]], sum(tilted.values())

    @cached_property
    def _dictionary(self) -> Dictionary | None:
        """The strings that tilted settings would measure; None if they are of no use."""
        few = len(self._sums) <= _MOST_TILTED_OBSERVABLES and self._options.optimiser == "auto"
        return whole_dictionary(self._sums) if few and len(self._cover) > 1 else None

    def _tilted_count(self, outlook: Outlook, shots: int) -> int:
        """How many tilted settings a round of so many shots would have; 0 if it cannot tilt."""
        if not (outlook.may_tilt and self._learns) or self._dictionary is None:
            return 0
        dictionary = self._dictionary
        count = round(_TILTED_PER_STRING * len(dictionary.letters) / len(dictionary.supports))
        count = min(count, _MOST_TILTED)
        return count * (shots >= count * max(_SHOTS_PER_TILTED, 2 * outlook.unit))

    def _tilted(
        self, outlook: Outlook, training: Training, pauli: Design, count: int
    ) -> Design | None:
        """Settings at free angles, from the matrix product state; None if they gain too little."""
        dictionary, last, wires = self._dictionary, outlook.history[-1], len(self.start.locals)
        assert dictionary is not None
        previous = last.fixed if last.fixed and last.fixed.is_tilted else None
        used, tilted = self._used(outlook)
        if self.circuits is not None and len(used) + tilted + count > self.circuits:
            return Design.of(last, self.start) if previous else None

        state = fit_mps(training, wires)
        # Turning a gate by δ moves up to δ² / 4 of the state elsewhere.
        state = replace(state, doubt=state.doubt + (outlook.distance or 0) ** 2 / 4)
        coefficients, _ = dictionary.coefficients(self._sums)
        cost = TiltedCost(dictionary, coefficients, dictionary.moments(state)[1], pauli.reserve)
        pauli_vectors = to_vectors(np.eye(3)[pauli.settings], pauli.shares)
        before = pauli_cost = cost(pauli_vectors)[0]
        iterations = _ITERATIONS
        if previous is None:
            vectors = self._scattered(count)
        else:
            ideal = Axes([stage.ideal_effects for stage in previous.stages]).directions
            vectors = to_vectors(ideal[np.arange(wires), previous.settings], previous.expected)
            before = cost(vectors)[0]
            if outlook.distance is not None:
                iterations = min(iterations, outlook.shots // _WARM_SHOTS_PER_ITERATION)
        vectors, after = cost.descend(vectors, iterations)
        if after * _LEAST_GAIN > pauli_cost:
            return None

        worth = 1.0
        if outlook.later_shots:  # their model will have learned from this round as well
            later = state.doubt_after(outlook.shots, training.shots) - state.doubt
            better = cost.covariance + later * np.eye(len(coefficients))
            worth = replace(cost, covariance=better)(vectors)[0] / after
        return replace(self._along(vectors, pauli.reserve), worth=worth, gain=before / after)

    def _scattered(self, count: int) -> np.ndarray:
        """Vectors for so many settings around those of the cover."""
        letters = np.resize(self._seed(Outlook((), 0)).letters, (count, len(self.start.locals)))
        noise = np.random.default_rng(0).normal(size=(*letters.shape, 3))
        return to_vectors(np.eye(3)[letters - 1] + _SCATTER * noise, np.ones(count))

    def _along(self, vectors: np.ndarray, reserve: float) -> Design:
        directions, shares = from_vectors(vectors)
        stages = tuple(map(with_bases, self.start.stages, directions.swapaxes(0, 1)))
        firsts = [len(stage.angles) for stage in self.start.stages]
        settings = np.add.outer(np.arange(len(shares)), firsts).astype(np.uint8)
        return Design(self.start, reserve, stages, settings, shares)
