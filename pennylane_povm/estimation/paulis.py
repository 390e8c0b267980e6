"""Real Pauli sums as arrays."""

from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b

import numpy as np


@dataclass(frozen=True, eq=False)
class PauliSums:
    """Observables O_o = constants[o] + Σ_{t: owners[t] = o} coefficients[t] P_t.

    No P_t is the identity, and none occurs twice in one observable.
    """

    letters: np.ndarray  # (terms, wires) uint8, with I, X, Y, Z = 0, 1, 2, 3
    coefficients: np.ndarray  # (terms,)
    owners: np.ndarray  # (terms,) int64
    constants: np.ndarray  # (observables,)

    @classmethod
    def from_terms(
        cls, letters: np.ndarray, coefficients: np.ndarray, owners: np.ndarray, count: int
    ) -> "PauliSums":
        """Collect `count` observables from terms that may repeat, cancel or be the identity."""
        first, index = unique_rows(owners, letters)
        summed = np.bincount(index, coefficients, minlength=len(first))
        letters, owners = letters[first], owners[first]
        identity = ~letters.any(axis=1)
        constants = np.bincount(owners[identity], summed[identity], minlength=count)
        keep = ~identity & (summed != 0)
        return cls(letters[keep], summed[keep].astype(float), owners[keep], constants.astype(float))

    def __len__(self) -> int:
        return len(self.constants)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PauliSums) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    @cached_property
    def fingerprint(self) -> bytes:
        """A digest that is equal for equal sums."""
        arrays = (self.letters, self.coefficients, self.owners, self.constants)
        digest = blake2b(repr(self.letters.shape).encode())
        for array in arrays:
            digest.update(array.tobytes())
        return digest.digest()


def unique_rows(keys: np.ndarray, letters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first position of each distinct (key, row) in sorted order, and each row's rank."""
    key_bytes = keys.astype(">u4").view(np.uint8).reshape(-1, 4)
    rows = np.ascontiguousarray(np.concatenate([key_bytes, letters], axis=1))
    packed = rows.view(f"V{rows.shape[1]}").ravel()
    _, first, index = np.unique(packed, return_index=True, return_inverse=True)
    return first, index
