"""What fixed Pauli settings tell of grouped terms.

Setting s sees some of a group's terms, whose covariance is C_s. With n_s shots each, the settings
hold the information F = Σ_s n_s C_s⁻¹. For coefficients h and multipliers λ = F⁻¹h, the least
variance is h·λ, and it is reached if setting s estimates the part a_s = n_s C_s⁻¹ λ.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from ..compute import kernel
from ..paulis.sums import pack
from .block_diagonal import BlockDiagonal, first_entries
from .coverage import innovations, watchers
from .groups import Groups

# Of all the C_s of one group. The lightest settings beyond it would add little.
_MOST_ENTRIES = 4_000_000
_BATCH_ENTRIES = 250_000  # of the C_s that are held at once
# Beyond so many sightings, terms do without their lightest settings. That may add this much to an
# observable's variance, though it adds far less, as most terms cannot use up their allowance.
_MANY_SIGHTINGS, _ALLOWANCE = 200_000, 0.1


class PauliInformation:
    """The C_s⁻¹ of settings, given as letters (settings, wires), for every group that they see.

    A sighting is one term seen by one setting.

    Attributes:
        terms, settings: the term and the setting of each sighting.
        coverage: the shots of all the settings that could see each term.
        heaviest: each term's sighting by the setting with the most `shots`, or -1 if it has none.
    """

    def __init__(
        self, groups: Groups, covariance: BlockDiagonal, letters: np.ndarray, shots: np.ndarray
    ) -> None:
        order, (strings, string_of) = np.argsort(-shots, kind="stable"), groups.distinct
        seen = watchers(strings, letters[order])
        firsts, counts = seen.indptr[string_of], np.diff(seen.indptr)[string_of]
        self.coverage = (seen @ shots[order])[string_of]
        wanted, most = counts, counts.sum()
        if most > _MANY_SIGHTINGS:
            wanted = _wanted(groups, covariance, seen, shots[order], self.coverage)
        self._starts, ranks, terms, self.heaviest = _sightings(
            (firsts, wanted.astype(np.int32), seen.indices),
            pack(letters[order]).codes,
            *groups.packed,
            groups.starts,
            most,
        )
        self._groups, self._covariance, self.terms = groups, covariance, terms.astype(np.int64)
        self._shots = shots[order[ranks]]
        self.settings = order[ranks].repeat(np.diff(self._starts))

    def total(self) -> np.ndarray:
        """The entries of F, whose blocks are the groups."""
        total = np.zeros(len(self._covariance.entries))
        for blocks, places, own in self._batches():
            shots = self._shots[blocks].repeat(np.diff(own.starts) ** 2)
            np.add.at(total, places, shots * own.inverse().entries)
        return total

    def parts(self, multipliers: np.ndarray) -> np.ndarray:
        """C_s⁻¹ λ for each sighting."""
        parts = multipliers[self.terms]
        for blocks, _, own in self._batches():
            rows = slice(self._starts[blocks.start], self._starts[blocks.stop])
            parts[rows] = own.solve(parts[rows])
        return parts

    def _batches(self) -> Iterator[tuple[slice, np.ndarray, BlockDiagonal]]:
        """Some of the C_s, and where their entries lie among those of the groups."""
        batch_of = first_entries(self._starts)[:-1] // _BATCH_ENTRIES
        edges = np.flatnonzero(np.diff(batch_of, prepend=-1, append=-1))
        group_starts, firsts = self._groups.starts, first_entries(self._groups.starts)
        for low, high in pairwise(edges):
            starts = self._starts[low : high + 1]
            places = _places(starts, self.terms, group_starts, firsts)
            own = BlockDiagonal(starts - starts[0], self._covariance.entries[places])
            yield slice(low, high), places, own


def _wanted(
    groups: Groups,
    covariance: BlockDiagonal,
    seen: csr_array,
    shots: np.ndarray,
    coverage: np.ndarray,
) -> np.ndarray:
    """How many of its settings each term needs, if they come in the order of their shots.

    An observable's allowance is divided among its terms by the work that they would take.
    """
    terms, (_, string_of) = groups.sums, groups.distinct
    firsts, counts = seen.indptr[string_of], np.diff(seen.indptr)[string_of]
    variances = innovations(covariance, terms.coefficients, coverage)
    variances /= np.where(counts, coverage, np.inf)
    work = counts + 1
    totals = [np.bincount(terms.owners, each)[terms.owners] for each in (variances, work)]
    allowed = variances + _ALLOWANCE * work * totals[0] / totals[1]
    needed = coverage * variances / np.where(allowed, allowed, 1)
    running = np.append(0, shots[seen.indices].cumsum())
    order = np.argsort(firsts)  # a search is far quicker for values that come in order
    ends = np.empty_like(firsts)
    ends[order] = np.searchsorted(running, (running[firsts] + needed)[order])
    return np.clip(ends - firsts, 1, counts)


@kernel
def _sightings(
    lists: tuple[np.ndarray, ...],
    settings: np.ndarray,
    codes: np.ndarray,
    supports: np.ndarray,
    group_starts: np.ndarray,
    most: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The C_s of each group, for the settings that any of its terms wants from its list.

    Returns each one's first sighting and setting, the sightings' terms, and each term's heaviest.
    """
    firsts, wanted, listed = lists
    starts, owners = np.zeros(wanted.sum() + 1, np.int64), np.empty(wanted.sum(), np.int64)
    terms, heaviest = np.empty(most, np.int32), np.full(len(wanted), -1)
    last_group, blocks, count = np.full(settings.shape[1], -1), 0, 0
    for group in range(len(group_starts) - 1):
        low, high, entries, depth = group_starts[group], group_starts[group + 1], 0, 0
        waiting = True
        while waiting and entries < _MOST_ENTRIES:
            waiting = False
            for leader in range(low, high):
                if depth >= wanted[leader]:
                    continue
                index, waiting = listed[firsts[leader] + depth], True
                if last_group[index] == group:
                    continue
                for term in range(low, high):
                    fits = True
                    for part in range(len(settings)):
                        fits &= settings[part, index] & supports[part, term] == codes[part, term]
                    if fits:
                        if listed[firsts[term]] == index:
                            heaviest[term] = count
                        terms[count] = term
                        count += 1
                entries += (count - starts[blocks]) ** 2
                last_group[index], owners[blocks], starts[blocks + 1] = group, index, count
                blocks += 1
            depth += 1
    return starts[: blocks + 1].copy(), owners[:blocks], terms[:count], heaviest


@kernel
def _places(
    starts: np.ndarray, terms: np.ndarray, group_starts: np.ndarray, firsts: np.ndarray
) -> np.ndarray:
    """Where each entry of each C_s lies among the entries of its group's matrix."""
    count = 0
    for block in range(len(starts) - 1):
        count += (starts[block + 1] - starts[block]) ** 2
    places, entry, group = np.empty(count, np.int64), 0, 0
    for block in range(len(starts) - 1):
        while group_starts[group + 1] <= terms[starts[block]]:
            group += 1
        first, size = group_starts[group], group_starts[group + 1] - group_starts[group]
        for i in range(starts[block], starts[block + 1]):
            row = firsts[group] + (terms[i] - first) * size - first
            for j in range(starts[block], starts[block + 1]):
                places[entry] = row + terms[j]
                entry += 1
    return places
