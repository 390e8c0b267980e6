"""Choosing the letters of Pauli settings: first so that they cover all terms, then better."""

import numpy as np

from ..compute import kernel
from ..paulis.sums import Packed, find_mismatches, pack, unpack

_MOVES = 3  # of one setting in a sweep; few settings find more
_CANDIDATES = 40  # terms to try for each move; twice as many gain nothing
_MOST_WORK = 1e9  # comparisons of a term with a setting in one sweep: about a second
_GOLDEN = 0.618033988749895  # its multiples spread evenly, and stand in for random offsets


def sorted_insertion(letters: np.ndarray, sizes: np.ndarray, passes: int = 0) -> np.ndarray:
    """Settings (settings, wires) that measure every string, with 0 where any letter will do.

    This is sorted insertion by `sizes`. Further `passes` insert the groups again in another order,
    which never needs more of them and often fewer (Culberson's iterated greedy colouring).
    """
    order, rng = np.argsort(-sizes, kind="stable"), np.random.default_rng(0)
    for _ in range(passes + 1):
        codes, group_of = _insert(*(words.T.copy() for words in pack(letters[order])))
        ranks = rng.random(len(codes)) - np.count_nonzero(unpack(codes.T, letters.shape[1]), axis=1)
        order = order[np.argsort(ranks[group_of] * rng.choice([1, -1]), kind="stable")]
    return unpack(codes.T, letters.shape[1])


def exchange(
    settings: np.ndarray,
    shares: np.ndarray,
    free: np.ndarray,
    terms: Packed,
    weights: np.ndarray,
    required: np.ndarray,
) -> np.ndarray:
    """Change letters to lower Σ_t weights_t / (the share of the settings that see t).

    Only `free` settings change, the heaviest first, and no `required` term loses its last setting.
    """
    most = int(_MOST_WORK / (_MOVES * _CANDIDATES * terms.codes.size))
    if most * _CANDIDATES < len(settings):  # merely counting what each sees would be the main work
        return settings
    order = np.argsort(-shares, kind="stable")
    codes = pack(settings).codes.T.copy()
    _exchange(codes, shares, order[free[order]][:most], *terms, weights, required)
    return unpack(codes.T, settings.shape[1])


@kernel
def _insert(codes: np.ndarray, supports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put each string (strings, words) into the first group that it fits."""
    group_codes, group_supports = np.zeros_like(codes), np.zeros_like(codes)
    group_of, count = np.empty(len(codes), np.int64), 0
    for string in range(len(codes)):
        for group in range(count + 1):
            clash = np.uint64(0)
            for word in range(codes.shape[1]):
                shared = supports[string, word] & group_supports[group, word]
                clash |= shared & (codes[string, word] ^ group_codes[group, word])
            if not clash:
                break
        for word in range(codes.shape[1]):
            group_codes[group, word] |= codes[string, word]
            group_supports[group, word] |= supports[string, word]
        group_of[string], count = group, max(count, group + 1)
    return group_codes[:count], group_of


@kernel
def _exchange(
    settings: np.ndarray,
    shares: np.ndarray,
    order: np.ndarray,
    codes: np.ndarray,
    supports: np.ndarray,
    weights: np.ndarray,
    required: np.ndarray,
) -> None:
    count = len(weights)
    mismatches, gains = np.empty(count, np.uint64), np.empty(count)
    seen, watchers = np.zeros(count), np.zeros(count, np.int64)

    def tally(index: int, sign: int) -> None:
        find_mismatches(settings[index], codes, supports, mismatches)
        for term in range(count):
            seen[term] += sign * shares[index] * (mismatches[term] == 0)
            watchers[term] += sign * (mismatches[term] == 0)

    for index in range(len(settings)):
        tally(index, 1)
    for index in order:
        tally(index, -1)
        share = shares[index]
        for term in range(count):
            # An auxiliary string that no other setting sees is of no use.
            shared = weights[term] * share / (seen[term] * (seen[term] + share))
            gains[term] = shared if watchers[term] else 0.0
        indispensable = required & (watchers == 0)
        for move in range(_MOVES):
            offset = (_MOVES * index + move) * _GOLDEN % 1
            if not _move(settings[index], codes, supports, gains, indispensable, offset):
                break
        tally(index, 1)


@kernel
def _move(
    setting: np.ndarray,
    codes: np.ndarray,
    supports: np.ndarray,
    gains: np.ndarray,
    indispensable: np.ndarray,
    offset: float,
) -> bool:
    """Take on the letters of the term that adds most to the gains seen, if any does."""
    mismatches = np.empty(len(gains), np.uint64)
    find_mismatches(setting, codes, supports, mismatches)
    locked, best, missed = np.zeros_like(setting), 0.0, np.empty(len(gains))
    total = 0.0
    for term in range(len(gains)):
        if indispensable[term]:
            locked |= supports[:, term]
        best += gains[term] * (mismatches[term] == 0)
    for term in range(len(gains)):
        possible = mismatches[term] != 0
        for word in range(len(setting)):
            possible &= (
                not (setting[word] ^ codes[word, term]) & supports[word, term] & locked[word]
            )
        total += gains[term] * possible
        missed[term] = total

    original, trial, last, moved = setting.copy(), setting.copy(), -1, False
    for candidate in range(_CANDIDATES if total > 0 else 0):
        point = (candidate + offset) / _CANDIDATES * total
        term = int(np.searchsorted(missed[:-1], point, "right"))
        if term == last:
            continue
        last, value = term, 0.0
        for word in range(len(setting)):
            trial[word] = original[word] & ~supports[word, term] | codes[word, term]
        find_mismatches(trial, codes, supports, mismatches)
        for other in range(len(gains)):
            value += gains[other] * (mismatches[other] == 0)
        if value > best * (1 + 1e-9):
            setting[:], best, moved = trial, value, True
    return moved
