"""Pauli strings as matrices, and matrices as Pauli strings."""

from functools import cache

import numpy as np

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
ROUNDING_ULPS = 100  # a number this many units in the last place of the largest is rounding


def all_strings(wires: int) -> np.ndarray:
    """The letters (4^wires, wires) of all Pauli strings, in the order of `pauli_basis`."""
    return np.indices([4] * wires, np.uint8).reshape(wires, -1).T


@cache
def pauli_basis(size: int) -> np.ndarray:
    """All Pauli strings on `size` qubits as matrices: (4^size, 2^size, 2^size)."""
    if size == 0:
        return np.ones((1, 1, 1), complex)
    product = np.einsum("aij,bkl->abikjl", pauli_basis(size - 1), PAULIS)
    return product.reshape(4**size, 2**size, 2**size)


def decomposed(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strings P (terms, wires) of a matrix M, and their coefficients Tr(P M) / 2ⁿ."""
    wires = len(matrix).bit_length() - 1
    tensor = matrix.reshape([2] * 2 * wires)
    for left in range(wires, 0, -1):  # wire by wire, as whole strings take seconds on eight
        tensor = np.tensordot(tensor, PAULIS / 2, axes=([0, left], [2, 1]))
    kept = np.abs(tensor) > ROUNDING_ULPS * np.finfo(float).eps * np.abs(tensor).max()
    return np.argwhere(kept).astype(np.uint8), tensor[kept]
