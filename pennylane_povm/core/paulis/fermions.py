"""Fermionic operators as Pauli strings, in PennyLane's three mappings.

Each mapping stores the occupations n as the bits b = β n (mod 2), for a triangular matrix β.
"""

import numpy as np

from ..checks import require_choice
from .sums import PauliSums, multiply_strings

MAPPINGS = ("jordan_wigner", "parity", "bravyi_kitaev")


def annihilators(mapping: str, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each a_p as two strings (modes, 2, modes) and their coefficients (modes, 2).

    a_p flips the bits that store n_p, takes the sign of the modes before p, and needs n_p = 1.
    """
    stored, read = _encoding(mapping, modes)
    before = (np.cumsum(read, axis=0) - read) % 2
    signs = 3 * np.stack([before, before ^ read], axis=1)
    letters, phases = multiply_strings(stored.T[:, None], signs.astype(np.uint8))
    return letters, phases * np.array([0.5, -0.5])


def number_operator(mapping: str, modes: int, counted: range) -> PauliSums:
    """Σ a†_p a_p over the `counted` modes."""
    strings = 3 * _encoding(mapping, modes)[1][counted]
    halves = np.repeat([0.5, -0.5], len(counted))
    letters = np.vstack([0 * strings, strings])
    return PauliSums.from_terms(letters, halves, np.zeros(len(letters), int), 1)


def _encoding(mapping: str, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """β and its inverse. Wire q stores the parity of a run of modes that ends with mode q."""
    ends = np.arange(1, modes + 1)
    runs = dict(zip(MAPPINGS, [ends // ends, ends, ends & -ends], strict=True))
    starts = ends - runs[require_choice("mapping", mapping, MAPPINGS)]
    stored = (starts[:, None] < ends) & (ends <= ends[:, None])
    return stored.astype(np.uint8), (np.linalg.inv(stored).round() % 2).astype(np.uint8)
