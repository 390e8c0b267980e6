"""Dividing an observable among the components of a mixture.

Component c estimates Σ_t a_ct P_t, with Σ_c a_c equal to the coefficients h. If its estimates of
the terms have covariance C_c and it has n_c shots, the variance is least for
a_c = n_c C_c⁻¹ (Σ_d n_d C_d⁻¹)⁻¹ h. This is solved within small groups of correlated terms.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..compute import kernel
from .duals import TermMoments
from .paulis import PauliSums, unique_rows

_LARGEST_GROUP = 160
_POLARISED = 0.3  # a shorter Bloch vector does not name an axis
_RIDGE = 1e-4
_CRUMB = 1e-3
_RESTLESS_LENGTH = 0.3
RESTLESS_CHANCE = 0.03


@dataclass(frozen=True, eq=False)
class Groups:
    """Terms ordered by group. Some have coefficient 0: their shares cancel across components."""

    sums: PauliSums
    starts: np.ndarray  # (groups + 1,)


def resting_axes(bloch: np.ndarray) -> bytes:
    """The Pauli letter that is most nearly constant on each wire, or Z where none is.

    In the maximally mixed state all terms are uncorrelated, and no letter rests.
    """
    lengths = np.abs(bloch[:, 1:])
    letters = np.where(
        lengths.max(axis=1) > _POLARISED, lengths.argmax(axis=1) + 1, 3 * lengths.any()
    )
    return letters.astype(np.uint8).tobytes()


@lru_cache(maxsize=8)
def group_terms(sums: PauliSums, axes: bytes) -> Groups:
    """Group terms that differ only in resting letters, and add the core that they share.

    The core XIIX tracks XZZX closely, and a component that seldom measures Z can estimate it.
    """
    cores = np.where(sums.letters == np.frombuffer(axes, np.uint8), 0, sums.letters).astype(
        np.uint8
    )
    first, group_of = unique_rows(sums.owners, cores)
    has_core = np.bincount(group_of, (cores == sums.letters).all(axis=1), len(first)) > 0
    missing = np.flatnonzero(~has_core & cores[first].any(axis=1))
    group_of = np.concatenate([missing, group_of])
    order = np.argsort(group_of, kind="stable")
    extended = PauliSums(
        np.concatenate([cores[first[missing]], sums.letters])[order],
        np.concatenate([np.zeros(len(missing)), sums.coefficients])[order],
        np.concatenate([sums.owners[first[missing]], sums.owners])[order],
        sums.constants,
    )
    sizes = np.bincount(group_of)
    place_in_group = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return Groups(
        extended, np.append(np.flatnonzero(place_in_group % _LARGEST_GROUP == 0), len(order))
    )


def restless(bloch: np.ndarray) -> np.ndarray:
    """The state of the rare shots in which many wires leave their usual state at once.

    A product model all but rules those out, and would let their weights grow without bound.
    """
    return bloch * np.array([1, _RESTLESS_LENGTH, _RESTLESS_LENGTH, _RESTLESS_LENGTH])


@kernel
def split_terms(
    coefficients: np.ndarray,
    starts: np.ndarray,
    usual: TermMoments,
    rare: TermMoments,
    shares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The a_ct as (terms, components), and each component's variance per shot in the model."""
    count = len(shares)
    split = np.zeros((len(coefficients), count))
    variances = np.zeros(count)
    for group in range(len(starts) - 1):
        start, size = starts[group], starts[group + 1] - starts[group]
        precision = np.zeros((size, size, count))
        _add_covariance(precision, usual, start, 1.0)
        _add_covariance(precision, rare, start, RESTLESS_CHANCE)
        _invert(precision)
        total = np.zeros((size, size, 1))
        for i in range(size):
            for j in range(size):
                for c in range(count):
                    total[i, j, 0] += shares[c] * precision[i, j, c]
        _invert(total)
        solution = np.zeros(size)
        for i in range(size):
            for j in range(size):
                solution[i] += total[i, j, 0] * coefficients[start + j]
        for i in range(size):
            row = split[start + i]
            for j in range(size):
                for c in range(count):
                    row[c] += shares[c] * precision[i, j, c] * solution[j]
            largest = 0
            for c in range(count):
                variances[c] += shares[c] * row[c] * solution[i]
                if abs(row[c]) > abs(row[largest]):
                    largest = c
            # Dropping crumbs saves time. The largest share takes them, and any rounding error.
            rest, crumb = coefficients[start + i], _CRUMB * abs(row[largest])
            for c in range(count):
                if abs(row[c]) < crumb:
                    row[c] = 0.0
                rest -= row[c]
            row[largest] += rest
    return split, variances


@kernel
def _add_covariance(covariance: np.ndarray, model: TermMoments, start: int, scale: float) -> None:
    indices, first_rows, first_entries, means, moments = model
    size, count = covariance.shape[1:]
    product = np.empty(count)
    for i in range(size):
        for j in range(i + 1):
            product[:], mean = 1.0, 1.0
            for block in range(indices.shape[1]):
                p, q = np.int64(indices[start + i, block]), np.int64(indices[start + j, block])
                if p or q:
                    row = first_rows[block]
                    mean *= means[row + p] * means[row + q]
                    entry = first_entries[block] + p * (first_rows[block + 1] - row) + q
                    for c in range(count):
                        product[c] *= moments[entry, c]
            factor = scale * (1 + _RIDGE) if i == j else scale
            for c in range(count):
                covariance[i, j, c] += factor * (product[c] - mean)


@kernel
def _invert(matrices: np.ndarray) -> None:
    """Invert positive matrices (size, size, count) in place, by sweeping their lower triangles."""
    size, count = matrices.shape[1:]
    column, scaled = np.empty((size, count)), np.empty((size, count))
    for k in range(size):
        for i in range(size):
            for c in range(count):
                column[i, c] = matrices[max(i, k), min(i, k), c]
                scaled[i, c] = column[i, c] / matrices[k, k, c]
        for i in range(size):
            for j in range(i + 1):
                for c in range(count):
                    matrices[i, j, c] -= column[i, c] * scaled[j, c]
        for i in range(size):
            for c in range(count):
                matrices[max(i, k), min(i, k), c] = -1 / column[k, c] if i == k else scaled[i, c]
    for i in range(size):
        for j in range(i + 1):
            for c in range(count):
                matrices[j, i, c] = matrices[i, j, c] = -matrices[i, j, c]
