"""The observables of a step that takes all its derivatives from the unshifted circuit."""

from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from ..design.letters import grouped_cost
from ..estimation.statistics import Statistics
from ..paulis.algebra import combined, commutators
from ..paulis.circuit import Rotation, Unitary
from ..paulis.sums import PauliSums
from .generators import Gates, Generators, MovingGate, without_vanishing
from .observation import Observation

# Products of a generator's term with the Hamiltonian's: so many are cheap, and more than the second
# number take minutes. Between them, the generators get half as many terms again as they start with.
_CHEAP_PRODUCTS, MOST_PRODUCTS, _GROWTH = 40_000, 3_000_000, 1.5
_MOST_LOST = 0.6  # of a generator's squared norm; beyond it, the check below says too little
_CHECKED = 1 / 3  # the smallest part of the terms, whose slopes show the size of the dropped ones
_LEAST_HESSIAN_TERMS = 20_000  # that it may have; otherwise as many as a third of the slopes'
_HESSIAN_WORK = 1_000_000  # products of two terms
# Entries are left out once all the rest would lower the excess by less than this part of it, unless
# the whole Hessian has few terms.
_LEAST_GAIN, _FEW_TERMS = 0.1, 5_000
_ENERGY_WEIGHT = 0.5  # of an average slope's: the energy only checks that a move has gained


@dataclass(frozen=True, eq=False)
class Priorities:
    """What the derivatives are worth to the search.

    Attributes:
        slopes: the change of the mean excess with the variance of each.
        entries: its relative change with the variance of each entry of the Hessian.
        unknown: the present variance of each entry.
        hessian_share: of the design's attention, beside that for the slopes.
    """

    slopes: np.ndarray
    entries: np.ndarray
    unknown: np.ndarray
    hessian_share: float


def can_carry(gates: Gates) -> bool:
    """Whether all is known of the gates that follow the first one that moves."""
    later = dropwhile(lambda gate: not isinstance(gate, MovingGate), gates)
    kinds = set(map(type, later))
    return bool(kinds) and kinds <= {MovingGate, Unitary, Rotation}


