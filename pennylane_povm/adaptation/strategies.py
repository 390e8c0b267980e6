"""Choosing each round's POVM from the rounds before it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..compute import serial_blas
from ..estimation.estimator import estimate_last_round
from ..estimation.paulis import PauliSums
from ..estimation.rounds import Frame, Round, build_frame
from ..estimation.states import StateModel, fit_bloch
from ..povms.choice import as_family
from ..povms.povm import MOST_JOINT_WIRES, POVM
from .gradient import improve_product
from .mixture import commuting_groups, improve_mixture, prune_mixture, seed_mixture
from .options import Adapt
from .schedule import Step
from .tilting import TILTED_SETTINGS, design_tilted

History = Sequence[Sequence[Round]]  # the rounds so far, for each circuit of a batch

_MOST_COMPONENTS = 40
_SETTINGS_PER_COMPONENT = 16
_ITERATIONS = 20
_REFINING_ITERATIONS = 8
_MOVED = 0.2  # radians on the Bloch sphere
_MOVED_FOR_TILTS = 0.08
_SHOTS_TO_LEARN_TILTS = 1_000
_SHOTS_TO_TILT = 8_000
_TRIAL_ROUNDS = 3
_CLOSE_TO_GROUPING = 1.75
AMPLE_SHOTS = 30_000


class Strategy(ABC):
    """Proposes POVMs for some observables. It outlives an evaluation, to give warm starts."""

    first_round = 1_000
    growth = 2.0
    moves_circuits = False

    def __init__(self, start: POVM, sums: PauliSums, options: Adapt, duals: str) -> None:
        self.start = start
        self._sums, self._options, self._duals = sums, options, duals

    @abstractmethod
    def propose(self, history: History, step: Step, warm: bool) -> POVM:
        """The POVM for the next round. If `warm`, the history is an earlier evaluation's."""

    def maturity(self, shots_before: int, first_round: int) -> float:
        """How much a shot is expected to be worth, from the shots that its POVM could learn from.

        Only shot numbers enter: a weight that depended on the outcomes would bias the estimate.
        """
        return 1.0

    def _bloch(self, history: History) -> np.ndarray:
        """The wires' mean state over the batch, as the duals see it."""
        if not history or self._duals == "canonical":
            return StateModel.mixed(len(self.start.locals)).bloch
        fits = [fit_bloch([(r.frame, r.sample()) for r in rounds[-3:]]) for rounds in history]
        return np.mean(fits, axis=0)


class Fixed(Strategy):
    """Keeps the starting POVM."""

    def propose(self, history: History, step: Step, warm: bool) -> POVM:
        return self.start


class Gradient(Strategy):
    """Moves all parameters of a product POVM, a bounded step per round."""

    growth = 1.6
    moves_circuits = True

    def propose(self, history: History, step: Step, warm: bool) -> POVM:
        if not history:
            return self.start
        with serial_blas():
            bloch = self._bloch(history[:1])
            return improve_product(history[0][-1], self._sums, bloch, self._options.step)

    def maturity(self, shots_before: int, first_round: int) -> float:
        return (shots_before + 0.3 * first_round) / (shots_before + 4 * first_round)


class Mixture(Strategy):
    """Designs a mixture of product POVMs on the starting bases."""

    first_round = 2_000
    growth = 6.0

    def __init__(self, start: POVM, sums: PauliSums, options: Adapt, duals: str) -> None:
        super().__init__(start, sums, options, duals)
        # With few groups, grouping is hard to beat, and there is little to spare.
        self._reserve = options.reserve or (0.1 if len(commuting_groups(sums, 4)) > 3 else 0.02)
        self._blind: dict[int, POVM] = {}
        self._last: tuple[int, np.ndarray, POVM] | None = None

    def propose(self, history: History, step: Step, warm: bool) -> POVM:
        components = self._components(step.settings)
        if components < 2 or len(self._sums.coefficients) == 0:
            return self.start
        if not history and components in self._blind:
            return self._blind[components]
        bloch = self._bloch(history)
        if warm and self._last is not None:
            count, designed_for, povm = self._last
            if count == components and _moved(designed_for, bloch) < _MOVED:
                return povm
        frame = self._frame(history)
        with serial_blas():
            if not warm and history and self._is_trained(history[0], components):
                seed, iterations = history[0][-1].povm, _REFINING_ITERATIONS
            else:
                seed, iterations = seed_mixture(self.start, self._sums, components), _ITERATIONS
            povm = prune_mixture(
                improve_mixture(seed, frame, self._sums, bloch, self._reserve, iterations)
            )
        if history:
            self._last = components, bloch, povm
        else:
            self._blind[components] = povm
        return povm

    def maturity(self, shots_before: int, first_round: int) -> float:
        return 1.0 if shots_before else 0.3

    def _frame(self, history: History) -> Frame:
        """The starting bases' effects, as calibrated if they have been measured."""
        keys = [stage.key for stage in self.start.stages]
        for measured in reversed(history[0] if history else ()):
            if [stage.key for stage in measured.povm.stages] == keys:
                return measured.frame
        return build_frame(self.start)

    def _components(self, settings: int) -> int:
        return min(
            self._options.components or _MOST_COMPONENTS, settings // _SETTINGS_PER_COMPONENT
        )

    def _is_trained(self, rounds: Sequence[Round], components: int) -> bool:
        """Whether the last round's POVM was designed from data, with as many components."""
        last = rounds[-1]
        own = len(rounds) > 1 and len(last.counts) > 1 and not last.povm.is_joint
        return own and self._components(len(last.settings)) == components


