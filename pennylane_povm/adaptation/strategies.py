"""Choosing each round's POVM from the rounds before it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..compute import serial_blas
from ..estimation.paulis import PauliSums
from ..estimation.rounds import Round, build_frame
from ..estimation.states import StateModel, fit_bloch
from ..povms.povm import POVM
from .gradient import improve_product
from .mixture import improve_mixture, prune_mixture, seed_mixture
from .options import Adapt

History = Sequence[Sequence[Round]]  # the rounds so far, for each circuit of a batch

_MOST_COMPONENTS = 40
_SETTINGS_PER_COMPONENT = 16
_ITERATIONS = 20
_REFINING_ITERATIONS = 8
_MOVED = 0.2  # radians on the Bloch sphere


class Strategy(ABC):
    """Proposes POVMs for some observables. It outlives an evaluation, to give warm starts."""

    first_round = 1_000
    growth = 2.0
    moves_circuits = False

    def __init__(self, start: POVM, sums: PauliSums, options: Adapt, duals: str) -> None:
        self.start = start
        self._sums, self._options, self._duals = sums, options, duals

    @abstractmethod
    def propose(self, history: History, settings: int, warm: bool = False) -> POVM:
        """The POVM for a round of so many settings. `warm` history is an earlier evaluation's."""

    def maturity(self, shots_before: int, first_round: int) -> float:
        """How much a shot is expected to be worth, from the shots that its POVM could learn from.

        Only shot numbers enter: a weight that depended on the outcomes would bias the estimate.
        """
        return 1.0

    def _bloch(self, history: History) -> np.ndarray:
        """The wires' mean state over the batch, as the duals see it."""
        if not history or self._duals == "canonical":
            return StateModel.mixed(len(self.start.locals)).bloch
        fits = [fit_bloch([(r.frame, r.codes) for r in rounds[-3:]]) for rounds in history]
        return np.mean(fits, axis=0)


class Fixed(Strategy):
    """Keeps the starting POVM."""

    def propose(self, history: History, settings: int, warm: bool = False) -> POVM:
        return self.start


class Gradient(Strategy):
    """Moves all parameters of a product POVM, a bounded step per round."""

    growth = 1.6
    moves_circuits = True

    def propose(self, history: History, settings: int, warm: bool = False) -> POVM:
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
        self._blind: dict[int, POVM] = {}
        self._last: tuple[int, np.ndarray, POVM] | None = None

    def propose(self, history: History, settings: int, warm: bool = False) -> POVM:
        components = self._components(settings)
        if components < 2 or len(self._sums.coefficients) == 0:
            return self.start
        if not history and components in self._blind:
            return self._blind[components]
        bloch = self._bloch(history)
        if warm and self._last is not None:
            count, designed_for, povm = self._last
            moved = np.abs(np.arcsin(bloch[:, 1:]) - np.arcsin(designed_for[:, 1:])).max()
            if count == components and moved < _MOVED:
                return povm
        frame = history[0][-1].frame if history else build_frame(self.start)
        with serial_blas():
            if not warm and history and self._is_trained(history[0], components):
                seed, iterations = history[0][-1].povm, _REFINING_ITERATIONS
            else:
                seed, iterations = seed_mixture(self.start, self._sums, components), _ITERATIONS
            povm = prune_mixture(improve_mixture(seed, frame, self._sums, bloch, iterations))
        if history:
            self._last = components, bloch, povm
        else:
            self._blind[components] = povm
        return povm

    def maturity(self, shots_before: int, first_round: int) -> float:
        return 1.0 if shots_before else 0.3

    def _components(self, settings: int) -> int:
        return min(
            self._options.components or _MOST_COMPONENTS, settings // _SETTINGS_PER_COMPONENT
        )

    def _is_trained(self, rounds: Sequence[Round], components: int) -> bool:
        """Whether the last round's POVM was designed from data, with as many components."""
        return len(rounds) > 1 and self._components(len(rounds[-1].settings)) == components


def choose_strategy(start: POVM, sums: PauliSums, options: Adapt, duals: str) -> Strategy:
    """The strategy that the options ask for."""
    mixable = all(
        len(local.probabilities) > 1 and local.relabelling is None for local in start.locals
    )
    name = options.optimiser
    if name == "auto":
        name = "mixture" if mixable and duals == "learned" else "gradient"
    if name == "mixture" and not mixable:
        raise ValueError('optimiser="mixture" needs projective families without relabelling.')
    kinds: dict[str, type[Strategy]] = {"mixture": Mixture, "gradient": Gradient, "none": Fixed}
    return kinds[name](
        start, sums, options, duals
    )
