"""Which settings see which strings, and the variance that this roughly gives.

If the settings that see a term also saw all of its group that are seen more often, the variance
would be Σ_t innovation_t / coverage_t. That takes far less work than least squares.
"""

import numpy as np
from scipy.sparse import csr_array

from ..compute import kernel, ordered_kernel
from .block_diagonal import LEAST_PIVOT, BlockDiagonal

# The remainders of the powers of two by 67 all differ, so they name a word's lowest bit.
_BIT_OF_REMAINDER = np.zeros(67, np.int32)
_BIT_OF_REMAINDER[[2**bit % 67 for bit in range(64)]] = np.arange(64)
# Of one string. Short ones are seen by most settings, and would be most of a large job's work.
MOST_WATCHERS = 2_000
_USUAL_WATCHERS = 64  # of a string; room for so many is made at first


def watchers(strings: np.ndarray, settings: np.ndarray) -> csr_array:
    """Ones (strings, settings) where a setting measures a string. Both are given as letters.

    Only a string's first `MOST_WATCHERS` are listed, so the heaviest settings should come first.
    """
    padded = np.zeros((settings.shape[1], 1, -(-len(settings) // 64) * 64), np.uint8)
    padded[:, 0, : len(settings)] = settings.T
    measures = padded == np.arange(4, dtype=np.uint8)[:, None]
    measures[:, 0] = padded.any(axis=0)
    bit_sets = np.packbits(measures, axis=2, bitorder="little").copy().view("<u8")
    room = _USUAL_WATCHERS * len(strings) + padded.shape[2]
    starts, parts, done = np.zeros(len(strings) + 1, np.int32), list[np.ndarray](), 0
    while not parts or done < len(strings):
        ends, found = np.zeros(len(strings) - done + 1, np.int32), np.empty(room, np.int32)
        count = _watchers(strings[done:], bit_sets, MOST_WATCHERS, ends[1:], found)
        starts[done : done + count + 1] = starts[done] + ends[: count + 1]
        parts.append(found[: ends[count]])
        done, room = done + count, 2 * room
    found = np.concatenate(parts) if parts[1:] else parts[0]
    return csr_array((np.ones(len(found)), found, starts), shape=(len(strings), len(settings)))


def innovations(
    covariance: BlockDiagonal, coefficients: np.ndarray, coverage: np.ndarray
) -> np.ndarray:
    """The variance that each term adds to its group's, beyond the terms that are seen more."""
    return _innovations(covariance.starts, covariance.entries, coefficients, coverage)


@ordered_kernel
def _watchers(
    strings: np.ndarray, bit_sets: np.ndarray, most: int, ends: np.ndarray, found: np.ndarray
) -> int:
    """`bit_sets` (wires, 4, words) has a bit for each setting that measures a letter on a wire.

    Each letter of a string narrows a list of the words that still have a bit. Strings in sorted
    order share their first letters with the one before, and so its lists.

    Returns the number of strings whose settings had room in `found`.
    """
    wires, words, one = len(bit_sets), bit_sets.shape[2], np.uint64(1)
    places, bits = np.empty((wires + 1, words), np.uint32), np.empty((wires + 1, words), np.uint64)
    lengths, list_before = np.full(wires + 1, words), np.zeros(wires + 1, np.int64)
    for word in range(words):
        places[0, word], bits[0, word] = word, bit_sets[0, 0, word]
    count = 0
    for string in range(len(strings)):
        shared = 0
        while string and shared < wires and strings[string, shared] == strings[string - 1, shared]:
            shared += 1
        for wire in range(shared, wires):
            letter, old = strings[string, wire], list_before[wire]
            list_before[wire + 1] = wire + 1 if letter else old
            length = np.uint64(0)
            for i in range(lengths[old] if letter else 0):
                left = bits[old, i] & bit_sets[wire, letter, places[old, i]]
                places[wire + 1, length], bits[wire + 1, length] = places[old, i], left
                length += np.uint64(left != 0)
            lengths[wire + 1] = length
        last = list_before[wires]
        limit = count + min(64 * lengths[last], most)
        if limit > len(found):
            return string
        for i in range(lengths[last]):
            left, first = bits[last, i], 64 * np.int64(places[last, i])
            while left and count < limit:
                rest = left & (left - one)
                found[count] = first + _BIT_OF_REMAINDER[(left ^ rest) % np.uint64(67)]
                left, count = rest, count + 1
        ends[string] = count
    return len(strings)


@kernel
def _innovations(
    starts: np.ndarray, entries: np.ndarray, coefficients: np.ndarray, coverage: np.ndarray
) -> np.ndarray:
    """(Lᵀh)², where L is Cholesky's factor of a group's covariance in the order of coverage."""
    largest = 0
    for group in range(len(starts) - 1):
        largest = max(largest, starts[group + 1] - starts[group])
    found, first = np.empty(len(coefficients)), 0
    order, lower = np.empty(largest, np.int64), np.empty((largest, largest))
    for group in range(len(starts) - 1):
        start, size = starts[group], starts[group + 1] - starts[group]
        for i in range(size):
            place = i
            while place and coverage[start + order[place - 1]] < coverage[start + i]:
                order[place], place = order[place - 1], place - 1
            order[place] = i
        for k in range(size):
            top, overlap, scale = first + order[k] * size, 0.0, 0.0
            for i in range(k, size):
                entry = entries[top + order[i]]
                for j in range(k):
                    entry -= lower[i, j] * lower[k, j]
                if i == k:
                    scale = 1 / np.sqrt(max(entry, LEAST_PIVOT * entries[top + order[k]]))
                lower[i, k] = entry * scale
                overlap += lower[i, k] * coefficients[start + order[i]]
            found[start + order[k]] = overlap * overlap
        first += size * size
    return found
