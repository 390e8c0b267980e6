"""What fixed Pauli settings tell of grouped terms.

Setting s sees some of a group's terms, whose covariance is C_s. With n_s shots each, the settings
hold the information F = Σ_s n_s C_s⁻¹. For coefficients h and multipliers λ = F⁻¹h, the least
variance is h·λ, and it is reached if setting s estimates the part a_s = n_s C_s⁻¹ λ.
"""

from itertools import pairwise, starmap

import numpy as np
from scipy.sparse import csr_array

from ..compute import kernel
from ..paulis.sums import pack
from .block_diagonal import BlockDiagonal, first_entries
from .coverage import MOST_WATCHERS, innovations, watchers
from .groups import Groups
from .shots import ranges

# Of all the C_s of one group. The lightest settings beyond it would add little.
_MOST_ENTRIES = 4_000_000
_BATCH_ENTRIES = 250_000  # of the C_s that are held at once
_KEPT_ENTRIES = 2_000_000  # of their inverses, which are needed twice
# Beyond so many sightings, terms do without their lightest settings. That may add this much to an
# observable's variance, though it adds far less, as most terms cannot use up their allowance.
_MANY_SIGHTINGS, _ALLOWANCE = 200_000, 0.1
_SIGHTINGS_PER_SHOT, _FEW_SIGHTINGS = 5, 3_000  # a round of few shots repays fewer


class PauliInformation:
    """The C_s⁻¹ of settings, given as letters (settings, wires), for every group that they see.

    A sighting is one term seen by one setting.

    Attributes:
        terms: the term of each sighting.
        coverage: the shots of the settings that could see each term.
        heaviest: each term's sighting by the setting with the most `shots`, or -1 if it has none.
    """

    def __init__(
        self, groups: Groups, covariance: BlockDiagonal, letters: np.ndarray, shots: np.ndarray
    ) -> None:
        order, (strings, string_of) = np.argsort(-shots, kind="stable"), groups.distinct
        seen = watchers(strings, letters[order])
        firsts, counts = seen.indptr[string_of], np.diff(seen.indptr)[string_of]
        self.coverage = (seen @ shots[order])[string_of]
        wanted, most = counts, np.where(counts < MOST_WATCHERS, counts, len(shots)).sum()
        if most > np.clip(_SIGHTINGS_PER_SHOT * shots.sum(), _FEW_SIGHTINGS, _MANY_SIGHTINGS):
            wanted = _wanted(groups, covariance, seen, shots[order], self.coverage)
        self._starts, ranks, terms, self.heaviest = _sightings(
            (firsts, wanted.astype(np.int32), seen.indices),
            pack(letters[order]).codes,
            *groups.packed,
            groups.starts,
            most,
        )
        self._groups, self._covariance, self.terms = groups, covariance, terms.astype(np.int64)
        self._settings, self._count = order[ranks], len(shots)
        self._shots, self._first_entries = shots[self._settings], first_entries(groups.starts)
        firsts = first_entries(self._starts)
        edges = np.searchsorted(firsts, np.arange(0, firsts[-1], _BATCH_ENTRIES))
        self._batches = list(starmap(slice, pairwise(sorted({*edges.tolist(), len(ranks)}))))
        self._inverses: dict[int, BlockDiagonal] = {}  # by a batch's first block

    def by_setting(self) -> tuple[np.ndarray, np.ndarray]:
        """The sightings in the order of their settings, and where each setting's start."""
        # Numbers of up to 16 bits are sorted by counting.
        order = np.argsort(self._settings.astype(np.min_scalar_type(self._count)), kind="stable")
        sizes = np.diff(self._starts)
        counts = np.bincount(self._settings, sizes, self._count).astype(np.int64)
        return ranges(self._starts.take(order), sizes.take(order)), np.append(0, counts.cumsum())

    def total(self) -> np.ndarray:
        """The entries of F, whose blocks are the groups."""
        total, room = np.zeros(len(self._covariance.entries)), _KEPT_ENTRIES
        for blocks in self._batches:
            places, own = self._blocks(blocks)
            inverse, room = own.inverse(), room - len(places)
            _add_blocks(total, places, own.starts, inverse.entries, self._shots[blocks])
            if room >= 0:
                self._inverses[blocks.start] = inverse
        return total

    def parts(self, multipliers: np.ndarray) -> np.ndarray:
        """n_s C_s⁻¹ λ for each sighting."""
        parts = multipliers.take(self.terms) * self._shots.repeat(np.diff(self._starts))
        for blocks in self._batches:
            rows = slice(self._starts[blocks.start], self._starts[blocks.stop])
            if inverse := self._inverses.get(blocks.start):
                parts[rows] = inverse @ parts[rows]
            else:
                parts[rows] = self._blocks(blocks)[1].solve(parts[rows])
        return parts

    def _blocks(self, batch: slice) -> tuple[np.ndarray, BlockDiagonal]:
        """Where the entries of some of the C_s lie among those of the groups, and those C_s."""
        starts = self._starts[batch.start : batch.stop + 1]
        places = _places(starts, self.terms, self._groups.starts, self._first_entries)
        return places, BlockDiagonal(starts - starts[0], self._covariance.entries.take(places))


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
    return _enough(firsts, counts, seen.indices, shots, needed)


@kernel
def _enough(
    firsts: np.ndarray,
    counts: np.ndarray,
    listed: np.ndarray,
    shots: np.ndarray,
    needed: np.ndarray,
) -> np.ndarray:
    """How many settings from the head of each term's list have the shots that it needs."""
    taken = np.zeros_like(counts)
    for term in range(len(counts)):
        count, total = 0, 0.0
        while count < counts[term] and (not count or total < needed[term]):
            count, total = count + 1, total + shots[listed[firsts[term] + count]]
        taken[term] = count
    return taken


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


@kernel
def _add_blocks(
    total: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    entries: np.ndarray,
    factors: np.ndarray,
) -> None:
    first = 0
    for block in range(len(factors)):
        end = first + (starts[block + 1] - starts[block]) ** 2
        for entry in range(np.uint64(first), np.uint64(end)):
            total[np.uint64(places[entry])] += factors[block] * entries[entry]
        first = end
