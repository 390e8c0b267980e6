"""Symmetric block-diagonal matrices with many small blocks of unequal sizes."""

from dataclasses import dataclass

import numpy as np

from ..compute import kernel


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """Block b covers the rows from `starts[b]` to `starts[b + 1]`."""

    starts: np.ndarray  # (blocks + 1,)
    entries: np.ndarray  # the blocks, flattened and joined

    def inverse(self) -> "BlockDiagonal":
        """The inverse of a positive matrix."""
        return BlockDiagonal(self.starts, _inverse(self.starts, self.entries))

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return _multiply(self.starts, self.entries, vector)


def first_entries(starts: np.ndarray) -> np.ndarray:
    """Where each block starts among the entries: (blocks + 1,)."""
    return np.append(0, np.cumsum(np.diff(starts) ** 2))


def diagonal_entries(starts: np.ndarray) -> np.ndarray:
    """Where each row's diagonal element lies among the entries."""
    sizes = np.diff(starts)
    place = np.arange(starts[-1]) - starts[:-1].repeat(sizes)
    return first_entries(starts)[:-1].repeat(sizes) + place * (sizes.repeat(sizes) + 1)


@kernel
def _inverse(starts: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination, which needs no pivoting on positive matrices."""
    inverse, first = entries.copy(), 0
    for block in range(len(starts) - 1):
        size = starts[block + 1] - starts[block]
        matrix = inverse[first : first + size * size].reshape(size, size)
        first += size * size
        for k in range(size):
            pivot, scale = matrix[k], 1 / matrix[k, k]
            pivot[k] = 1.0
            for j in range(size):
                pivot[j] *= scale
            for i in range(size):
                if i != k:
                    row, factor = matrix[i], matrix[i, k]
                    row[k] = 0.0
                    for j in range(size):
                        row[j] -= factor * pivot[j]
    return inverse


@kernel
def _multiply(starts: np.ndarray, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
    product, first = np.empty(len(vector)), 0
    for block in range(len(starts) - 1):
        own = vector[starts[block] : starts[block + 1]]
        for i in range(len(own)):
            row, total = entries[first : first + len(own)], 0.0
            for j in range(len(own)):
                total += row[j] * own[j]
            product[starts[block] + i] = total
            first += len(own)
    return product
