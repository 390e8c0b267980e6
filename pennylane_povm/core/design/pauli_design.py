"""The Pauli settings and shares that have the least variance in the model."""

from dataclasses import dataclass

import numpy as np

from ..compute import kernel
from ..estimation.block_diagonal import BlockDiagonal, diagonal_entries
from ..estimation.groups import Groups
from ..estimation.pauli_settings import PauliInformation
from ..paulis.sums import unique_rows
from .letters import exchange

_SHARE_STEPS, _SHARE_POWER = 10, 0.7  # Silvey's update is sure to converge at 0.5, and does at 0.7
_LEAST_SHARE = 1e-3  # of an even share, so that a setting can come back
_SPLIT_SHARE = 0.3  # of a heavy setting, which a copy of it takes away to find other letters


@dataclass(frozen=True, eq=False)
class PauliDesign:
    """Settings as letters (settings, wires), their shares, and shots × the predicted variance."""

    letters: np.ndarray
    shares: np.ndarray
    cost: float = np.inf


@dataclass(frozen=True, eq=False)
class PauliCost:
    """Shots × the summed variance of grouped terms, as a function of Pauli settings.

    The dominant basis keeps `dominant_share`, as the model learns from it alone.
    """

    groups: Groups
    covariance: BlockDiagonal
    dominant_share: float

    def descend(
        self, design: PauliDesign, sweeps: int, most: int, kept: np.ndarray
    ) -> tuple[PauliDesign, float]:
        """A better design with up to `most` settings, and the cost of the given one.

        Shares and letters are improved in turn. Settings that are among `kept` stay as they are.
        """
        groups, coefficients = self.groups, self.groups.sums.coefficients
        if self.dominant_share:
            kept = np.vstack([groups.dominant, kept])
            if len(design.shares) < most and not self._is_dominant(design).any():
                letters = np.vstack([design.letters, groups.dominant])
                design = PauliDesign(letters, np.append(design.shares, design.shares.mean()))
        design, coverage, first_cost = self._balance(design)
        for sweep in range(sweeps):
            weights = _innovations(groups.starts, self.covariance.entries, coefficients, coverage)
            room = -(-max(most - len(design.shares), 0) // (sweeps - sweep))
            letters, shares = _with_copies(design, room)
            free = np.append(~_among(design.letters, kept), np.ones(room, bool))
            letters = exchange(letters, shares, free, groups.packed, weights, coefficients != 0)
            first, index = unique_rows(np.zeros(len(letters), int), letters)
            changed, seen, _ = self._balance(
                PauliDesign(letters[first], np.bincount(index, shares))
            )
            if changed.cost >= design.cost:
                break
            design, coverage = changed, seen
        return design, first_cost

    def _is_dominant(self, design: PauliDesign) -> np.ndarray:
        return np.all(design.letters == self.groups.dominant, axis=1)

    def _balance(self, design: PauliDesign) -> tuple[PauliDesign, np.ndarray, float]:
        """Better shares, the share that sees each term, and the cost before.

        At the optimum, a shot lowers the variance at the same rate λ·C_s⁻¹λ in every setting.
        """
        starts, coefficients = self.groups.starts, self.groups.sums.coefficients
        shares, costs = design.shares / design.shares.sum(), []
        floors = np.maximum(
            self._is_dominant(design) * self.dominant_share, _LEAST_SHARE / len(shares)
        )
        seen = PauliInformation(self.groups, self.covariance, design.letters, shares)
        unseen = diagonal_entries(starts)[np.bincount(seen.terms, minlength=len(coefficients)) == 0]
        for step in range(_SHARE_STEPS + 1):
            total = seen.total(shares)
            total[unseen] = 1
            multipliers = BlockDiagonal(starts, total).solve(coefficients)
            costs.append(float(multipliers @ coefficients))
            if step < _SHARE_STEPS:
                products = seen.parts(multipliers) * multipliers[seen.terms]
                rates = np.bincount(seen.settings, products, len(shares)).clip(0)
                shares = shares * rates**_SHARE_POWER
                shares = np.maximum(shares / shares.sum(), floors)
                shares /= shares.sum()
        coverage = np.bincount(seen.terms, shares[seen.settings], len(coefficients))
        return PauliDesign(design.letters, shares, costs[-1]), coverage, costs[0]


def _with_copies(design: PauliDesign, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The letters and shares, with so many copies of the heaviest third of the settings."""
    shares = design.shares.copy()
    copied = np.resize(np.argsort(-shares, kind="stable")[: -(-len(shares) // 3)], count)
    taken = shares[copied] * _SPLIT_SHARE / np.bincount(copied)[copied]
    np.subtract.at(shares, copied, taken)
    return np.vstack([design.letters, design.letters[copied]]), np.append(shares, taken)


def _among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    _, index = unique_rows(np.zeros(len(rows) + len(others), int), np.concatenate([rows, others]))
    return np.isin(index[: len(rows)], index[len(rows) :])


@kernel
def _innovations(
    starts: np.ndarray, entries: np.ndarray, coefficients: np.ndarray, coverage: np.ndarray
) -> np.ndarray:
    """The variance that each term adds to its group's, beyond the terms that are seen more often.

    If the settings that see a term also see those, the cost is Σ_t innovation_t / coverage_t.
    """
    innovations, first = np.empty(len(coefficients)), 0
    for group in range(len(starts) - 1):
        start, size = starts[group], starts[group + 1] - starts[group]
        left = entries[first : first + size * size].copy().reshape(size, size)
        first += size * size
        waiting = np.ones(size, np.bool_)
        for _ in range(size):
            k, overlap = -1, 0.0
            for i in range(size):
                if waiting[i] and (k < 0 or coverage[start + i] > coverage[start + k]):
                    k = i
            waiting[k] = False
            for j in range(size):
                overlap += left[k, j] * coefficients[start + j]
            innovations[start + k] = overlap**2 / left[k, k]
            pivot = left[k].copy()
            for i in range(size):
                if waiting[i]:
                    row, factor = left[i], pivot[i] / pivot[k]
                    for j in range(size):
                        row[j] -= factor * pivot[j]
    return innovations
