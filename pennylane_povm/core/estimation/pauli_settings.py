"""What fixed Pauli settings tell of grouped terms.

Setting s sees some of a group's terms, whose covariance is C_s. With n_s shots each, the settings
hold the information F = Σ_s n_s C_s⁻¹. For coefficients h and multipliers λ = F⁻¹h, the least
variance is h·λ, and it is reached if setting s estimates the part a_s = n_s C_s⁻¹ λ.
"""

import numpy as np
from scipy.sparse import csc_array

from ..compute import kernel
from ..paulis.sums import pack
from .block_diagonal import BlockDiagonal, first_entries
from .groups import Groups

# Of all the C_s of one group: 32 MB. The lightest settings beyond it would add little.
_MOST_ENTRIES = 4_000_000


class PauliInformation:
    """The C_s⁻¹ of settings, given as letters (settings, wires), for every group that they see.

    A sighting is one term seen by one setting.

    Attributes:
        terms, settings: the term and the setting of each sighting. A term's first sighting is by
            the setting with the most `shots`.
    """

    def __init__(
        self, groups: Groups, covariance: BlockDiagonal, letters: np.ndarray, shots: np.ndarray
    ) -> None:
        order = np.argsort(-shots, kind="stable")
        starts, ranks, self.terms = _sightings(
            _bit_sets(letters[order]),
            groups.off_diagonal,
            pack(letters[order]).codes,
            *groups.packed,
            groups.starts,
        )
        self._block_settings = order[ranks]
        self.settings = self._block_settings.repeat(np.diff(starts))
        places = _places(starts, self.terms, groups.starts, first_entries(groups.starts))
        self._precisions = BlockDiagonal(starts, covariance.entries[places]).inverse()
        self._assembly = csc_array(
            (self._precisions.entries, places, first_entries(starts)),
            shape=(len(covariance.entries), len(ranks)),
        )

    def total(self, shots: np.ndarray) -> np.ndarray:
        """The entries of F, whose blocks are the groups."""
        return self._assembly @ shots[self._block_settings]

    def parts(self, multipliers: np.ndarray) -> np.ndarray:
        """C_s⁻¹ λ for each sighting."""
        return self._precisions @ multipliers[self.terms]


def _bit_sets(letters: np.ndarray) -> np.ndarray:
    """For each wire and letter, a bit for each setting that measures it: (wires, 4, words)."""
    padded = np.pad(letters.T, ((0, 0), (0, -len(letters) % 64)))[:, None]
    every = np.arange(4)[:, None]
    measures = np.where(every == 0, padded.any(axis=0), every == padded)
    return np.packbits(measures, axis=2, bitorder="little").copy().view("<u8")


@kernel
def _sightings(
    bit_sets: np.ndarray,
    off_diagonal: np.ndarray,
    settings: np.ndarray,
    codes: np.ndarray,
    supports: np.ndarray,
    group_starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each group and setting that sees it: the first sighting, and the setting; the terms."""
    starts, owners, terms = [0], [0][:0], [0][:0]
    seen = np.zeros(codes.shape[1], np.bool_)
    for group in range(len(off_diagonal)):
        matching, entries = bit_sets[0, 0].copy(), 0
        for wire in np.flatnonzero(off_diagonal[group]):
            matching &= bit_sets[wire, off_diagonal[group, wire]]
        for word in np.flatnonzero(matching):
            for bit in range(64):
                if not matching[word] >> np.uint64(bit) & np.uint64(1):
                    continue
                index, needed = 64 * int(word) + bit, entries < _MOST_ENTRIES
                for term in range(group_starts[group], group_starts[group + 1]):
                    fits = True
                    for part in range(len(settings)):
                        fits &= settings[part, index] & supports[part, term] == codes[part, term]
                    if fits:
                        terms.append(term)
                        needed |= not seen[term]
                        seen[term] = True
                if not needed:
                    del terms[starts[-1] :]
                elif len(terms) > starts[-1]:
                    entries += (len(terms) - starts[-1]) ** 2
                    starts.append(len(terms))
                    owners.append(index)
    return np.array(starts), np.array(owners), np.array(terms)


@kernel
def _places(
    starts: np.ndarray, terms: np.ndarray, group_starts: np.ndarray, firsts: np.ndarray
) -> np.ndarray:
    """Where each entry of each C_s lies among the entries of its group's matrix."""
    places, entry = np.empty(np.sum((starts[1:] - starts[:-1]) ** 2), np.int64), 0
    for block in range(len(starts) - 1):
        own = terms[starts[block] : starts[block + 1]]
        group = np.searchsorted(group_starts, own[0], side="right") - 1
        first, size = group_starts[group], group_starts[group + 1] - group_starts[group]
        for i in own:
            for j in own:
                places[entry] = firsts[group] + (i - first) * size + j - first
                entry += 1
    return places
