"""Real Pauli sums as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from ..compute import kernel

_WORD = 32  # letters in 64 bits
# σ_a σ_b = i^k σ_(a xor b)
_PHASE_POWERS = np.array([[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]], np.uint8)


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

    @classmethod
    def joined(cls, parts: Sequence["PauliSums"]) -> "PauliSums":
        """The terms of all parts as they are, with the constants of the first."""
        columns = zip(*((p.letters, p.coefficients, p.owners) for p in parts), strict=True)
        letters, coefficients, owners = map(np.concatenate, columns)
        return cls(letters, coefficients, owners, parts[0].constants)

    @classmethod
    def stacked(cls, parts: Sequence["PauliSums"]) -> "PauliSums":
        """The observables of all parts, one after another."""
        firsts = np.cumsum([0, *map(len, parts)])
        moved = [replace(p, owners=p.owners + n) for p, n in zip(parts, firsts, strict=False)]
        return replace(cls.joined(moved), constants=np.concatenate([p.constants for p in parts]))

    def __len__(self) -> int:
        return len(self.constants)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PauliSums) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def select(self, terms: np.ndarray) -> "PauliSums":
        """The same observables with only these terms, given as indices or as a mask."""
        return PauliSums(
            self.letters[terms], self.coefficients[terms], self.owners[terms], self.constants
        )

    def only(self, observable: int) -> "PauliSums":
        """One of the observables."""
        own = self.select(self.owners == observable)
        return replace(own, owners=0 * own.owners, constants=self.constants[[observable]])

    @cached_property
    def squared_norms(self) -> np.ndarray:
        """The sum of each observable's squared coefficients."""
        return np.bincount(self.owners, self.coefficients**2, len(self))

    @cached_property
    def largest(self) -> np.ndarray:
        """The size of each observable's largest coefficient."""
        largest = np.zeros(len(self))
        np.maximum.at(largest, self.owners, np.abs(self.coefficients))
        return largest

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
    bits, wires = int(letters.max(initial=0)).bit_length(), letters.shape[1]
    spare = 63 - int(keys.max(initial=0)).bit_length() - bits * wires
    if spare >= 0:  # numbers sort far faster
        packed = np.einsum("rw,w->r", letters, 1 << bits * np.arange(wires)[::-1])
        packed += keys.astype(np.int64) << bits * wires
        if (shift := len(packed).bit_length()) <= spare:
            return _unique_numbers(packed, shift)
    else:
        key_bytes = keys.astype(">u4").view(np.uint8).reshape(-1, 4)
        rows = np.ascontiguousarray(np.concatenate([key_bytes, letters], axis=1))
        packed = rows.view(f"V{rows.shape[1]}").ravel()
    _, first, index = np.unique(packed, return_index=True, return_inverse=True)
    return first, index


def _unique_numbers(numbers: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions ride in the lowest `shift` bits, as a plain sort is far quicker than `argsort`."""
    numbers = np.sort(numbers << shift | np.arange(len(numbers)))
    order, is_new = numbers & (1 << shift) - 1, np.ones(len(numbers), bool)
    numbers >>= shift
    is_new[1:] = numbers[1:] != numbers[:-1]
    index = np.empty_like(order)
    index[order] = is_new.cumsum() - 1
    return order[is_new], index


def product_phases(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For strings (m, wires) and (k, wires), the power of i in each pair's product: (m, k)."""
    chosen = np.eye(4, dtype=np.float32)[left].reshape(len(left), -1)
    powers = _PHASE_POWERS.T[right].reshape(len(right), -1).astype(np.float32)
    return (chosen @ powers.T).astype(np.int32) & 3


def multiply_strings(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Products of Pauli strings (..., wires), as letters and phases."""
    powers = _PHASE_POWERS[left, right].sum(axis=-1, dtype=np.uint8) % 4
    return left ^ right, np.array([1, 1j, -1, -1j])[powers]


class Packed(NamedTuple):
    """Pauli strings with two bits a letter, as (words, strings) uint64."""

    codes: np.ndarray
    supports: np.ndarray  # both bits of each letter but I


def pack(letters: np.ndarray) -> Packed:
    """Pack strings (strings, wires)."""
    places = np.uint64(1) << np.arange(0, 2 * _WORD, 2, dtype=np.uint64)
    parts = (letters[:, low : low + _WORD] for low in range(0, letters.shape[1], _WORD))
    codes = np.array(
        [np.einsum("sw,w->s", p.astype(np.uint8), places[: p.shape[1]]) for p in parts]
    )
    return Packed(codes, ((codes | codes >> np.uint64(1)) & places.sum()) * np.uint64(3))


def unpack(codes: np.ndarray, wires: int) -> np.ndarray:
    """The letters (strings, wires) of packed strings."""
    word, place = np.divmod(np.arange(wires), _WORD)
    return (codes[word].T >> (2 * place).astype(np.uint64) & np.uint64(3)).astype(np.uint8)


@kernel
def find_mismatches(
    setting: np.ndarray, codes: np.ndarray, supports: np.ndarray, mismatches: np.ndarray
) -> None:
    """Fill `mismatches` with 0 for just those strings that a packed setting (words,) measures."""
    letters = setting[0]
    for string in range(len(mismatches)):
        mismatches[string] = (letters & supports[0, string]) ^ codes[0, string]
    for word in range(1, len(setting)):
        letters = setting[word]
        for string in range(len(mismatches)):
            mismatches[string] |= (letters & supports[word, string]) ^ codes[word, string]


# For the strings' left halves and their reversed right halves: the nodes of each level of their
# prefix tree, as 4 × parent + letter, and each string's node on the last level.
StringTree = list[tuple[list[np.ndarray], np.ndarray]]


def string_tree(letters: np.ndarray) -> StringTree:
    """The prefix trees that let strings (strings, wires) share work."""
    middle, tree = letters.shape[1] // 2, []
    for half in (letters[:, :middle], letters[:, middle:][:, ::-1]):
        levels, leaves = [], np.zeros(len(letters), np.int64)
        for column in half.T:
            nodes, leaves = np.unique(4 * leaves + column, return_inverse=True)
            levels.append(nodes)
        tree.append((levels, leaves))
    return tree
