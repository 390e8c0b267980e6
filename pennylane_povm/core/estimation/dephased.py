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
_RARE = 0.05  # flips of a wire in a shot
_UNSEEN_FACTOR = 9.0**4  # the next shot may flip four wires, as a double excitation does
_CHANCE_EXCESS, _WORST_EXCESS = 3.0, 6.0
_RIDGE = 1e-9  # keeps a constant term's variance positive


@dataclass(frozen=True, eq=False)
class TermModel:
    """The means and covariances of grouped terms, as Pauli settings estimate them."""

    means: np.ndarray
    covariance: BlockDiagonal


def model_terms(groups: Groups, training: Training, bloch: np.ndarray, axes: Axes) -> TermModel:
    """The moments in a mixture of the sampled bits and of independent wires in state `bloch`."""
    wires, starts = np.arange(len(bloch)), groups.starts
    states = np.array([bloch, excited(bloch)])
    chances = np.einsum("wkba,wa->wkb", axes.effects[:, :3], bloch)
    squares = np.ones((len(bloch), 4))  # above 1 by the noise that readout correction adds
    squares[:, 1:] = np.sum(chances * axes.values[:, :3] ** 2, axis=-1)

    bits, counts = _dominant_sample(training, groups.dominant)
    basis, total = np.maximum(groups.dominant, 1) - 1, counts.sum() + _PRIOR_SHOTS
    priors = np.array([1 - EXCITED_CHANCE, EXCITED_CHANCE]) * _PRIOR_SHOTS / total
    means, seconds = _dominant_moments(
        groups.dominant_bytes,
        starts,
        first_entries(starts),
        np.take_along_axis(axes.values[wires, basis], bits.T, axis=1),
        counts / total,
        np.vstack([states[:, wires, groups.dominant], squares[wires, groups.dominant]]),
        priors,
    )

    _complete(means, seconds, starts, groups.off_diagonal, bloch, squares)
    return TermModel(means, BlockDiagonal(starts, seconds))


def doubt_of_independence(training: Training, dominant: np.ndarray) -> float:
    """From 0, if many shots show wires that flip rarely and independently, to 1.

    A flip makes the squared weight of a random setting nine times larger. So the mean of 9^flips,
    over what independent wires would give, is the factor by which their model may be off.
    """
    if training.shots < (least := _UNSEEN_FACTOR / _WORST_EXCESS):
        return 1.0
    bits, counts = _dominant_sample(training, dominant)
    if (shots := counts.sum()) < least:
        return 1.0
    flips = bits != (2 * (counts @ bits) > shots)
    if (rates := counts @ flips / shots).mean() > _RARE:
        return 1.0
    factors = np.exp(np.log(9) * flips.sum(axis=1) - np.log1p(8 * rates).sum())
    excess = (counts @ factors + _UNSEEN_FACTOR) / shots
    return float(np.interp(np.log(excess), np.log([_CHANCE_EXCESS, _WORST_EXCESS]), [0, 1]))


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
    prior_moments: np.ndarray,
    prior_chances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """First and second moments of products over `supports` (terms, bytes), within groups.

    The wires take the sampled `values` (wires, patterns) with `chances`. With two `prior_chances`
    they are independent instead. `prior_moments` (3, wires) has both means, and the second moment.
    """
    (wires, patterns), parts = values.shape, supports.shape[1]
    tables = np.ones((parts, 256, 3))  # the products of `prior_moments` over the wires of a byte
    for wire in range(wires):
        part, bit = wire // 8, 1 << wire % 8
        for byte in range(bit):
            for kind in range(3):
                tables[part, bit + byte, kind] = (
                    tables[part, byte, kind] * prior_moments[kind, wire]
                )
    largest = 0
    for group in range(len(starts) - 1):
        largest = max(largest, starts[group + 1] - starts[group])
    means, seconds = np.empty(len(supports)), np.empty(firsts[-1])
    products, weighted = np.ones((largest + 1, patterns)), np.empty(patterns)
    for group in range(len(starts) - 1):
        start, size = starts[group], starts[group + 1] - starts[group]
        for i in range(size):
            for k in range(patterns):
                products[i + 1, k] = 1.0  # row 0 stands for the identity
            for wire in range(wires if patterns else 0):
                if supports[start + i, wire // 8] >> wire % 8 & 1:
                    for k in range(patterns):
                        products[i + 1, k] *= values[wire, k]
            for k in range(patterns):
                weighted[k] = chances[k] * products[i + 1, k]
            for j in range(-1, i + 1):
                usual, rare, shared, moment = prior_chances[0], prior_chances[1], 1.0, 0.0
                for part in range(parts):
                    own = np.uint64(supports[start + i, part])
                    other = np.uint64(supports[start + j, part] if j >= 0 else 0)
                    usual *= tables[part, own ^ other, 0]
                    rare *= tables[part, own ^ other, 1]
                    shared *= tables[part, own & other, 2]
                for k in range(patterns):
                    moment += weighted[k] * products[j + 1, k]
                moment += shared * (usual + rare)
                if j < 0:
                    means[start + i] = moment
                else:
                    seconds[firsts[group] + i * size + j] = moment
                    seconds[firsts[group] + j * size + i] = moment
    return means, seconds


@kernel
def _complete(
    means: np.ndarray,
    seconds: np.ndarray,
    starts: np.ndarray,
    off_diagonal: np.ndarray,
    bloch: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Bring in each group's off-diagonal part, and turn the second moments into covariances."""
    entry = 0
    for group in range(len(starts) - 1):
        mean = square = 1.0
        for wire in range(len(bloch)):
            mean *= bloch[wire, off_diagonal[group, wire]]
            square *= squares[wire, off_diagonal[group, wire]]
        for i in range(starts[group], starts[group + 1]):
            means[i] *= mean
        for i in range(starts[group], starts[group + 1]):
            for j in range(starts[group], starts[group + 1]):
                seconds[entry] = square * seconds[entry] + (_RIDGE * (i == j) - means[i] * means[j])
                entry += 1
