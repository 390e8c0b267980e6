"""The model of the state for tilted settings: a matrix product state, plus white noise.

Tensors are (left bond, bit, right bond).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..paulis.matrices import PAULIS
from ..paulis.sums import StringTree

_LARGEST_BOND = 12  # the work grows with its cube; it holds 90% of a 3 × 4 Heisenberg lattice
_CACHED_STRINGS = 128  # whose environments fit into the processor's cache
_NOISE_WIRES = 6  # an error on one wire is white noise for the whole, but touches few terms


@dataclass(frozen=True, eq=False)
class MatrixProductState:
    """A pure state, which need not be normalised."""

    tensors: list[np.ndarray]

    def expectations(self, tree: StringTree) -> np.ndarray:
        """⟨P⟩ for each string of the tree, contracted from both ends towards the middle."""
        mirrored = [tensor.transpose(2, 1, 0) for tensor in reversed(self.tensors)]
        (left, of_left), (right, of_right) = (
            (_environments(tensors, levels).reshape(len(levels[-1]) if levels else 1, -1), leaves)
            for tensors, (levels, leaves) in zip((self.tensors, mirrored), tree, strict=True)
        )
        # Both are Hermitian, so the products of a real part and an imaginary one sum to zero.
        left, right, found = left.real + left.imag, right.real - right.imag, np.empty(len(of_left))
        for low in range(0, len(found), _CACHED_STRINGS):
            own = slice(low, low + _CACHED_STRINGS)
            found[own] = np.einsum("si,si->s", left[of_left[own]], right[of_right[own]])
        return found / partial_norms(self.tensors)[-1].item().real

    def schmidt_form(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The state as isometries with each bond ordered by its Schmidt weights, and those."""
        from_right, carried = [], np.ones((1, 1))
        for tensor in reversed(self.tensors):
            isometry, rest = np.linalg.qr((tensor @ carried).reshape(len(tensor), -1).T)
            from_right.append(isometry.T)
            carried = rest.T
        tensors, weights = [], []
        for tensor in reversed(from_right):
            joined = (carried @ tensor).reshape(2 * len(carried), -1)
            isometry, values, rest = np.linalg.svd(joined, full_matrices=False)
            tensors.append(isometry.reshape(len(carried), 2, -1))
            weights.append(values**2 / np.sum(values**2))
            carried = values[:, None] * rest
        return tensors, weights


class FittedState(NamedTuple):
    """What some shots told of a state.

    Attributes:
        noise: the share of white noise beside the pure state.
        error: the variance that the fit's error adds to any Pauli string.
    """

    pure: MatrixProductState
    noise: float
    error: float

    @property
    def extra_variance(self) -> float:
        """What noise and error add to the variance of any Pauli string."""
        share = min(1, _NOISE_WIRES / len(self.pure.tensors))
        return self.error - share * np.log1p(-min(self.noise, 0.99))

    def moved(self, distance: float) -> "FittedState":
        """The same after the gates' angles moved so far, which turns a state by half as much."""
        return self._replace(error=(np.sqrt(self.error) + distance / 2) ** 2)


def full_bonds(bond: int, wires: int) -> list[int]:
    """The bond at each cut, ends included, where none is larger than its smaller side can fill."""
    return [min(bond, _LARGEST_BOND, 2**cut, 2 ** (wires - cut)) for cut in range(wires + 1)]


def partial_norms(tensors: list[np.ndarray]) -> list[np.ndarray]:
    """⟨ψ|ψ⟩ contracted up to each cut."""
    norms = [np.ones((1, 1), tensors[0].dtype)]
    for tensor in tensors:
        half = (norms[-1] @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        norms.append(tensor.reshape(half.shape).conj().T @ half)
    return norms


def _environments(tensors: list[np.ndarray], levels: list[np.ndarray]) -> np.ndarray:
    """⟨ψ|prefix|ψ⟩ with the last bonds open, for each node of the last level."""
    environments = np.ones((1, 1, 1), complex)
    for tensor, nodes in zip(tensors, levels, strict=False):
        left, _, right = tensor.shape
        extended = np.empty((len(nodes), right, right), complex)
        for letter, pauli in enumerate(PAULIS):
            own = np.flatnonzero(nodes % 4 == letter)
            half = environments[nodes[own] // 4].reshape(-1, left) @ (pauli @ tensor).reshape(
                left, -1
            )
            extended[own] = tensor.reshape(-1, right).conj().T @ half.reshape(-1, 2 * left, right)
        environments = extended
    return environments