class Commutators:
    """The derivatives of an energy as observables. All numbers are in the parameters' own units.

    Args:
        effort: the factor by which the generators may have more terms than usual.
    """

    def __init__(self, gates: Gates, energy: PauliSums, effort: float) -> None:
        self._gates, self._energy = gates, energy
        self._bare = sum(len(g.generator.owners) for g in gates if isinstance(g, MovingGate))
        size = max(len(energy.owners), 1)
        most = int(effort * max(_GROWTH * self._bare, _CHEAP_PRODUCTS / size))
        self.is_affordable = min(most, self._bare if effort == 1 else most) * size <= MOST_PRODUCTS
        most = min(most, max(MOST_PRODUCTS // size, self._bare))
        # Small terms add up on the way, so more are carried than are kept.
        generators = Generators.of(gates, 3 * most)
        order = np.argsort(-np.abs(generators.sums.coefficients), kind="stable")[:most]
        self._generators = generators.select(order)
        unchecked = int(len(order) * (1 - _CHECKED)) if self._generators.lost.any() else len(order)
        self._large, self._small = map(generators.select, np.split(order, [unchecked]))

    def serve(self, weights: np.ndarray, shifted_costs: np.ndarray) -> bool:
        """Whether they beat shift rules, whose slopes cost so many times an energy."""
        own = self._generators
        if not self.is_affordable or np.any(own.lost > _MOST_LOST * (own.whole @ own.rates**2)):
            return False
        if len(own.sums.owners) <= _GROWTH * self._bare:
            return True
        shifted = np.sum(np.sqrt(weights * shifted_costs)) ** 2 * grouped_cost(self._energy)
        slopes = commutators(combined(np.diag(np.sqrt(weights)), own.of_parameters), self._energy)
        return grouped_cost(slopes) <= shifted

    def question(self, priorities: Priorities, may_drop_terms: bool) -> "Question":
        """The observables to measure, each scaled so that equal variances matter equally."""
        large, small = (commutators(own.sums, self._energy) for own in (self._large, self._small))
        rates, weights = self._generators.rates, priorities.slopes
        checked = np.flatnonzero(self._small.sums.squared_norms @ rates**2)
        parts = [self._energy, combined(rates.T, large), combined(rates.T[checked], small)]
        squares = [_ENERGY_WEIGHT * weights.mean(), weights, weights[checked]]
        if len(entries := self._entries(large, priorities)):
            parts.append(self._large.second_derivatives(large, entries))
            own = priorities.entries[tuple(entries.T)]
            own = own + 0.1 * own.mean()  # none is left without settings
            share = priorities.hessian_share * (weights @ parts[1].squared_norms)
            squares.append(own * share / (own @ parts[-1].squared_norms or 1))
        sizes = np.sqrt(np.maximum(np.hstack(squares), 1e-12 * weights.mean()))
        sums, sizes = PauliSums.stacked(parts), sizes / sizes[0]
        if may_drop_terms:
            sums = without_vanishing(sums, self._gates)
        scaled = sums.coefficients * sizes[sums.owners]
        sums = PauliSums(sums.letters, scaled, sums.owners, sums.constants * sizes)
        norms = self._small.sums.squared_norms @ rates[:, checked] ** 2
        return Question(sums, sizes, checked, entries, self._generators.lost / (norms.sum() or 1))

    def _entries(self, slopes: PauliSums, priorities: Priorities) -> np.ndarray:
        """The Hessian's entries (count, 2) that gain most for their terms, while terms are left."""
        moves = self._generators.rates != 0
        inner, outer = (np.bincount(s.owners, minlength=len(s)) for s in (slopes, self._large.sums))
        ordered = np.triu(np.outer(outer, inner))
        work = moves.T @ (ordered + np.triu(ordered, 1).T) @ moves
        entries = np.column_stack(np.triu_indices(len(work)))
        work, gains = (
            each[tuple(entries.T)] for each in (work, priorities.entries * priorities.unknown)
        )
        order = np.argsort(-gains / (work + 1), kind="stable")
        terms = np.minimum(work / 4, 4.0 ** min(slopes.letters.shape[1], 20) / 2)[order].cumsum()
        most_terms = max(_LEAST_HESSIAN_TERMS, len(slopes.owners) / 3)
        affordable = (terms <= most_terms) & (work[order].cumsum() <= _HESSIAN_WORK)
        left = gains[order][::-1].cumsum()[::-1]
        return entries[order[affordable & ((left > _LEAST_GAIN) | (terms[-1] <= _FEW_TERMS))]]


@dataclass(frozen=True, eq=False)
class Question:
    """The energy, the slopes' large terms, their small ones, and entries of the Hessian.

    Attributes:
        sizes: the factor on each of these in `sums`.
        checked: the parameters that have small terms.
        lost: each parameter's dropped squared norm, over that of all the small terms.
    """

    sums: PauliSums
    sizes: np.ndarray
    checked: np.ndarray
    entries: np.ndarray
    lost: np.ndarray

    def observe(
        self, x: np.ndarray, scales: np.ndarray, found: Statistics, shots: int
    ) -> Observation:
        """The derivatives at `x`, from the statistics of `sums`."""
        assert found.covariance is not None
        values, variances = found.value / self.sizes, found.variance / self.sizes**2
        count, edge = len(x), 1 + len(x) + len(self.checked)
        # Outcomes that never varied must not make a derivative infinitely precise.
        variances = np.maximum(
            variances, 1e-12 * (np.mean(values[1:] ** 2) + variances.max()) + 1e-30
        )
        covariance = found.covariance / np.outer(self.sizes, self.sizes)
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), variances))
        slopes = np.zeros((count, len(values)))
        slopes[np.append(np.arange(count), self.checked), np.arange(1, edge)] = 1
        shifts = np.vstack([np.zeros((0, len(values))), *found.shifts.values()]) / self.sizes
        hessian, precision = np.zeros((2, count, count))
        for places in (tuple(self.entries.T), tuple(self.entries.T[::-1])):
            hessian[places], precision[places] = values[edge:], 1 / variances[edge:]
        return Observation(
            x=x,
            scales=scales,
            value=float(values[0]),
            value_variance=float(variances[0]),
            gradient=slopes @ values,
            covariance=slopes @ covariance @ slopes.T,
            shared_error=np.asarray(np.linalg.qr(shifts @ slopes.T, mode="r")),
            bias=np.sqrt(self.lost * np.sum(values[1 + count : edge] ** 2)),
            hessian=hessian,
            hessian_precision=precision,
            redundant=np.zeros((0, count)),
            line_shots=np.full(count, shots),
            is_joint=True,
            centre_cost=float(shots * variances[0]),
        )
