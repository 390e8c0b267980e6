"""Duals on blocks of wires: D_m = F⁻¹ Π_m / p_m, with F = Σ_m |Π_m⟩⟩⟨⟨Π_m| / p_m.

They are unbiased for any positive p, and have least variance when p is the true distribution.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..povms.effects import b_matrix, frame_operator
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
    moments: np.ndarray  # (entries,)


class Duals:
    """The duals of one product POVM, with effects (wires, M, 4), for the pieces in use.

    Attributes:
        singles: (wires, M, 4) the duals of each wire on its own.
        tables: Tr(piece × D_m) as (M^size, pieces) for each block, flattened and joined.
    """

    def __init__(self, effects: np.ndarray, model: StateModel, terms: BlockTerms) -> None:
        self.singles = b_matrix(effects, model.bloch)
        single_squares = np.linalg.inv(frame_operator(effects, model.bloch))
        tables, means, squares = [], [], []
        for block, state, pieces in zip(terms.blocks, model.states, terms.pieces, strict=True):
            if len(block) == 1:
                table, square = self.singles[block[0]], single_squares[block[0]]
            else:
                table, square = _block_duals(effects[list(block)], state, pieces)
            tables.append(table)
            means.append(state[pieces])
            squares.append(square)
        self._squares = squares
        self.tables = np.concatenate(tables, axis=None)
        self.moments = TermMoments(
            terms.indices,
            terms.first_rows,
            np.cumsum([0, *(square.size for square in squares)]),
            np.concatenate(means),
            np.concatenate(squares, axis=None),
        )

    @property
    def second_moments(self) -> np.ndarray:
        """Of each term's estimate in the model; 3^k for classical shadows."""
        moments = np.ones(len(self.moments.indices))
        for square, indices in zip(self._squares, self.moments.indices.T, strict=True):
            moments *= np.append(1.0, square.diagonal()[1:]).take(indices)
        return moments


def _block_duals(
    effects: np.ndarray, state: np.ndarray, pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tr(piece × D_m) as (outcomes, pieces), and F⁻¹ among the pieces."""
    left, right = kron_halves(effects)
    low, high = left.shape[1], right.shape[1]
    chances = left @ state.reshape(low, high) @ right.T  # 0 for the effects that pad a wire
    weights = np.divide(1, chances, out=np.zeros_like(chances), where=chances > 0)
    left_pairs, right_pairs = (
        (half[:, :, None] * half[:, None]).reshape(len(half), -1) for half in (left, right)
    )
    frame = (left_pairs.T @ weights @ right_pairs).reshape(low, low, high, high).swapaxes(1, 2)
    try:
        factor = cho_factor(frame.reshape(low * high, -1), check_finite=False)
    except np.linalg.LinAlgError as error:
        message = "The POVM is too close to incomplete for duals on blocks of wires."
        raise ValueError(message) from error
    columns = cho_solve(factor, np.eye(low * high)[:, pieces], check_finite=False)
    table = right @ (left @ columns.reshape(low, -1)).reshape(len(left), high, -1)
    return (table * weights[..., None]).reshape(weights.size, -1), columns[pieces]
