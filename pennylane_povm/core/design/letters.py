"""Choosing the letters of Pauli settings: first so that they cover all terms, then better."""

import numpy as np

from ..compute import kernel
from ..estimation.coverage import MOST_WATCHERS, watchers
from ..paulis.algebra import coefficient_matrix
from ..paulis.sums import PauliSums, find_mismatches, pack, unpack

_MOVES = 3  # of one setting in a sweep; few settings find more
_CANDIDATES = 40  # terms to try for each move; twice as many gain nothing
_MOST_STRINGS = 4_000  # that an exchange weighs; the others only keep a setting each
_MOST_WORK = 3e8  # comparisons of a string with a setting in one sweep
_GOLDEN = 0.618033988749895  # its multiples spread evenly, and stand in for random offsets


def sorted_insertion(letters: np.ndarray, sizes: np.ndarray, passes: int = 0) -> np.ndarray:
    """Settings (settings, wires) that measure every string, with 0 where any letter will do.

    This is sorted insertion by `sizes`. Further `passes` insert the groups again in another order,
    which never needs more of them and often fewer (Culberson's iterated greedy colouring).
    """
    order, rng = np.argsort(-sizes, kind="stable"), np.random.default_rng(0)
    for _ in range(passes + 1):
        settings, group_of = _insert(letters[order])
        ranks = rng.random(len(settings)) - np.count_nonzero(settings, axis=1)
        order = order[np.argsort(ranks[group_of] * rng.choice([1, -1]), kind="stable")]
    return settings


def grouped_cost(sums: PauliSums) -> float:
    """Shots × the summed variance under sorted insertion, if all the terms were mere noise."""
    strings, matrix = coefficient_matrix(sums)
    squares = matrix.power(2).sum(axis=0)
    order = np.argsort(-squares, kind="stable")
    _, group_of = _insert(strings[order])
    return float(np.sqrt(np.bincount(group_of, squares[order])).sum() ** 2)


def exchange(
    settings: np.ndarray,
    shares: np.ndarray,
    free: np.ndarray,
    strings: np.ndarray,
    weights: np.ndarray,
    required: np.ndarray,
) -> np.ndarray:
    """Change letters to lower Σ_t weights_t / (the share of the settings that see t).

    Only `free` settings change, the heaviest first, and no `required` string loses its last one.
    """
    order = np.argsort(-shares, kind="stable")
    codes = pack(settings).codes.T.copy()
    locks = np.zeros_like(codes)
    seen = watchers(strings, settings[order])
    coverage, counts = seen @ shares[order], np.diff(seen.indptr).astype(np.int64)
    heavy = np.flatnonzero(counts < MOST_WATCHERS)  # the others' coverage hardly changes
    if len(heavy) > _MOST_STRINGS:
        parts = weights / np.where(coverage, coverage, np.inf)
        heavy = heavy[np.argsort(-parts[heavy], kind="stable")[:_MOST_STRINGS]]
    if len(heavy) < len(strings):
        light = np.delete(np.arange(len(strings)), heavy)
        light = light[required[light] & (coverage[light] > 0)]
        lightest = order[seen.indices[seen.indptr[light + 1] - 1]]
        np.bitwise_or.at(locks, lightest, pack(strings[light]).supports.T)
    terms = pack(strings[heavy])
    moving = order[free[order]][
        : int(_MOST_WORK / (_MOVES * _CANDIDATES * (terms.codes.size or 1)))
    ]
    known = weights[heavy], required[heavy], coverage[heavy], counts[heavy]
    _exchange(codes, shares, locks, moving, *terms, *known)
    return unpack(codes.T, settings.shape[1])


