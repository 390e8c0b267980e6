"""The model of the state for Pauli settings: a distribution of bits in the dominant basis.

The product of two terms of one group has only dominant letters, so that distribution gives their
covariance, however correlated the state is. Measuring in that basis samples it.
"""

from dataclasses import dataclass

import numpy as np

from ..compute import kernel
from ..paulis.sums import unique_rows
from .block_diagonal import BlockDiagonal, first_entries
from .frames import Axes
from .groups import Groups
from .rounds import Training

_PRIOR_SHOTS = 20.0  # the weight of independent wires beside the sample; flat from 10 to 50
_MOST_PATTERNS = 2_000  # distinct bit strings; the work grows with them, and the gain has ended
_RIDGE = 1e-9  # keeps a constant term's variance positive


@dataclass(frozen=True, eq=False)
class TermModel:
    """The means and covariances of grouped terms, as Pauli settings estimate them."""

    means: np.ndarray
    covariance: BlockDiagonal


def model_terms(groups: Groups, training: Training, bloch: np.ndarray, axes: Axes) -> TermModel:
    """The moments in a mixture of the sampled bits and of independent wires in state `bloch`."""
    wires, dominant = np.arange(len(bloch)), groups.dominant
    chances = np.einsum("wkba,wa->wkb", axes.effects[:, :3], bloch)
    squares = np.ones((len(bloch), 4))  # above 1 by the noise that readout correction adds
    squares[:, 1:] = np.sum(chances * axes.values[:, :3] ** 2, axis=-1)

    bits, counts = _dominant_sample(training, dominant)
    values = np.take_along_axis(axes.values[wires, np.maximum(dominant, 1) - 1], bits.T, axis=1)
    total = counts.sum() + _PRIOR_SHOTS
    means, entries = _moments(
        (groups.sums.letters == dominant) & (dominant > 0),
        groups.starts,
        first_entries(groups.starts),
        (values, counts / total),
        (bloch[wires, dominant], squares[wires, dominant], _PRIOR_SHOTS / total),
        bloch[wires, groups.off_diagonal].prod(axis=1),
        squares[wires, groups.off_diagonal].prod(axis=1),
    )
    return TermModel(means, BlockDiagonal(groups.starts, entries))


def _dominant_sample(training: Training, dominant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct bits that the dominant basis gave, and how often."""
    parts = [np.zeros((0, len(dominant)), np.uint8)]
    for sample in training.fixed:
        is_dominant = np.all(sample.source.letters == dominant, axis=1)
        parts.append(sample.chunk.rows[is_dominant[sample.setting_of]])
    bits = np.concatenate(parts)
    while True:
        first, index = unique_rows(np.zeros(len(bits), int), np.packbits(bits, axis=1))
        if len(first) <= _MOST_PATTERNS:
            return bits[first], np.bincount(index, minlength=len(first))
        bits = bits[::2]


@kernel
def _moments(
    supports: np.ndarray,
    starts: np.ndarray,
    firsts: np.ndarray,
    sample: tuple[np.ndarray, np.ndarray],
    prior: tuple[np.ndarray, np.ndarray, float],
    group_means: np.ndarray,
    group_squares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The means and covariances of terms with dominant letters on `supports` (terms, wires).

    Those wires take the sampled values (wires, patterns), or else the prior's, independently. Each
    group's off-diagonal part is an independent factor, with its own mean and mean square.
    """
    (values, chances), (prior_means, prior_squares, prior_chance) = sample, prior
    wires, patterns = values.shape
    means, entries = np.zeros(len(supports)), np.zeros(firsts[-1])
    for group in range(len(starts) - 1):
        start, size = starts[group], starts[group + 1] - starts[group]
        products = np.ones((size + 1, patterns))  # the last stands for the identity
        for i in range(size):
            for wire in range(wires):
                if supports[start + i, wire]:
                    for k in range(patterns):
                        products[i, k] *= values[wire, k]
            for j in range(-1, i + 1):
                moment, other = prior_chance, products[j]
                for wire in range(wires):
                    count = supports[start + i, wire] + (j >= 0 and supports[start + j, wire])
                    if count:
                        moment *= prior_squares[wire] if count == 2 else prior_means[wire]
                for k in range(patterns):
                    moment += chances[k] * products[i, k] * other[k]
                if j < 0:
                    means[start + i] = moment * group_means[group]
                else:
                    entry = moment * group_squares[group] - means[start + i] * means[start + j]
                    entries[firsts[group] + j * size + i] = entry
                    entries[firsts[group] + i * size + j] = entry + _RIDGE * (i == j)
    return means, entries
