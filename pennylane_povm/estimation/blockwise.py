"""Weighing a round component by component, with duals on blocks of wires."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .blocks import Block
from .duals import BlockTerms, Duals, SingleDuals, effective_hits
from .paulis import PauliSums
from .rounds import Round
from .sensitivity import effect_gradients, outcome_swaps
from .splitting import group_terms, resting_axes, restless, split_terms
from .states import StateModel
from .weights import Program

_SWAP_ROWS = 2**16


@lru_cache(maxsize=8)
def program_for(sums: PauliSums, blocks: tuple[Block, ...]) -> Program:
    """The program for these terms and blocks."""
    return Program(BlockTerms.cut(sums.letters, blocks), sums.owners, len(sums))


@dataclass(frozen=True, eq=False)
class _Weighing:
    program: Program
    coefficients: np.ndarray
    tables: np.ndarray
    width: int

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        return self.program.weights(self.coefficients, self.tables, codes, self.width)


class BlockwiseWeigher:
    """The duals of one round under one state model, and each component's part of the terms."""

    def __init__(self, measured: Round, model: StateModel, sums: PauliSums) -> None:
        self._round = measured
        effects = measured.frame.scaled
        groups = group_terms(sums, resting_axes(model.bloch)) if len(effects) > 1 else None
        self._sums = groups.sums if groups else sums
        self._program = program_for(self._sums, model.blocks)
        self._duals = Duals(effects, model, self._program.terms)
        moments = self._duals.term_moments()
        self._hits = effective_hits(moments, measured.counts)
        self._split = sums.coefficients[:, None]
        if groups:
            rare = SingleDuals(effects, restless(model.bloch)).term_moments(self._sums.letters)
            shares = measured.counts / measured.counts.sum()
            self._split, _ = split_terms(
                self._sums.coefficients, groups.starts, moments, rare, shares
            )

    def weighing(self, component: int) -> _Weighing:
        """The component's part of the estimate, as a function from codes to weights."""
        coefficients = np.ascontiguousarray(self._split[:, component])
        width = self._round.frame.effects.shape[1]
        return _Weighing(self._program, coefficients, self._duals.tables(component), width)

    def hits(self) -> tuple[PauliSums, np.ndarray]:
        """The terms, and the settings over the second moment of each."""
        return self._sums, self._hits

    def gradients(self, fold: int) -> np.ndarray:
        """The derivative of the fold's estimate in the effects: (wires, M, 4, observables)."""
        measured, total = self._round, 0
        for component in range(len(measured.counts)):
            weigh, budget = self.weighing(component), _SWAP_ROWS // len(measured.counts)
            codes, _ = next(measured.chunks(fold, component, _SWAP_ROWS))
            swaps = outcome_swaps(weigh, codes, weigh.width, budget)
            b_matrices = self._duals.singles.b_matrices[component]
            total += effect_gradients(swaps, measured.frame.scales[component], b_matrices)
        return np.asarray(total)
