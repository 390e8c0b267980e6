"""A rough model of the measured state, as a product over blocks. It only guides the duals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..povms.effects import MIXED_STATE, pauli_basis
from .blocks import Block, block_codes, choose_blocks, kron_halves
from .rounds import Frame

Data = Sequence[tuple[Frame, np.ndarray]]  # frames with their codes, oldest first

_MOST_FRAMES = 4
_ITERATIONS = 100
_PRIOR_SHOTS = 2.0
_HEDGE = 20.0  # shots of the maximally mixed state, for a block of four
_REGISTER_HEDGE = 0.01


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


def learn_state(data: Data, largest_block: int) -> StateModel:
    """Choose blocks, and fit the state of each by maximum likelihood."""
    data = _pool_equal_frames(data)[-_MOST_FRAMES:]
    bloch = fit_bloch(data)
    if largest_block == 1:
        return StateModel.product(bloch)
    blocks = choose_blocks(*max(data, key=lambda part: len(part[1])), largest_block)
    states = {block: bloch[block[0]] for block in blocks}
    for size in {len(block) for block in blocks} - {1}:
        alike = [block for block in blocks if len(block) == size]
        states.update(zip(alike, _fit_blocks(data, alike), strict=True))
    return StateModel(tuple(blocks), list(states.values()), bloch)


def fit_register(data: Data) -> np.ndarray:
    """The state (4^wires,) of a register that fits into one block."""
    wires = tuple(range(data[0][1].shape[1]))
    state = _fit_blocks(_pool_equal_frames(data)[-_MOST_FRAMES:], [wires])[0]
    state[1:] *= 1 - _REGISTER_HEDGE
    return state


def fit_bloch(data: Data) -> np.ndarray:
    """Each wire's state (wires, 4), by least squares with a prior that keeps it mixed."""
    normal, target, shots = _PRIOR_SHOTS / 2 * np.eye(3), np.zeros(3), 0
    for frame, codes in data:
        wires, width = frame.effects.shape[:2]
        counts = np.array([np.bincount(column, minlength=width) for column in codes.T])
        trials = (frame.same_setting @ counts[..., None])[..., 0]
        trace, vectors = frame.effects[..., 0], frame.effects[..., 1:]
        weighted = vectors / np.where(trace > 0, 2 * trace, 1)[..., None]
        normal = normal + (weighted * trials[..., None]).swapaxes(1, 2) @ vectors
        target = target + np.einsum("wma,wm->wa", weighted, counts - trials * trace)
        shots += len(codes)
    vectors = np.linalg.solve(normal, target[..., None])[..., 0]
    longest = max(shots, 1) / (max(shots, 1) + _PRIOR_SHOTS)
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True) / longest, 1)
    return np.concatenate([np.ones((wires, 1)), vectors], axis=1)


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
    states[:, 1:] *= shots / (shots + _HEDGE * dimension / 16)
    return states
