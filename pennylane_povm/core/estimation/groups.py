"""Groups of Pauli terms that fluctuate together. docs/glossary.md defines the words."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..paulis.sums import Packed, PauliSums, pack, unique_rows

_LARGEST_GROUP = 256  # holds all the Z and ZZ terms of 22 wires; the work grows with its cube
_POLARISED = 0.3  # a shorter Bloch vector does not name an axis


@dataclass(frozen=True, eq=False)
class Groups:
    """Terms ordered by group. Auxiliary strings are among them, with coefficient 0.

    A lump is a group too large to solve, which stays whole. One term stands for it, with all its
    letters and the coefficient 1, and `lumps` holds its real terms under that term's index.
    """

    sums: PauliSums
    starts: np.ndarray  # (groups + 1,)
    dominant: np.ndarray  # (wires,) each wire's dominant letter
    lumps: dict[int, PauliSums]

    def real_terms(self, terms: np.ndarray, parts: np.ndarray) -> tuple[PauliSums, np.ndarray]:
        """These terms, lumps opened, with coefficients `parts`; and their places in `terms`."""
        own = replace(self.sums.select(terms), coefficients=parts)
        lumped = np.isin(terms, list(self.lumps))
        pieces, places = [own.select(~lumped)], [np.flatnonzero(~lumped)]
        for place in np.flatnonzero(lumped):
            lump = self.lumps[terms[place]]
            pieces.append(replace(lump, coefficients=parts[place] * lump.coefficients))
            places.append(np.full(len(lump.coefficients), place))
        return PauliSums.joined(pieces), np.concatenate(places)

    @cached_property
    def packed(self) -> Packed:
        """The terms."""
        return pack(self.sums.letters)


def dominant_letters(bloch: np.ndarray) -> bytes:
    """The Pauli letter that is most nearly constant on each wire, or Z where none is.

    In the maximally mixed state all terms are uncorrelated, and no letter rests.
    """
    lengths = np.abs(bloch[:, 1:])
    letters = np.where(
        lengths.max(axis=1) > _POLARISED, lengths.argmax(axis=1) + 1, 3 * lengths.any()
    )
    return letters.astype(np.uint8).tobytes()


def off_diagonal_parts(letters: np.ndarray, dominant: np.ndarray) -> np.ndarray:
    """Pauli strings (terms, wires) without their dominant letters."""
    return letters * (letters != dominant)


@lru_cache(maxsize=8)
def group_terms(sums: PauliSums, dominant: bytes, lumping: bool = True) -> Groups:
    """Group each observable's terms by their off-diagonal part, which joins them if it is no term.

    The core XIIX tracks XZZX closely, and many more settings measure it. Without `lumping`, large
    groups are cut instead, which loses the cancellations between their pieces.
    """
    letters = np.frombuffer(dominant, np.uint8)
    off_diagonal = off_diagonal_parts(sums.letters, letters)
    first, group_of = unique_rows(sums.owners, off_diagonal)
    large = np.flatnonzero(lumping & (np.bincount(group_of) > _LARGEST_GROUP))
    lumps = [sums.select(group_of == group) for group in large]
    kept = np.flatnonzero(~np.isin(group_of, large))

    is_term = np.bincount(group_of, (off_diagonal == sums.letters).all(axis=1), len(first)) > 0
    auxiliary = np.setdiff1d(np.flatnonzero(~is_term & off_diagonal[first].any(axis=1)), large)
    group_of = np.concatenate([large, auxiliary, group_of[kept]])
    order = np.argsort(group_of, kind="stable")
    stand_ins = [lump.letters.max(axis=0, keepdims=True) for lump in lumps]
    extended = PauliSums(
        np.concatenate([*stand_ins, off_diagonal[first[auxiliary]], sums.letters[kept]]),
        np.concatenate([np.ones(len(large)), np.zeros(len(auxiliary)), sums.coefficients[kept]]),
        sums.owners[np.concatenate([first[large], first[auxiliary], kept])],
        sums.constants,
    ).select(order)
    sizes = np.bincount(group_of)
    firsts = np.cumsum(sizes) - sizes
    place_in_group = np.arange(len(order)) - firsts.repeat(sizes)
    starts = np.append(np.flatnonzero(place_in_group % _LARGEST_GROUP == 0), len(order))
    return Groups(extended, starts, letters, dict(zip(firsts[large].tolist(), lumps, strict=True)))
