"""Duals on blocks of wires: D_m = F⁻¹ Π_m / p_m, with F = Σ_m |Π_m⟩⟩⟨⟨Π_m| / p_m.

They are unbiased for any positive p, and have least variance when p is the true distribution.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..compute import kernel
from .blocks import Block, block_codes, kron_halves
from .states import StateModel


@dataclass(frozen=True, eq=False)
class BlockTerms:
    """Pauli strings cut into blocks. The pieces of all blocks are numbered together as rows."""

    blocks: tuple[Block, ...]
    pieces: tuple[np.ndarray, ...]  # for each block, the Pauli codes in use; the identity is first
    first_rows: np.ndarray  # (blocks + 1,)
    indices: np.ndarray  # (terms, blocks) uint8, into each block's pieces

    @classmethod
    def cut(cls, letters: np.ndarray, blocks: tuple[Block, ...]) -> "BlockTerms":
        """Cut strings (terms, wires)."""
        pieces, indices = [], np.empty((len(letters), len(blocks)), np.uint8)
        for position, block in enumerate(blocks):
            codes = block_codes(letters, block, 4)
            used = np.bincount(codes, minlength=4 ** len(block)) > 0
            used[: 4 if len(block) == 1 else 1] = True
            pieces.append(np.flatnonzero(used))
            indices[:, position] = (np.cumsum(used) - 1)[codes]
        return cls(blocks, tuple(pieces), np.cumsum([0, *map(len, pieces)]), indices)


class TermMoments(NamedTuple):
    """The first and second moments of the estimates of terms, in a model that is a product."""

    indices: np.ndarray  # as in BlockTerms
    first_rows: np.ndarray
    first_entries: np.ndarray  # (blocks + 1,) where each block's flattened matrix starts
    means: np.ndarray  # (rows,)
    moments: np.ndarray  # (entries, components)


@kernel
def effective_settings(model: TermMoments, counts: np.ndarray) -> np.ndarray:
    """For each term, the settings of each component over its second moment there, summed.

    For classical shadows this is the expected number of settings that match the term.
    """
    indices, first_rows, first_entries, _, moments = model
    effective_shots, share = np.empty(len(indices)), np.empty(len(counts))
    for term in range(len(indices)):
        for c in range(len(counts)):
            share[c] = counts[c]
        for block in range(indices.shape[1]):
            piece = np.int64(indices[term, block])
            if piece:
                entry = first_entries[block] + piece * (
                    first_rows[block + 1] - first_rows[block] + 1
                )
                for c in range(len(counts)):
                    share[c] /= moments[entry, c]
        effective_shots[term] = share.sum()
    return effective_shots


class SingleDuals:
    """The duals of each wire on its own, for effects (components, wires, M, 4)."""

    def __init__(self, effects: np.ndarray, bloch: np.ndarray) -> None:
        weighted = effects * reciprocal(effects @ bloch[..., None])
        self.bloch = bloch
        self.moments = np.linalg.inv(weighted.swapaxes(-1, -2) @ effects)  # F⁻¹
        self.b_matrices = weighted @ self.moments  # (components, wires, M, 4)

    def term_moments(self, letters: np.ndarray) -> TermMoments:
        """The moments of these Pauli strings (terms, wires)."""
        first_rows = np.arange(0, self.bloch.size + 1, 4)
        moments = self.moments.reshape(len(self.moments), -1).T.copy()
        return TermMoments(letters, first_rows, 4 * first_rows, self.bloch.flatten(), moments)


class Duals:
    """The duals of every component under one state model, for the pieces in use."""

    def __init__(self, effects: np.ndarray, model: StateModel, terms: BlockTerms) -> None:
        self.terms, self.model = terms, model
        self.singles = SingleDuals(effects, model.bloch)
        self._factors = {
            block: _block_factors(effects[:, block], state, pieces)
            for block, state, pieces in zip(terms.blocks, model.states, terms.pieces, strict=True)
            if len(block) > 1
        }

    def term_moments(self) -> TermMoments:
        """The moments of the terms in the model."""
        terms = self.terms
        means, moments = [], []
        for block, state, pieces in zip(terms.blocks, self.model.states, terms.pieces, strict=True):
            if len(block) == 1:
                square = self.singles.moments[:, block[0]]
            else:
                square = self._factors[block][-1][:, pieces]
            means.append(state[pieces])
            moments.append(square.reshape(len(square), -1).T)
        first_entries = np.cumsum([0, *map(len, moments)])
        stacked = np.ascontiguousarray(np.concatenate(moments))
        return TermMoments(
            terms.indices, terms.first_rows, first_entries, np.concatenate(means), stacked
        )

    def tables(self, component: int) -> np.ndarray:
        """Tr(piece × D_m) as (M^size, pieces) for each block, flattened and joined."""
        singles = self.singles.b_matrices[component]
        if not self._factors:
            return singles.ravel()
        tables = [
            singles[block[0]]
            if len(block) == 1
            else _block_table(*(factor[component] for factor in self._factors[block]))
            for block in self.terms.blocks
        ]
        return np.concatenate(tables, axis=None)


def reciprocal(probabilities: np.ndarray) -> np.ndarray:
    """1 / p, and 0 for the zero effects that pad a wire."""
    return np.divide(1, probabilities, out=np.zeros_like(probabilities), where=probabilities > 0)


def _block_factors(
    effects: np.ndarray, state: np.ndarray, pieces: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each component: both halves' effects, 1 / p, and the columns of F⁻¹ in use."""
    left, right = kron_halves(effects)
    weights = reciprocal(left @ state.reshape(left.shape[-1], -1) @ right.swapaxes(1, 2))
    return left, right, weights, _inverse_columns(frame_operators(left, right, weights), pieces)


def frame_operators(left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_mn weights[m, n] (left_m ⊗ right_n)(left_m ⊗ right_n)ᵀ, along one batch axis."""
    count, low, high = len(weights), left.shape[-1], right.shape[-1]
    left_pairs, right_pairs = (
        (half[..., :, None] * half[..., None, :]).reshape(count, half.shape[1], -1)
        for half in (left, right)
    )
    frames = (left_pairs.swapaxes(1, 2) @ weights @ right_pairs).reshape(
        count, low, low, high, high
    )
    return frames.swapaxes(2, 3).reshape(count, low * high, low * high)


def _inverse_columns(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some columns of the inverse of each positive matrix, by Cholesky factors."""
    found = np.empty((*matrices.shape[:2], len(columns)))
    for matrix, slot in zip(matrices, found, strict=True):
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        if failed:
            raise ValueError("The POVM is too close to incomplete for duals on blocks of wires.")
        lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        np.add(lower[:, columns], lower[columns].T, out=slot)
    found[:, columns, np.arange(len(columns))] /= 2
    return found


def _block_table(
    left: np.ndarray, right: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    partial = (left @ columns.reshape(left.shape[1], -1)).reshape(len(left), right.shape[1], -1)
    table = right @ partial
    table *= weights[..., None]
    return table.reshape(weights.size, -1)
