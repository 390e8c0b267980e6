"""The model of the state for random settings: a product over blocks of wires."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..paulis.matrices import pauli_basis
from ..povms.effects import MIXED_STATE
from .blocks import Block, block_codes, choose_blocks, kron_halves
from .frames import Frame
from .rounds import Training

Data = Sequence[tuple[Frame, np.ndarray]]  # frames with their codes, oldest first

_MOST_FRAMES = 4  # the gradient optimiser has a new one each round, and the last are the largest
_ITERATIONS = 100  # the likelihood of a block of four has settled by then
_PRIOR_SHOTS = 2.0  # of the maximally mixed state, for one wire: Laplace's rule of succession
_BLOCK_PRIOR_SHOTS = 20.0  # the same for a block of four, with its 16 eigenvalues
# Larger blocks pay once there are some ten shots for each of their 15 or 255 parameters.
_SHOTS_FOR_PAIRS, _SHOTS_FOR_QUADS = 400, 2_000
# Correlated states flip many wires at once far more often than independent wires would. Models
# allow for it with this chance of a state whose Bloch vectors have this much of their length.
EXCITED_CHANCE, _EXCITED_LENGTH = 0.03, 0.3


@dataclass(frozen=True, eq=False)
class StateModel:
    """The state ⊗_B σ_B, with each σ_B of full rank and in Pauli coordinates (4^size,)."""

    blocks: tuple[Block, ...]
    states: Sequence[np.ndarray]
    bloch: np.ndarray  # (wires, 4) each wire on its own

    @classmethod
    def product(cls, bloch: np.ndarray) -> "StateModel":
        """The model with no correlations."""
        return cls(tuple((wire,) for wire in range(len(bloch))), list(bloch), bloch)

    @classmethod
    def mixed(cls, wires: int) -> "StateModel":
        """The model that knows nothing, whose duals are the canonical ones."""
        return cls.product(np.tile(MIXED_STATE, (wires, 1)))


def learn_state(training: Training, wires: int, blocked: bool) -> StateModel:
    """Each wire's state. If `blocked`, also choose blocks, and fit each by maximum likelihood."""
    bloch = fit_bloch(training, wires)
    data = _pool_equal_frames([(s.frame, s.codes) for s in training.random])[-_MOST_FRAMES:]
    shots = sum(len(codes) for _, codes in data)
    if not blocked or shots < _SHOTS_FOR_PAIRS:
        return StateModel.product(bloch)
    largest = 4 if shots >= _SHOTS_FOR_QUADS else 2
    blocks = choose_blocks(*max(data, key=lambda part: len(part[1])), largest)
    states = {block: bloch[block[0]] for block in blocks}
    for size in {len(block) for block in blocks} - {1}:
        alike = [block for block in blocks if len(block) == size]
        states.update(zip(alike, _fit_blocks(data, alike), strict=True))
    return StateModel(tuple(blocks), list(states.values()), bloch)


def fit_bloch(training: Training, wires: int) -> np.ndarray:
    """Each wire's state (wires, 4), by least squares with a prior that keeps it mixed."""
    tallies = []  # effects (wires, M, 4), their counts, and the counts of their settings
    for random in training.random:
        counts = _count_codes(random.codes, random.frame.effects.shape[1])
        trials = (random.frame.same_setting @ counts[..., None])[..., 0]
        tallies.append((random.frame.effects, counts, trials))
    for fixed in training.fixed:
        effects = fixed.axes.effects.reshape(wires, -1, 4)
        codes = 2 * fixed.source.settings.take(fixed.setting_of, axis=0) + fixed.chunk.rows
        unread = (fixed.source.letters == 0).take(fixed.setting_of, axis=0)
        codes[unread] = effects.shape[1]
        counts = _count_codes(codes, effects.shape[1] + 1)[:, :-1]
        tallies.append((effects, counts, (counts[:, ::2] + counts[:, 1::2]).repeat(2, axis=1)))

    normal, target = _PRIOR_SHOTS / 2 * np.eye(3), np.zeros((wires, 3))
    for effects, counts, trials in tallies:
        trace, vectors = effects[..., 0], effects[..., 1:]
        weighted = vectors / np.where(trace > 0, 2 * trace, 1)[..., None]
        normal = normal + (weighted * trials[..., None]).swapaxes(1, 2) @ vectors
        target = target + np.einsum("wma,wm->wa", weighted, counts - trials * trace)
    vectors = np.linalg.solve(normal, target[..., None])[..., 0]
    shots = max(training.shots, 1)
    longest = shots / (shots + _PRIOR_SHOTS)
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True) / longest, 1)
    return np.concatenate([np.ones((wires, 1)), vectors], axis=1)


def excited(bloch: np.ndarray) -> np.ndarray:
    """The wires' state in the rare shots where many of them flip at once."""
    return bloch * np.array([1, *[_EXCITED_LENGTH] * 3])


def _count_codes(codes: np.ndarray, width: int) -> np.ndarray:
    return np.array([np.bincount(column, minlength=width) for column in codes.T])


def _pool_equal_frames(data: Data) -> Data:
    pooled: dict[bytes, tuple[Frame, list[np.ndarray]]] = {}
    for frame, codes in data:
        pooled.setdefault(frame.effects.tobytes(), (frame, []))[1].append(codes)
    return [(frame, np.concatenate(parts)) for frame, parts in pooled.values()]


def _fit_blocks(data: Data, blocks: list[Block]) -> np.ndarray:
    """Iterate ρ <- R ρ R, with R = Σ_m f_m Π_m / p_m, for blocks of one size at once."""
    count, size = len(blocks), len(blocks[0])
    low, high, dimension = 2 ** (size // 2), 2 ** (size - size // 2), 2**size
    left_basis, right_basis = (
        pauli_basis(h).reshape(4**h, -1) for h in (size // 2, size - size // 2)
    )
    shots = sum(len(codes) for _, codes in data)
    parts = []
    for frame, codes in data:
        width = frame.effects.shape[1]
        left, right = kron_halves(frame.effects[np.array(blocks)])
        counts = [np.bincount(block_codes(codes, b, width), minlength=width**size) for b in blocks]
        frequencies = np.reshape(counts, (count, left.shape[1], -1)) / shots
        parts.append((left, right, frequencies))

    density = np.tile(np.eye(dimension, dtype=complex) / dimension, (count, 1, 1))
    for _ in range(_ITERATIONS):
        halves = density.conj().reshape(count, low, high, low, high).swapaxes(2, 3)
        state = (left_basis @ halves.reshape(count, low**2, high**2) @ right_basis.T).real.copy()
        slope = np.zeros_like(state)
        for left, right, frequencies in parts:
            probabilities = np.maximum(left @ state @ right.swapaxes(1, 2), 1e-12)
            slope += left.swapaxes(1, 2) @ (frequencies / probabilities) @ right
        ratio = left_basis.T @ slope @ right_basis
        ratio = ratio.reshape(count, low, low, high, high).swapaxes(2, 3).reshape(density.shape)
        density = ratio @ density @ ratio
        density /= np.trace(density, axis1=1, axis2=2).real[:, None, None]

    states = (density.conj().reshape(count, -1) @ pauli_basis(size).reshape(4**size, -1).T).real
    states[:, 1:] *= shots / (shots + _BLOCK_PRIOR_SHOTS * dimension / 16)
    return states
