"""Weighing the shots of fixed settings.

A parity is the product of one setting's corrected bits over some wires. A shot's weight is a sum
of its setting's parities, each less its mean in the model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..compute import ordered_kernel
from .shots import ShotChunk
from .weights import LANES


@dataclass(frozen=True, eq=False)
class FixedWeigher:
    """Each fixed setting's part of the observables. Parities are ordered by setting."""

    settings: np.ndarray  # (settings, wires)
    values: np.ndarray  # (wires, K, 2) of each basis and bit
    starts: np.ndarray  # (settings + 1,) each setting's first parity
    supports: np.ndarray  # (supports, wires) bool
    support_of: np.ndarray  # (parities,)
    means: np.ndarray  # (parities,)
    coefficients: csr_array  # (parities, observables)
    variances: csr_array | None = None  # (settings, observables) of a shot's weight, if Pauli

    @property
    def offsets(self) -> np.ndarray:
        """What the means take from each observable."""
        return self.means @ self.coefficients

    def __call__(self, chunk: ShotChunk) -> np.ndarray:
        """The weights (observables, shots)."""
        matrix = self.coefficients
        weights = np.zeros((matrix.shape[1], len(chunk.rows)))
        _add_weights(
            weights,
            (chunk.strata.sources, chunk.shots, chunk.rows),
            (self.settings, self.values),
            (self.starts, self._rows, self.support_of, self.means),
            (
                *(a.astype(np.int64, copy=False) for a in (matrix.indptr, matrix.indices)),
                matrix.data,
            ),
        )
        return weights

    @cached_property
    def _rows(self) -> np.ndarray:
        """Each support in parts of four wires, as rows of the kernel's table: (supports, 3 n)."""
        count, wires = self.supports.shape
        padded = np.zeros((count, -(-wires // 12) * 3, 4), np.uint8)
        padded.reshape(count, 4 * padded.shape[1])[:, :wires] = self.supports
        subsets = padded[..., 0] | padded[..., 1] << 1 | padded[..., 2] << 2 | padded[..., 3] << 3
        return subsets + 16 * np.arange(padded.shape[1], dtype=np.uint32)


@ordered_kernel
def _add_weights(
    weights: np.ndarray,
    data: tuple[np.ndarray, ...],
    bases: tuple[np.ndarray, ...],
    parities: tuple[np.ndarray, ...],
    matrix: tuple[np.ndarray, ...],
) -> None:
    sources, shots, bits = data
    settings, values = bases
    starts, rows, support_of, means = parities
    first_entries, owners, coefficients = matrix
    wires, last, end = bits.shape[1], rows.shape[1] - 3, 0
    # For each four wires, the product over each of their 16 subsets.
    table, product = np.ones((16 * rows.shape[1], LANES)), np.ones(LANES)
    for stratum in range(len(sources)):
        setting, end = sources[stratum], end + shots[stratum]
        for low in range(end - shots[stratum], end, LANES):
            lanes, offset = np.uint64(min(LANES, end - low)), np.uint64(low)
            for wire in range(wires):
                first, bit, basis = 16 * (wire // 4), 1 << wire % 4, settings[setting, wire]
                for lane in range(lanes):
                    table[first + bit, lane] = values[wire, basis, bits[offset + lane, wire]]
                for subset in range(first + 1, first + bit):
                    for lane in range(lanes):
                        table[subset + bit, lane] = table[subset, lane] * table[first + bit, lane]
            for parity in range(starts[setting], starts[setting + 1]):
                support, mean = np.uint64(support_of[parity]), means[parity]
                for part in range(0, last, 3):
                    i, j, k = rows[support, part], rows[support, part + 1], rows[support, part + 2]
                    for lane in range(lanes):
                        earlier = product[lane] if part else 1.0
                        product[lane] = earlier * table[i, lane] * table[j, lane] * table[k, lane]
                i, j, k = rows[support, last], rows[support, last + 1], rows[support, last + 2]
                for entry in range(first_entries[parity], first_entries[parity + 1]):
                    owner, coefficient = np.uint64(owners[entry]), coefficients[entry]
                    for lane in range(lanes):
                        value = product[lane] * table[i, lane] * table[j, lane] * table[k, lane]
                        weights[owner, offset + lane] += coefficient * (value - mean)
