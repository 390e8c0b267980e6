"""Weighing the shots of random settings, with duals on blocks of wires."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..compute import kernel
from ..paulis.sums import PauliSums
from .block_diagonal import BlockDiagonal, first_entries
from .blocks import Block
from .duals import BlockTerms, Duals, TermMoments
from .rounds import Round
from .shots import ShotChunk
from .states import EXCITED_CHANCE, StateModel, excited
from .weights import Program

# Beside fixed settings, random ones count for this much of what their model says. It misses rare
# shots with large weights, which would give a few percent of the shots most of the variance.
RESERVE_EFFICIENCY = 0.1
_FEW_PRODUCTS = 8_000  # shots × terms, which do not repay compiling the main kernel
_RIDGE = 1e-4  # relative; terms that a component always sees together would be singular


@lru_cache(maxsize=8)
def program_for(sums: PauliSums, blocks: tuple[Block, ...]) -> Program:
    """The program for these terms and blocks."""
    return Program(BlockTerms.cut(sums.letters, blocks), sums.owners, len(sums))


@dataclass(frozen=True, eq=False)
class TermWeights:
    """A sum of terms under one set of duals, as a function from codes to weights."""

    program: Program
    coefficients: np.ndarray
    tables: np.ndarray
    width: int

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        if len(codes) * len(self.coefficients) <= _FEW_PRODUCTS:
            return self.program.plain_weights(self.coefficients, self.tables, codes, self.width)
        return self.program.weights(self.coefficients, self.tables, codes, self.width)


@dataclass(frozen=True, eq=False)
class RandomWeigher:
    """Each component's part of the observables."""

    components: Sequence[Sequence[TermWeights]]
    b_matrices: np.ndarray  # (components, wires, M, 4) the duals of single wires
    bloch: np.ndarray  # (wires, 4) the states that those duals are for
    terms: PauliSums  # what all components estimate together

    def weigh(self, component: int, codes: np.ndarray) -> np.ndarray:
        """The weights (observables, shots) of one component's codes (shots, wires)."""
        first, *others = (weights(codes) for weights in self.components[component])
        return sum(others, first)

    def __call__(self, chunk: ShotChunk) -> np.ndarray:
        components, firsts = np.unique(chunk.strata.sources, return_index=True)
        rows = np.split(chunk.rows, (chunk.shots.cumsum() - chunk.shots)[firsts[1:]])
        return np.hstack(list(map(self.weigh, components, rows)))


class RandomTerms:
    """How a round's random settings estimate some terms, with the duals for a state model."""

    def __init__(self, measured: Round, model: StateModel, terms: PauliSums) -> None:
        assert measured.random is not None
        self._counts, self._terms = measured.random.counts, terms
        self._effects, self._bloch = measured.frame.scaled, model.bloch
        self._program = program_for(terms, model.blocks)
        self._duals = [Duals(own, model, self._program.terms) for own in self._effects]
        self.effective_shots = self._counts @ [1 / own.second_moments for own in self._duals]

    def informations(self, starts: np.ndarray, doubt: float | None) -> list[BlockDiagonal]:
        """Each component's settings × its inverse covariance within groups.

        Beside fixed settings they are discounted, as far as there is `doubt` of their model.
        """
        efficiency, size = RESERVE_EFFICIENCY ** (doubt or 0), first_entries(starts)[-1]
        shift = (excited(self._bloch) - self._bloch) * (1 if doubt is None else doubt)
        rare = StateModel.product(self._bloch + shift)
        by_wire, found = program_for(self._terms, rare.blocks).terms, []
        for duals, effects, count in zip(self._duals, self._effects, self._counts, strict=True):
            entries = _covariances(duals.moments, starts, size)
            entries += EXCITED_CHANCE * _covariances(
                Duals(effects, rare, by_wire).moments, starts, size
            )
            found.append(BlockDiagonal(starts, entries / (efficiency * count)).inverse())
        return found

    def weigher(self, parts: np.ndarray) -> RandomWeigher:
        """The weigher for coefficients (components, terms)."""
        components = [
            [TermWeights(self._program, own, duals.tables, self._effects.shape[2])]
            for own, duals in zip(parts, self._duals, strict=True)
        ]
        b_matrices = np.array([duals.singles for duals in self._duals])
        terms = replace(self._terms, coefficients=parts.sum(axis=0))
        return RandomWeigher(components, b_matrices, self._bloch, terms)

    def on_single_wires(self, terms: PauliSums, directions: np.ndarray) -> TermWeights:
        """Weights for other terms, with `directions` (wires, 3, 3) in place of X, Y and Z."""
        tables = self._duals[0].singles.copy()
        tables[..., 1:] = tables[..., 1:] @ directions.swapaxes(1, 2)
        program = program_for(terms, StateModel.product(self._bloch).blocks)
        return TermWeights(program, terms.coefficients, tables.ravel(), tables.shape[1])


@kernel
def _covariances(model: TermMoments, starts: np.ndarray, size: int) -> np.ndarray:
    """The entries of each group's covariance."""
    indices, first_rows, first_moments, means, moments = model
    covariances, first = np.empty(size), 0
    for group in range(len(starts) - 1):
        own = indices[starts[group] : starts[group + 1]]
        for i in range(len(own)):
            for j in range(i + 1):
                second, mean = 1.0, 1.0
                for block in range(own.shape[1]):
                    p, q = np.int64(own[i, block]), np.int64(own[j, block])
                    if p or q:
                        row, pieces = first_rows[block], first_rows[block + 1] - first_rows[block]
                        mean *= means[row + p] * means[row + q]
                        second *= moments[first_moments[block] + p * pieces + q]
                entry = (second - mean) * (1 + _RIDGE * (i == j))
                covariances[first + i * len(own) + j] = entry
                covariances[first + j * len(own) + i] = entry
        first += len(own) ** 2
    return covariances
