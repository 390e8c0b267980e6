"""Groups of Pauli terms that fluctuate together.

Each wire has a dominant letter, the one that is most nearly constant on it: Z near a basis state.
Terms that differ only in dominant letters form a group. What is left without those is the group's
off-diagonal part, such as XIIX for XZZX.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..paulis.sums import Packed, PauliSums, pack, unique_rows

# Larger groups are cut, as the work grows with the cube. This holds the Z and ZZ terms of 31 wires,
# or the Z terms of 14 wires once five symmetries have multiplied them by 32.
_LARGEST_GROUP = 512
_POLARISED = 0.3  # a shorter Bloch vector does not name an axis


@dataclass(frozen=True, eq=False)
class Groups:
    """Terms ordered by group. Auxiliary strings are among them, with coefficient 0."""

    sums: PauliSums
    starts: np.ndarray  # (groups + 1,)
    dominant: np.ndarray  # (wires,) each wire's dominant letter

    @cached_property
    def off_diagonal(self) -> np.ndarray:
        """Each group's off-diagonal part: (groups, wires)."""
        letters = self.sums.letters[self.starts[:-1]]
        return letters * (letters != self.dominant)

    @cached_property
    def apart(self) -> "Groups":
        """The same terms, each on its own. That loses nothing where they are uncorrelated."""
        return Groups(self.sums, np.arange(self.starts[-1] + 1), self.dominant)

    @cached_property
    def dominant_bytes(self) -> np.ndarray:
        """A bit for each wire where a term has the dominant letter: (terms, bytes)."""
        letters = self.sums.letters
        bits = (letters == self.dominant) & (letters > 0)
        return np.ascontiguousarray(np.packbits(bits, axis=1, bitorder="little"))

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The strings (strings, wires), which many observables may share, and each term's."""
        letters = self.sums.letters
        first, string_of = unique_rows(np.zeros(len(letters), int), letters)
        return letters[first], string_of

    @cached_property
    def packed(self) -> Packed:
        """The terms."""
        return pack(self.sums.letters)


def dominant_letters(bloch: np.ndarray) -> bytes:
    """The Pauli letter that is most nearly constant on each wire, or Z where none is.

    In the maximally mixed state all terms are uncorrelated, and no letter dominates.
    """
    lengths = np.abs(bloch[:, 1:])
    letters = np.where(
        lengths.max(axis=1) > _POLARISED, lengths.argmax(axis=1) + 1, 3 * lengths.any()
    )
    return letters.astype(np.uint8).tobytes()


@lru_cache(maxsize=8)
def group_terms(sums: PauliSums, dominant: bytes) -> Groups:
    """Group each observable's terms. An off-diagonal part that is no term joins as an auxiliary.

    XIIX tracks XZZX closely, and many more settings measure it. Its parts cancel among the
    settings, and lower their variance as a control variate does.
    """
    letters = np.frombuffer(dominant, np.uint8)
    off_diagonal = sums.letters * (sums.letters != letters)
    first, group_of = unique_rows(sums.owners, off_diagonal)
    auxiliary = _lacking_their_part(sums.letters, off_diagonal, group_of)

    group_of = np.concatenate([auxiliary, group_of])
    sizes = np.bincount(group_of)
    # Terms cancel only within a piece, so a group that is cut keeps its largest terms together.
    magnitudes = np.append(np.full(len(auxiliary), np.inf), np.abs(sums.coefficients))
    order = np.lexsort((np.where(sizes[group_of] > _LARGEST_GROUP, -magnitudes, 0), group_of))
    extended = PauliSums(
        np.concatenate([off_diagonal[first[auxiliary]], sums.letters]),
        np.concatenate([np.zeros(len(auxiliary)), sums.coefficients]),
        np.concatenate([sums.owners[first[auxiliary]], sums.owners]),
        sums.constants,
    ).select(order)
    place_in_group = np.arange(len(group_of)) - (np.cumsum(sizes) - sizes).repeat(sizes)
    starts = np.append(np.flatnonzero(place_in_group % _LARGEST_GROUP == 0), len(group_of))
    return Groups(extended, starts, letters)


def _lacking_their_part(
    letters: np.ndarray, off_diagonal: np.ndarray, group_of: np.ndarray
) -> np.ndarray:
    """The groups whose off-diagonal part is neither one of their terms nor the identity."""
    is_present = (off_diagonal == letters).all(axis=1) | ~off_diagonal.any(axis=1)
    return np.flatnonzero(np.bincount(group_of, is_present) == 0)
