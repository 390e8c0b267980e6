"""What fixed settings at any angles tell of short Pauli strings.

On a support T, a setting measures the product of its axes n_w·σ, which is Σ_P A_PT P over the 3^|T|
strings on T. If the strings have covariance Σ in the state, these products have C_s = A_sᵀ Σ A_s.
The information is F = Σ_s n_s A_s C_s⁻¹ A_sᵀ, and all else is as for Pauli settings.
"""

from collections.abc import Iterable
from functools import cached_property, lru_cache
from itertools import combinations, product

import numpy as np

from ..paulis.sums import PauliSums, StringTree, multiply_strings, string_tree, unique_rows
from .mps import MatrixProductState

Support = tuple[int, ...]

LONGEST_SUPPORT = 4  # with 81 strings; longer ones need too many settings to tell them apart
_MOST_WIRES = 100  # a state's norm and the chance of an outcome must fit into a float
_MOST_STRINGS = 700  # the work grows with their cube: a second or two for a design
LEAST_INFORMATION = 1e-9  # a shot; keeps F positive where there are no random settings


class LocalStrings:
    """All the Pauli strings on some supports, ordered by support.

    Attributes:
        letters: the strings, as (strings, wires).
        starts: (supports + 1,) each support's first string.
        support_of: (strings,).
    """

    def __init__(self, supports: Iterable[Support], wires: int) -> None:
        self.supports = sorted(supports, key=len)
        sizes = [3 ** len(support) for support in self.supports]
        self.starts = np.append(0, np.cumsum(sizes))
        self.support_of = np.arange(len(sizes)).repeat(sizes)
        self.letters = np.zeros((self.starts[-1], wires), np.uint8)
        # Each string's factors, as indices 3 × wire + axis; 3 × wires stands for a factor 1.
        self._factors = np.full((len(self.supports[-1]), self.starts[-1]), 3 * wires)
        for support, rows in zip(self.supports, self.slices, strict=True):
            axes = np.array(list(product(range(3), repeat=len(support))))
            self.letters[rows, support] = axes + 1
            self._factors[: len(support), rows] = (3 * np.array(support) + axes).T

    @property
    def slices(self) -> list[slice]:
        """Each support's strings."""
        return list(map(slice, self.starts[:-1], self.starts[1:]))

    def coefficients(self, sums: PauliSums) -> tuple[np.ndarray, np.ndarray]:
        """The observables as (strings, observables), and which of their terms those hold."""
        both = np.concatenate([self.letters, sums.letters])
        first, index = unique_rows(np.zeros(len(both), int), both)
        rows = first[index[len(self.letters) :]]
        held = rows < len(self.letters)
        coefficients = np.zeros((len(self.letters), len(sums)))
        coefficients[rows[held], sums.owners[held]] = sums.coefficients[held]
        return coefficients, held

    def moments(self, state: MatrixProductState) -> tuple[np.ndarray, np.ndarray]:
        """The strings' means, and their covariance Re⟨PQ⟩ − ⟨P⟩⟨Q⟩ plus the extra variance."""
        tree, index, signs = self._products
        seconds = signs * state.expectations(tree)[index]
        means = seconds[0, 1:]
        return means, seconds[1:, 1:] - np.outer(means, means) + state.extra_variance * np.eye(
            len(means)
        )

    def amplitudes(self, directions: np.ndarray) -> np.ndarray:
        """Each string's entry of A_s, for directions (settings, wires, 3): (strings, settings)."""
        return self._factor_values(directions).prod(axis=0)

    def pull_back(self, directions: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the amplitudes as one in the directions: (settings, wires, 3)."""
        values, total = self._factor_values(directions), 0
        for place, factors in enumerate(self._factors):
            others = np.delete(values, place, axis=0).prod(axis=0)
            total += (others * gradient).T @ (factors[:, None] == np.arange(directions[0].size))
        return np.reshape(total, directions.shape)

    def by_support(self, values: np.ndarray) -> np.ndarray:
        """Sum the first axis over the strings of each support."""
        return np.add.reduceat(values, self.starts[:-1])

    def project(self, covariance: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """C_s as (settings, supports, supports)."""
        halves = np.array([covariance[:, rows] @ amplitudes[rows] for rows in self.slices])
        halves *= amplitudes
        return np.array([halves[:, rows].sum(axis=1) for rows in self.slices]).T

    def information(self, precisions: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Σ_s A_s precisions[s] A_sᵀ."""
        columns = zip(precisions.T.copy(), self.slices, strict=True)
        return np.concatenate(
            [amplitudes[rows] @ (own[self.support_of] * amplitudes).T for own, rows in columns]
        )

    def _factor_values(self, directions: np.ndarray) -> np.ndarray:
        table = directions.reshape(len(directions), -1).T
        return np.vstack([table, np.ones(len(directions))])[self._factors]

    @cached_property
    def _products(self) -> tuple[StringTree, np.ndarray, np.ndarray]:
        """The distinct products of two strings or identities; each pair's product and sign."""
        letters = np.pad(self.letters, ((1, 0), (0, 0)))
        rows, columns = np.triu_indices(len(letters))
        products, phases = multiply_strings(letters[rows], letters[columns])
        commuting = phases.real != 0
        rows, columns, products = rows[commuting], columns[commuting], products[commuting]
        first, found = unique_rows(np.zeros(len(products), int), products)
        index, signs = np.zeros((len(letters),) * 2, np.int32), np.zeros((len(letters),) * 2)
        index[rows, columns] = index[columns, rows] = found
        signs[rows, columns] = signs[columns, rows] = phases.real[commuting]
        return string_tree(products[first]), index, signs


def strings_for(sums: PauliSums) -> LocalStrings | None:
    """The strings on the terms' supports, and on as many others as fit; None if too many."""
    wires, own = sums.letters.shape[1], supports_of(sums)
    if wires <= LONGEST_SUPPORT:
        return strings_on(_subsets([tuple(range(wires))]), wires)
    if (
        wires > _MOST_WIRES
        or not own
        or max(map(len, own)) > LONGEST_SUPPORT
        or _size(own) > _MOST_STRINGS
    ):
        return None
    for supports in (_subsets(own) | _products(own), _subsets(own), own):
        if _size(supports) <= _MOST_STRINGS:
            return strings_on(supports, wires)
    return None


def supports_of(sums: PauliSums) -> frozenset[Support]:
    """The distinct supports of the terms."""
    used = sums.letters > 0
    first, _ = unique_rows(np.zeros(len(used), int), np.packbits(used, axis=1))
    return frozenset(tuple(np.flatnonzero(row).tolist()) for row in used[first])


@lru_cache(maxsize=4)
def strings_on(supports: frozenset[Support], wires: int) -> LocalStrings:
    """The strings on these supports."""
    return LocalStrings(sorted(supports), wires)


def _subsets(supports: Iterable[Support]) -> frozenset[Support]:
    return frozenset(
        subset for s in supports for size in range(len(s)) for subset in combinations(s, size + 1)
    )


def _products(supports: Iterable[Support]) -> frozenset[Support]:
    """The pairs of wires that a product of two overlapping terms acts on. It varies with both."""
    pairs = combinations(map(set, supports), 2)
    return frozenset(tuple(sorted(a ^ b)) for a, b in pairs if a & b and len(a ^ b) == 2)


def _size(supports: Iterable[Support]) -> int:
    return sum(3 ** len(support) for support in supports)