class Tilting(Mixture):
    """A mixture that turns to tilted bases once a small register's state is known."""

    def propose(self, history: History, step: Step, warm: bool) -> POVM:
        if len(history) != 1 or not self._can_tilt(history[0], step):
            return super().propose(history, step, warm)
        last, bloch = history[0][-1], self._bloch(history)
        moved = _moved(self._last[1], bloch) if self._last else np.inf
        if warm and last.povm.is_joint and moved < _MOVED_FOR_TILTS:
            return last.povm
        with serial_blas():
            povm = design_tilted(
                [(r.frame, r.sample()) for r in history[0]], last, self._sums, self._reserve
            )
        self._last = 0, bloch, povm
        return povm

    def _can_tilt(self, rounds: Sequence[Round], step: Step) -> bool:
        last = rounds[-1]
        modelled = last.detector is None or all(map(last.detector.noise, last.sites))
        return (
            modelled
            and len(self._sums.coefficients) > 1
            and sum(measured.shots for measured in rounds) >= _SHOTS_TO_LEARN_TILTS
            and step.settings * last.repeats[0] >= _SHOTS_TO_TILT
            and step.settings >= _SETTINGS_PER_COMPONENT * TILTED_SETTINGS
        )


class Race(Gradient):
    """One round of the mixture, a few of the gradient optimiser, then whichever did better.

    Where independent settings cost little more than grouping, free bases may gain much more.
    """

    def __init__(self, start: POVM, sums: PauliSums, options: Adapt, duals: str) -> None:
        super().__init__(start, sums, options, duals)
        self._mixture = Mixture(start, sums, options, duals)

    def propose(self, history: History, step: Step, warm: bool) -> POVM:
        if not history:
            return self._mixture.propose(history, step, warm)
        rounds = history[0]
        if len(rounds) == 1 and not warm:
            return self.start
        lost = len(rounds) == 1 + _TRIAL_ROUNDS and self._cost(rounds) > self._cost(rounds[:1])
        if lost or len(rounds[-1].counts) > 1:
            return self._mixture.propose(history, step, warm)
        return super().propose(history, step, warm)

    def _cost(self, rounds: Sequence[Round]) -> float:
        return (
            rounds[-1].shots * estimate_last_round(rounds, self._sums, self._duals).variance.sum()
        )


def choose_strategy(
    start: POVM, sums: PauliSums, options: Adapt, duals: str, ample: bool
) -> Strategy:
    """The strategy that the options ask for. Only an `ample` budget can pay for a race."""
    mixable = all(len(p.probabilities) > 1 and p.relabelling is None for p in start.locals)
    if options.optimiser == "mixture" and not mixable:
        raise ValueError('optimiser="mixture" needs projective families without relabelling.')
    kinds: dict[str, type[Strategy]] = {"mixture": Mixture, "gradient": Gradient, "none": Fixed}
    paulis = as_family("projective").start
    if options.optimiser != "auto":
        kind = kinds[options.optimiser]
    elif not mixable or duals != "learned":
        kind = Gradient
    elif options.components or not all(np.array_equal(p.parameters, paulis) for p in start.locals):
        kind = Mixture
    elif len(start.locals) <= MOST_JOINT_WIRES:
        kind = Tilting
    else:
        kind = Race if ample and _independent_settings_suffice(sums) else Mixture
    return kind(start, sums, options, duals)


def _independent_settings_suffice(sums: PauliSums) -> bool:
    """Whether drawing each wire's basis on its own costs little more than a few groups do."""
    groups = len(commuting_groups(sums, 4))
    if groups not in (2, 3):
        return False
    bases = sum((sums.letters == letter).any(axis=0) for letter in (1, 2, 3))
    independent = np.where(sums.letters, bases, 1.0).prod(axis=1)
    return np.average(independent, weights=sums.coefficients**2) < _CLOSE_TO_GROUPING * groups


def _moved(old: np.ndarray, new: np.ndarray) -> float:
    return np.abs(np.arcsin(new[:, 1:]) - np.arcsin(old[:, 1:])).max()
