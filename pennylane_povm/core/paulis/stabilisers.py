"""Groups of commuting Pauli strings with their eigenvalues."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .algebra import all_terms, anticommute, applied, bits_of, collected, walsh_hadamard
from .sums import PauliSums, multiply_strings, unique_rows

ZERO_AMPLITUDE = 1e-6  # in single precision
_MOST_FAILED_FLIPS = 32  # a symmetry that is missed costs accuracy, but never truth


@dataclass(frozen=True, eq=False)
class Stabilisers:
    """Independent, commuting strings S_i with eigenvalues s_i. P is Π (1 + s_i S_i) / 2."""

    letters: np.ndarray  # (generators, wires) uint8
    signs: np.ndarray  # (generators,) ±1

    @classmethod
    def none(cls, wires: int) -> "Stabilisers":
        """The group that every state has."""
        return cls(np.zeros((0, wires), np.uint8), np.ones(0))

    @classmethod
    def of_zeros(cls, wires: int) -> "Stabilisers":
        """The group of |0…0⟩."""
        return cls(3 * np.eye(wires, dtype=np.uint8), np.ones(wires))

    @classmethod
    def of_vector(cls, vector: np.ndarray) -> "Stabilisers":
        """Strings that have this state as an eigenvector."""
        wires, sizes = len(vector).bit_length() - 1, np.abs(vector)
        indices, top = np.arange(len(vector)), int(sizes.argmax())
        support = bits_of(np.flatnonzero(sizes > ZERO_AMPLITUDE) ^ top, wires)
        at_top = cls(cls.of_zeros(wires).letters, 1.0 - 2 * bits_of(np.array([top]), wires)[0])
        group = at_top.commuting_with(support)

        # Any other must take the largest amplitude to one that is as large.
        flips, failures = np.flatnonzero(sizes > sizes[top] - ZERO_AMPLITUDE) ^ top, 0
        while len(flips := flips[flips > 0]) and failures < _MOST_FAILED_FLIPS:
            overlaps = walsh_hadamard(vector[indices ^ flips[0]].conj() * vector)
            x, z = bits_of(np.array([flips[0], np.abs(overlaps).argmax()]), wires)
            string = x ^ 3 * z
            image = applied(string, vector)
            sign = np.sign(np.vdot(vector, image).real)
            if np.abs(image - sign * vector).max() < ZERO_AMPLITUDE:
                group, flips = group.extended(string, sign), np.minimum(flips, flips ^ flips[0])
            else:
                flips, failures = flips[flips != flips[0]], failures + 1
        return group

    def __len__(self) -> int:
        return len(self.signs)

    def extended(self, string: np.ndarray, sign: float) -> "Stabilisers":
        """With one more generator, which must commute with the others and not follow from them."""
        return Stabilisers(np.vstack([self.letters, string]), np.append(self.signs, sign))

    def commuting_with(self, strings: np.ndarray) -> "Stabilisers":
        """The subgroup that commutes with each of the strings (strings, wires)."""
        letters, signs = self.letters.copy(), self.signs.copy()
        clashes, kept = anticommute(letters, strings), np.ones(len(self), bool)
        for row in range(len(self)) if clashes.any() else ():
            if clashes[row].any():
                kept[row] = False
                others = kept & clashes[:, clashes[row].argmax()]
                _multiply_rows(letters, signs, others, row)
                clashes[others] ^= clashes[row]
        return Stabilisers(letters[kept], signs[kept])

    @cached_property
    def canonical(self) -> "Stabilisers":
        """The same group in reduced echelon form, which equal groups share."""
        letters, signs = self.letters.copy(), self.signs.copy()
        for row in range(len(self)):
            wire, bit = _pivot(letters[row])
            others = (letters[:, wire] & bit > 0) & (np.arange(len(self)) != row)
            _multiply_rows(letters, signs, others, row)
        order = sorted(range(len(self)), key=lambda row: _pivot(letters[row]))
        return Stabilisers(letters[order], signs[order])

    def reduce(self, strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R and f with P T P = f R P, for each string T. Strings that act alike share their R."""
        reduced = strings.copy()
        factors = np.where(anticommute(strings, self.letters).any(axis=1), 0.0, 1.0)
        for string, sign in zip(self.canonical.letters, self.canonical.signs, strict=True):
            wire, bit = _pivot(string)
            rows = reduced[:, wire] & bit > 0
            reduced[rows], phases = multiply_strings(reduced[rows], string)
            factors[rows] *= sign * phases.real
        return reduced, factors

    def expectations(self, strings: np.ndarray) -> np.ndarray:
        """±1 for the strings whose value the group fixes, and 0 for all others."""
        reduced, factors = self.reduce(strings)
        return factors * ~reduced.any(axis=1)

    def simplified(self, sums: PauliSums) -> PauliSums:
        """For each observable O, the shortest sum O′ of its terms that has P O P = O′ P."""
        letters, coefficients, owners = all_terms(sums)
        reduced, factors = self.reduce(letters)
        kept = np.flatnonzero(factors)
        first, index = unique_rows(owners[kept], reduced[kept])
        leaders = kept[first[index]]
        merged = coefficients[kept] * factors[kept] * factors[leaders]
        return collected(letters[leaders], merged, owners[kept], len(sums))

    def products(self, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The strings and eigenvalues of products of generators, chosen by (products, k) bits."""
        letters = np.zeros((len(choices), self.letters.shape[1]), np.uint8)
        signs = np.ones(len(choices))
        for string, sign, rows in zip(self.letters, self.signs, choices.T > 0, strict=True):
            letters[rows], phases = multiply_strings(letters[rows], string)
            signs[rows] *= sign * phases.real
        return letters, signs


def _pivot(string: np.ndarray) -> tuple[int, int]:
    """The wire and the mask of a string's first bit that is set."""
    wire = int(np.flatnonzero(string)[0])
    return wire, 1 if string[wire] & 1 else 2


def _multiply_rows(letters: np.ndarray, signs: np.ndarray, rows: np.ndarray, by: int) -> None:
    letters[rows], phases = multiply_strings(letters[rows], letters[by])
    signs[rows] *= signs[by] * phases.real
