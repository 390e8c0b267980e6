"""What fixed settings at any angles tell of short Pauli strings.

On a support T, a setting measures the product of its axes n_w·σ, which is Σ_P A_PT P over the 3^|T|
strings on T. If the strings have covariance Σ in the state, these products have C_s = A_sᵀ Σ A_s.
The information is F = Σ_s n_s A_s C_s⁻¹ A_sᵀ, and all else is as for Pauli settings.
"""

from collections.abc import Iterable
from functools import cached_property, lru_cache, reduce
from itertools import combinations, pairwise, product, starmap
from operator import imul

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..paulis.sums import PauliSums, StringTree, multiply_strings, string_tree, unique_rows
from .block_diagonal import BlockDiagonal
from .mps import MatrixProductState

Support = tuple[int, ...]

LONGEST_SUPPORT = 4  # with 81 strings; longer ones need too many settings to tell them apart
_MOST_WIRES = 100  # a state's norm and the chance of an outcome must fit into a float
_MOST_STRINGS = 700  # the work grows with their cube: a second or two for a design
_LEAST_COMPILED = 8  # supports; with fewer, NumPy inverts the C_s as quickly as a kernel
_TINY = 1e-30
LEAST_INFORMATION = 1e-9  # a shot; keeps F positive where there are no random settings


class LocalStrings:
    """All the Pauli strings on some supports, ordered by support.

    Attributes:
        letters: the strings, as (strings, wires).
        starts: (supports + 1,) each support's first string.
        slices: each support's strings.
        support_of: (strings,).
    """

    def __init__(self, supports: Iterable[Support], wires: int) -> None:
        self.supports = sorted(supports, key=len)
        sizes = [3 ** len(support) for support in self.supports]
        self.starts = np.append(0, np.cumsum(sizes))
        self.slices = list(starmap(slice, pairwise(self.starts.tolist())))
        self.support_of = np.arange(len(sizes)).repeat(sizes)
        self.letters = np.zeros((self.starts[-1], wires), np.uint8)
        # Each string's factors, as indices 3 × wire + axis; 3 × wires stands for a factor 1.
        self._factors = np.full((len(self.supports[-1]), self.starts[-1]), 3 * wires)
        for support, rows in zip(self.supports, self.slices, strict=True):
            axes = np.array(list(product(range(3), repeat=len(support))))
            self.letters[rows, support] = axes + 1
            self._factors[: len(support), rows] = (3 * np.array(support) + axes).T
        self._members = (self.support_of == np.arange(len(sizes))[:, None]).astype(float)
        self._uses = (self.letters[..., None] == np.arange(1, 4)).reshape(-1, 3 * wires).T * 1.0

    def coefficients(self, sums: PauliSums) -> tuple[np.ndarray, np.ndarray]:
        """The observables as (strings, observables), and which of their terms those hold."""
        both = np.concatenate([self.letters, sums.letters])
        first, index = unique_rows(np.zeros(len(both), int), both)
        rows = first[index[len(self.letters) :]]
        held = rows < len(self.letters)
        coefficients = np.zeros((len(self.letters), len(sums)))
        coefficients[rows[held], sums.owners[held]] = sums.coefficients[held]
        return coefficients, held

    def moments(
        self, state: MatrixProductState, extra_variance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The strings' means, and their covariance Re⟨PQ⟩ − ⟨P⟩⟨Q⟩ plus the extra variance."""
        means, covariance = _pure_moments(self, state)
        return means, covariance + extra_variance * np.eye(len(means))

    def amplitudes(self, directions: np.ndarray) -> np.ndarray:
        """Each string's entry of A_s, for directions (settings, wires, 3): (strings, settings)."""
        table = _nonzero(directions).reshape(len(directions), -1).T
        table = np.vstack([table, np.ones(len(directions))])
        return reduce(imul, (table.take(factors, axis=0) for factors in self._factors))

    def pull_back(self, directions: np.ndarray, by_logarithm: np.ndarray) -> np.ndarray:
        """A gradient in the amplitudes, times these, as one in the directions."""
        return (self._uses @ by_logarithm).T.reshape(directions.shape) / _nonzero(directions)

    def parities(self, values: np.ndarray) -> np.ndarray:
        """The products of values (wires, shots) over each support."""
        products = values.take([support[0] for support in self.supports], axis=0)
        for product_of, support in zip(products, self.supports, strict=True):
            for wire in support[1:]:
                product_of *= values[wire]
        return products

    def by_support(self, values: np.ndarray) -> np.ndarray:
        """Sum the first axis over the strings of each support."""
        return self._members @ values

    def project(self, covariance: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """C_s as (settings, supports, supports)."""
        projected = np.empty((len(self.supports), len(self.supports), amplitudes.shape[1]))
        for last, rows in enumerate(self.slices):
            supports, strings = slice(last + 1), slice(rows.stop)
            half = covariance[strings, rows] @ amplitudes[rows]
            half *= amplitudes[strings]
            own = self._members[supports, strings] @ half
            projected[supports, last] = projected[last, supports] = own
        return projected.T

    def solve(
        self,
        precisions: np.ndarray,
        amplitudes: np.ndarray,
        extra: np.ndarray | float,
        right: np.ndarray,
    ) -> np.ndarray:
        """F⁻¹ × `right`, for F = Σ_s A_s precisions[s] A_sᵀ with `extra` on its diagonal."""
        lower = np.zeros((len(amplitudes),) * 2)
        for own, rows in zip(precisions.T.copy(), self.slices, strict=True):
            half = own.take(self.support_of[: rows.stop], axis=0)
            half *= amplitudes[: rows.stop]
            lower[rows, : rows.stop] = amplitudes[rows] @ half.T
        lower.flat[:: len(lower) + 1] += extra
        factor = cho_factor(lower.T, overwrite_a=True, check_finite=False)
        return cho_solve(factor, right, check_finite=False)

    @cached_property
    def products(self) -> tuple[StringTree, np.ndarray, np.ndarray]:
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


def inverted(matrices: np.ndarray) -> np.ndarray:
    """The inverses of positive matrices (count, size, size)."""
    count, size, _ = matrices.shape
    if size < _LEAST_COMPILED:
        return np.linalg.inv(matrices)
    inverse = BlockDiagonal(size * np.arange(count + 1), matrices.ravel()).inverse()
    return inverse.entries.reshape(matrices.shape)


def _nonzero(directions: np.ndarray) -> np.ndarray:
    """The same to within rounding, but fit to divide by."""
    return np.where(np.abs(directions) < _TINY, _TINY, directions)


@lru_cache(maxsize=2)
def _pure_moments(
    strings: LocalStrings, state: MatrixProductState
) -> tuple[np.ndarray, np.ndarray]:
    tree, index, signs = strings.products
    seconds = signs * state.expectations(tree)[index]
    means = seconds[0, 1:]
    return means, seconds[1:, 1:] - np.outer(means, means)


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
