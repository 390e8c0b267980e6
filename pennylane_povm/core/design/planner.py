"""What decides each round's design."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ..paulis.sums import PauliSums
from ..povms.povm import POVM
from .design import Design, RoundContext
from .options import Adapt


class Planner:
    """Keeps the starting POVM. Subclasses propose better designs for the observables `sums`.

    Attributes:
        first_round, growth: the default shots of the first round, and their factor to the next's.
        moves_bases: whether the random settings' bases change, so that tomography must follow.
        fixes_settings: whether most settings are fixed ones, which repeat whatever the unit.
    """

    first_round, growth = 1_000, 2.0
    moves_bases = fixes_settings = False

    def __init__(
        self, start: POVM, sums: PauliSums, options: Adapt, duals: str, circuits: int | None
    ) -> None:
        self.start, self._options = start, options
        self._given = self._sums = sums
        self._learns, self.circuits = duals == "learned" and options.optimiser != "none", circuits

    def aimed_at(self, sums: PauliSums) -> Self:
        """The planner for other coefficients of the same strings. Its prior designs stay."""
        if sums == self._given:
            return self
        planner, coefficients = copy.copy(self), sums.coefficients
        planner._sums = replace(self._sums, coefficients=coefficients / np.abs(coefficients).max())
        return planner

    def propose(self, context: RoundContext) -> Design:
        """The design for the next round."""
        return Design(self.start)

    def sketch(self, context: RoundContext, earlier_shots: int) -> Design:
        """A design that costs about as much as the one that so many shots would lead to."""
        return Design(self.start)

    def shares_povm(self, circuits: int) -> bool:
        """Whether so many circuits must keep to one POVM, lest each need its own tomography."""
        return self.moves_bases and circuits > 1

    def least_repeats(self, shots: int) -> int:
        """The shots that each setting needs, for an evaluation to keep to the limit on circuits."""
        drawn = any(len(local.probabilities) > 1 for local in self.start.locals)
        return -(-shots // self.circuits) if self.circuits and drawn else 1
