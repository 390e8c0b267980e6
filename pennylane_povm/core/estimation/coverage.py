"""Which settings see which strings, and the variance that this roughly gives.

If the settings that see a term also saw all of its group that are seen more often, the variance
would be Σ_t innovation_t / coverage_t. That takes far less work than least squares.
"""

import numpy as np
from scipy.sparse import csr_array

from ..compute import kernel
from .block_diagonal import BlockDiagonal

# The remainders of the powers of two by 67 all differ, so they name a word's lowest bit.
_BIT_OF_REMAINDER = np.zeros(67, np.int32)
_BIT_OF_REMAINDER[[2**bit % 67 for bit in range(64)]] = np.arange(64)


def watchers(strings: np.ndarray, settings: np.ndarray) -> csr_array:
    """Ones (strings, settings) where a setting measures a string. Both are given as letters."""
    padded = np.pad(settings.T, ((0, 0), (0, -len(settings) % 64)))[:, None]
    every = np.arange(4)[:, None]
    measures = np.where(every == 0, padded.any(axis=0), every == padded)
    bit_sets = np.packbits(measures, axis=2, bitorder="little").copy().view("<u8")
    starts, found = _watchers(strings, bit_sets)
    return csr_array((np.ones(len(found)), found, starts), shape=(len(strings), len(settings)))


def innovations(
    covariance: BlockDiagonal, coefficients: np.ndarray, coverage: np.ndarray
) -> np.ndarray:
    """The variance that each term adds to its group's, beyond the terms that are seen more."""
    return _innovations(covariance.starts, covariance.entries, coefficients, coverage)


@kernel
def _watchers(strings: np.ndarray, bit_sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`bit_sets` (wires, 4, words) has a bit for each setting that measures a letter on a wire."""
    words, one, base = bit_sets.shape[2], np.uint64(1), np.uint64(67)
    starts, found = np.zeros(len(strings) + 1, np.int32), np.empty(0, np.int32)
    matching, count = np.empty(words, np.uint64), 0
    for string in range(len(strings)):
        if len(found) < count + 64 * words:
            earlier, found = found, np.empty(2 * count + 64 * words, np.int32)
            for index in range(count):
                found[index] = earlier[index]
        for word in range(words):
            matching[word] = bit_sets[0, strings[string, 0], word]
        for wire in range(1, len(bit_sets)):
            letter = strings[string, wire]
            if letter:
                for word in range(words):
                    matching[word] &= bit_sets[wire, letter, word]
        for word in range(words):
            bits = matching[word]
            while bits:
                rest = bits & (bits - one)
                found[count] = 64 * word + _BIT_OF_REMAINDER[np.int64((bits ^ rest) % base)]
                bits, count = rest, count + 1
        starts[string + 1] = count
    return starts, found[:count]


@kernel
def _innovations(
    starts: np.ndarray, entries: np.ndarray, coefficients: np.ndarray, coverage: np.ndarray
) -> np.ndarray:
    found, waiting = np.empty(len(coefficients)), np.ones(len(coefficients), np.bool_)
    left, first = entries.copy(), 0
    for group in range(len(starts) - 1):
        start, size = starts[group], starts[group + 1] - starts[group]
        for _ in range(size):
            k, overlap = -1, 0.0
            for i in range(size):
                if waiting[start + i] and (k < 0 or coverage[start + i] > coverage[start + k]):
                    k = i
            waiting[start + k], top = False, first + k * size
            for j in range(size):
                overlap += left[top + j] * coefficients[start + j]
            found[start + k] = overlap**2 / left[top + k]
            for i in range(size):
                if waiting[start + i]:
                    row, factor = first + i * size, left[top + i] / left[top + k]
                    for j in range(size):
                        left[np.uint64(row + j)] -= factor * left[np.uint64(top + j)]
        first += size * size
    return found
