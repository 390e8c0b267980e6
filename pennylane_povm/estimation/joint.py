"""Duals of a whole mixture at once, for registers that fit into one block.

Its components then need not be complete: each may be a single setting. With q the probability of
an outcome's setting, F = Σ_m q E_m E_mᵀ / p_m, and an observable h has ω_m = E_m · F⁻¹h / p_m.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .blocks import block_codes, kron_halves
from .duals import frame_operators, reciprocal
from .paulis import PauliSums
from .rounds import Round


def pauli_vectors(sums: PauliSums) -> np.ndarray:
    """The observables without their constants, in Pauli coordinates: (4^wires, observables)."""
    wires = sums.letters.shape[1]
    vectors = np.zeros((4**wires, len(sums)))
    vectors[block_codes(sums.letters, tuple(range(wires)), 4), sums.owners] = sums.coefficients
    return vectors


class JointFrame:
    """Effects (wires, M, 4) given their settings, with a model state (4^wires,).

    Tables over outcomes are (outcomes of the first half, outcomes of the second half).
    """

    def __init__(self, effects: np.ndarray, state: np.ndarray) -> None:
        self._left, self._right = kron_halves(effects)
        self.probabilities = self.overlaps(state[:, None])[0]
        self.reciprocals = reciprocal(self.probabilities)

    def overlaps(self, vectors: np.ndarray) -> np.ndarray:
        """E_m · v for vectors (4^wires, count): a table for each."""
        return (
            self._left
            @ vectors.T.reshape(-1, self._left.shape[1], self._right.shape[1])
            @ self._right.T
        )

    def solve(self, chances: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """F⁻¹ v, where `chances` holds q for each outcome."""
        weights = chances.reshape(self.probabilities.shape) * self.reciprocals
        frame = frame_operators(self._left[None], self._right[None], weights[None])[0]
        return cho_solve(cho_factor(frame, check_finite=False), vectors, check_finite=False)


@dataclass(frozen=True, eq=False)
class _Weighing:
    effects: np.ndarray
    state: np.ndarray
    solutions: np.ndarray  # (4^wires, observables)

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        wires, width = self.effects.shape[:2]
        distinct, index = np.unique(
            block_codes(codes, tuple(range(wires)), width), return_inverse=True
        )
        joint = np.ones((len(distinct), 1))
        for effects, column in zip(
            self.effects, np.unravel_index(distinct, [width] * wires), strict=True
        ):
            joint = (joint[:, :, None] * effects[column, None, :]).reshape(len(distinct), -1)
        return np.take((joint @ self.solutions).T / (joint @ self.state), index, axis=1)


class JointWeigher:
    """Weighs a round with the duals for `state`. `estimated` is the best guess of the real one."""

    def __init__(
        self, measured: Round, state: np.ndarray, estimated: np.ndarray, sums: PauliSums
    ) -> None:
        self._effects, self._state, self._estimated = measured.frame.effects, state, estimated
        self._shares = measured.counts / measured.counts.sum()
        left, right = kron_halves(measured.frame.scales[..., None])
        chances = (left[..., 0].T * self._shares) @ right[..., 0]
        self._chances = chances.reshape([self._effects.shape[1]] * len(self._effects))
        self._frame, self._sums = JointFrame(self._effects, state), sums
        self._inverse = self._frame.solve(self._chances, np.eye(len(state)))
        self._solutions = self._inverse @ pauli_vectors(sums)
        self._settings = measured.counts.sum()

    def weighing(self, component: int) -> _Weighing:
        """The component's part of the estimate, as a function from codes to weights."""
        return _Weighing(self._effects, self._state, self._shares[component] * self._solutions)

    def hits(self) -> tuple[PauliSums, np.ndarray]:
        """The terms, and the settings over the second moment of each."""
        codes = block_codes(self._sums.letters, tuple(range(len(self._effects))), 4)
        return self._sums, self._settings / np.diag(self._inverse)[codes]

    def gradients(self, fold: int) -> np.ndarray:
        """The derivative of the estimate in the effects: (wires, M, 4, observables)."""
        wires, width = self._effects.shape[:2]
        gradients = np.empty((wires, width, 4, len(self._sums)))
        for wire in range(wires):
            # The state, with every other wire measured.
            rest = np.moveaxis(self._estimated.reshape([4] * wires), wire, -1)
            for effects in np.delete(self._effects, wire, axis=0):
                rest = np.tensordot(rest, effects, axes=(0, 1))
            for owner, solution in enumerate(self._solutions.T):
                weights = self._frame.overlaps(solution[:, None])[0] * self._frame.reciprocals
                weights = np.moveaxis(weights.reshape([width] * wires) * self._chances, wire, 0)
                gradients[wire, :, :, owner] = weights.reshape(width, -1) @ rest.reshape(4, -1).T
        return gradients
