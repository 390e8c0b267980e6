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
from .states import EXCITED_CHANCE, excited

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
    wires, starts, letters = np.arange(len(bloch)), groups.starts, groups.sums.letters
    states = np.array([bloch, excited(bloch)])
    chances = np.einsum("wkba,wa->wkb", axes.effects[:, :3], bloch)
    squares = np.ones((len(bloch), 4))  # above 1 by the noise that readout correction adds
    squares[:, 1:] = np.sum(chances * axes.values[:, :3] ** 2, axis=-1)

    bits, counts = _dominant_sample(training, groups.dominant)
    basis, total = np.maximum(groups.dominant, 1) - 1, counts.sum() + _PRIOR_SHOTS
    priors = np.array([1 - EXCITED_CHANCE, EXCITED_CHANCE]) * _PRIOR_SHOTS / total
    means, seconds = _dominant_moments(
        (letters == groups.dominant) & (letters > 0),
        starts,
        first_entries(starts),
        np.take_along_axis(axes.values[wires, basis], bits.T, axis=1),
        counts / total,
        np.ascontiguousarray(states[:, wires, groups.dominant]),
        priors,
        squares[wires, groups.dominant],
    )

    sizes = np.diff(starts)
    means *= bloch[wires, groups.off_diagonal].prod(axis=1).repeat(sizes)
    seconds *= squares[wires, groups.off_diagonal].prod(axis=1).repeat(sizes**2)
    return TermModel(means, BlockDiagonal(starts, _centred(seconds, means, starts)))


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
def _dominant_moments(
    supports: np.ndarray,
    starts: np.ndarray,
    firsts: np.ndarray,
    values: np.ndarray,
    chances: np.ndarray,
    prior_means: np.ndarray,
    prior_chances: np.ndarray,
    squares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """First and second moments of products over `supports` (terms, wires), within groups.

    The wires take the sampled `values` (wires, patterns) with `chances`. With `prior_chances`
    they are independent instead, with `prior_means` (priors, wires) and second moments `squares`.
    """
    wires, patterns = values.shape
    means, seconds = np.zeros(len(supports)), np.zeros(firsts[-1])
    for group in range(len(starts) - 1):
        own = supports[starts[group] : starts[group + 1]]
        size = len(own)
        products = np.ones((size + 1, patterns))  # the last stands for the identity
        for i in range(size):
            for wire in range(wires):
                if own[i, wire]:
                    for k in range(patterns):
                        products[i, k] *= values[wire, k]
            for j in range(-1, i + 1):
                moment, other = 0.0, products[j]
                for k in range(patterns):
                    moment += chances[k] * products[i, k] * other[k]
                for prior in range(len(prior_chances)):
                    product = prior_chances[prior]
                    for wire in range(wires):
                        count = own[i, wire] + (j >= 0 and own[j, wire])
                        if count:
                            product *= squares[wire] if count == 2 else prior_means[prior, wire]
                    moment += product
                if j < 0:
                    means[starts[group] + i] = moment
                else:
                    seconds[firsts[group] + i * size + j] = moment
                    seconds[firsts[group] + j * size + i] = moment
    return means, seconds


@kernel
def _centred(seconds: np.ndarray, means: np.ndarray, starts: np.ndarray) -> np.ndarray:
    entry = 0
    for group in range(len(starts) - 1):
        for i in range(starts[group], starts[group + 1]):
            for j in range(starts[group], starts[group + 1]):
                seconds[entry] += _RIDGE * (i == j) - means[i] * means[j]
                entry += 1
    return seconds
