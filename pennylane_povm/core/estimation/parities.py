"""Weighing the shots of fixed settings.

A parity is the product of one setting's corrected bits over some wires. A shot's weight is a sum
of its setting's parities, each less its mean in the model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..compute import kernel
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
            (self.starts, self.supports, self.support_of, self.means),
            (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data),
        )
        return weights


@kernel
def _add_weights(
    weights: np.ndarray,
    data: tuple[np.ndarray, ...],
    bases: tuple[np.ndarray, ...],
    parities: tuple[np.ndarray, ...],
    matrix: tuple[np.ndarray, ...],
) -> None:
    sources, shots, bits = data
    settings, values = bases
    starts, supports, support_of, means = parities
    first_entries, owners, coefficients = matrix
    wires, end = bits.shape[1], 0
    factors, product = np.empty((wires, LANES)), np.empty(LANES)
    for stratum in range(len(sources)):
        setting, end = sources[stratum], end + shots[stratum]
        for low in range(end - shots[stratum], end, LANES):
            lanes = min(LANES, end - low)
            for wire in range(wires):
                own = values[wire, settings[setting, wire]]
                for lane in range(lanes):
                    factors[wire, lane] = own[bits[low + lane, wire]]
            for parity in range(starts[setting], starts[setting + 1]):
                product[:lanes] = 1.0
                for wire in range(wires):
                    if supports[support_of[parity], wire]:
                        for lane in range(lanes):
                            product[lane] *= factors[wire, lane]
                for entry in range(first_entries[parity], first_entries[parity + 1]):
                    row = weights[owners[entry], low : low + lanes]
                    coefficient, mean = coefficients[entry], means[parity]
                    for lane in range(lanes):
                        row[lane] += coefficient * (product[lane] - mean)