@kernel
def _insert(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put each string into the first group that it fits: the groups' letters, and each one's."""
    groups, group_of, count = np.zeros_like(strings), np.empty(len(strings), np.int64), 0
    wires, one = strings.shape[1], np.uint64(1)
    clashes = np.zeros((len(strings) // 64 + 1, wires, 4), np.uint64)  # a bit for each group
    for string in range(len(strings)):
        word, group, fitting = -1, 0, np.uint64(0)
        while not fitting:
            word, fitting = word + 1, ~np.uint64(0)
            for wire in range(wires):
                fitting &= ~clashes[word, wire, strings[string, wire]]
        while not fitting >> np.uint64(group) & one:
            group += 1
        bit, group = one << np.uint64(group), 64 * word + group
        for wire in range(wires):
            if strings[string, wire]:
                groups[group, wire] = strings[string, wire]
                for letter in range(1, 4):
                    if letter != strings[string, wire]:
                        clashes[word, wire, letter] |= bit
        group_of[string], count = group, max(count, group + 1)
    return groups[:count].copy(), group_of


@kernel
def _exchange(
    settings: np.ndarray,
    shares: np.ndarray,
    locks: np.ndarray,
    order: np.ndarray,
    codes: np.ndarray,
    supports: np.ndarray,
    weights: np.ndarray,
    required: np.ndarray,
    seen: np.ndarray,
    counts: np.ndarray,
) -> None:
    """`seen` and `counts` hold the share and the number of the settings that see each term."""
    count, words = len(weights), settings.shape[1]
    mismatches, gains = np.empty(count, np.uint64), np.empty(count)
    own_codes, own_supports = np.empty_like(codes), np.empty_like(supports)
    for index in order:
        setting, share, lock = settings[index], shares[index], locks[index]
        find_mismatches(setting, codes, supports, mismatches)
        for term in range(count):
            if mismatches[term] == 0:
                seen[term], counts[term] = seen[term] - share, counts[term] - 1
                for word in range(words if required[term] and not counts[term] else 0):
                    lock[word] |= supports[word, term]
        # Only terms that agree with the locked letters can be won or lost. An auxiliary string
        # that no other setting sees is of no use.
        size = 0
        for term in range(count):
            clash = np.uint64(counts[term] == 0)
            for word in range(words):
                clash |= (setting[word] ^ codes[word, term]) & supports[word, term] & lock[word]
            if not clash:
                for word in range(words):
                    own_codes[word, size] = codes[word, term]
                    own_supports[word, size] = supports[word, term]
                gains[size] = weights[term] * share / (seen[term] * (seen[term] + share))
                size += 1
        for move in range(_MOVES):
            offset = (_MOVES * index + move) * _GOLDEN % 1
            if not _move(setting, own_codes, own_supports, gains[:size], offset):
                break
        find_mismatches(setting, codes, supports, mismatches)
        for term in range(count):
            if mismatches[term] == 0:
                seen[term], counts[term] = seen[term] + share, counts[term] + 1


@kernel
def _move(
    setting: np.ndarray, codes: np.ndarray, supports: np.ndarray, gains: np.ndarray, offset: float
) -> bool:
    """Take on the letters of the term that adds most to the gains seen, if any does."""
    mismatches, missed = np.empty(len(gains), np.uint64), np.empty(len(gains))
    find_mismatches(setting, codes, supports, mismatches)
    best = total = 0.0
    for term in range(len(gains)):
        best += gains[term] if mismatches[term] == 0 else 0.0
        total += gains[term] if mismatches[term] != 0 else 0.0
        missed[term] = total

    trial, term, last, chosen = setting.copy(), 0, -1, -1
    for candidate in range(_CANDIDATES if total > 0 else 0):
        point = (candidate + offset) / _CANDIDATES * total
        while term + 1 < len(gains) and missed[term] <= point:
            term += 1
        if term == last:
            continue
        last, value = term, 0.0
        for word in range(len(setting)):
            trial[word] = setting[word] & ~supports[word, term] | codes[word, term]
        find_mismatches(trial, codes, supports, mismatches)
        for other in range(len(gains)):
            gain = gains[other]
            value += gain if mismatches[other] == 0 else 0.0
        if value > best * (1 + 1e-9):
            best, chosen = value, term
    for word in range(len(setting) if chosen >= 0 else 0):
        setting[word] = setting[word] & ~supports[word, chosen] | codes[word, chosen]
    return chosen >= 0
