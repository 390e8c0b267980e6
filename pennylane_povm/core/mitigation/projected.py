"""Projected values with their errors: θ = c + ⟨P (O − c) P⟩ / ⟨P⟩ for any centre c.

The estimator is not linear in the observable, and a numerator's noise cancels the denominator's
best when both are in one sum. So each round is centred on the value that the one before it gave.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .. import limits
from ..checks import warn
from ..estimation.cross_fitting import Executor, estimate_last_round, least_scatter
from ..estimation.linear import mapped
from ..estimation.rounds import Round
from ..estimation.splitting import UncoveredError
from ..estimation.statistics import Statistics, running_means
from .projection import Projection

LEAST_KEPT = 0.02  # a wrong sector gets about so much from the noise alone
_LOW_KEPT, _MOSTLY_KEPT = 0.2, 0.5
_SIGMAS = 4.0  # a denominator nearer to zero gives the ratio tails that no error bar describes
_UNSEEN_EVENTS = 3.0  # the rule of three, as in the estimator


class _Part(NamedTuple):
    """One round's statistics of `Projection.centred(centres)`."""

    centres: np.ndarray
    statistics: Statistics


class Projected(NamedTuple):
    """Projected values, and the share ⟨P⟩ of the state that they are about."""

    statistics: Statistics
    kept: float
    kept_stderr: float

    @property
    def is_defined(self) -> bool:
        """Whether the sector holds enough of the data for a ratio, if only an unreliable one."""
        return self.kept >= np.clip(_SIGMAS * self.kept_stderr, LEAST_KEPT, _MOSTLY_KEPT)

    @property
    def is_empty(self) -> bool:
        """Whether more shots would not help."""
        return self.kept + _SIGMAS * self.kept_stderr < LEAST_KEPT


class Ratios:
    """Estimates a projection from rounds. Each round is worked through once, while it lives."""

    def __init__(self, projection: Projection, duals: str, executor: Executor | None = None):
        count, limit = (len(projection.sums) + 1) * projection.draws, limits.COVARIANCE_OBSERVABLES
        limits.require(count, limit, "observables × cosets to project", "Ask for fewer at a time.")
        self.projection, self._duals, self._executor = projection, duals, executor
        self._parts: WeakKeyDictionary[Round, _Part] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Ratios, (self.projection, self._duals)

    def history(self, rounds: Sequence[Round]) -> dict[int, Projected]:
        """The estimate after each round that covers the terms, by its index."""
        parts, weights = self._covering(rounds)
        shots, listed = np.cumsum([rounds[index].shots for index in parts]), list(parts.values())
        return {
            index: self._combined(listed[:count], weights[:count], shots[count - 1])
            for count, index in enumerate(parts, 1)
        }

    def last_round(self, rounds: Sequence[Round]) -> Statistics:
        """The last round's statistics, in the ratio as all the rounds linearise it."""
        parts, weights = self._covering(rounds)
        values, kept = self._pooled(list(parts.values()), weights)
        part = parts[max(parts)]
        rows = self._rows(part, values).mean(axis=1)[:-1] / max(kept, LEAST_KEPT)
        own = mapped(part.statistics, rows)
        return replace(own, value=own.value + values)

    def numerators(self, rounds: Sequence[Round]) -> np.ndarray:
        """⟨P O P⟩, which unlike the ratio is linear in the state."""
        parts, weights = self._covering(rounds)
        return self._means(list(parts.values()), weights, np.zeros(len(self.projection.sums)))[:-1]

    def centres(self, rounds: Sequence[Round]) -> np.ndarray:
        """The values that the latest of these rounds suggests."""
        parts, _ = self._covering(rounds)
        return self._suggested(parts[max(parts)]) if parts else self.projection.mixed_values

    def require_defined(self, projected: Projected) -> None:
        """Refuse a sector that holds almost none of the data, and warn of one that holds little."""
        share = f"{max(projected.kept, 0):.1%} ± {projected.kept_stderr:.1%}"
        held = f"The sector {self.projection.sector} holds {share} of the state"
        if not projected.is_defined:
            advice = "" if projected.is_empty else ", or measure more shots"
            raise ValueError(
                f"{held}: almost none of the data, too little for a projected value. Check the "
                f"symmetries' eigenvalues{advice}."
            )
        if projected.kept < _LOW_KEPT:
            warn(f"{held}, which may be noise alone. Check the symmetries' eigenvalues.")

    def _covering(self, rounds: Sequence[Round]) -> tuple[dict[int, _Part], list[float]]:
        """The parts of the rounds that cover the terms, and their weights."""
        parts: dict[int, _Part] = {}
        for index in range(len(rounds)):
            try:
                parts[index] = self._part(rounds[: index + 1], parts[max(parts)] if parts else None)
            except UncoveredError:
                if not parts and index == len(rounds) - 1:
                    raise
        return parts, [rounds[index].weight for index in parts]

    def _part(self, rounds: Sequence[Round], earlier: _Part | None) -> _Part:
        def centred_on(centres: np.ndarray) -> _Part:
            sums = self.projection.centred(centres)
            found = estimate_last_round(rounds, sums, self._duals, True, self._executor)
            assert found.covariance is not None
            # Outcomes that were all alike get a floor in `_combined`, on the observables' scale.
            return _Part(centres, replace(found, variance=np.diag(found.covariance)))

        if rounds[-1] not in self._parts:
            # A first round supplies its own centre. The bias falls as 1 / shots, like the ratio's.
            pilot = earlier or centred_on(self.projection.mixed_values)
            centres = self._suggested(pilot)
            repeated = earlier is None and np.array_equal(centres, pilot.centres)
            self._parts[rounds[-1]] = pilot if repeated else centred_on(centres)
        return self._parts[rounds[-1]]

    def _suggested(self, part: _Part) -> np.ndarray:
        values, kept = self._pooled([part], [1.0])
        return values if kept >= LEAST_KEPT else part.centres

    def _pooled(self, parts: Sequence[_Part], weights: Sequence[float]) -> tuple[np.ndarray, float]:
        """The ratios, and their denominator."""
        centres = parts[-1].centres
        *residuals, kept = self._means(parts, weights, centres)
        return centres + np.array(residuals) / max(kept, LEAST_KEPT), float(kept)

    def _means(
        self, parts: Sequence[_Part], weights: Sequence[float], centres: np.ndarray
    ) -> np.ndarray:
        """⟨P (O − centre) P⟩ for each observable, and then ⟨P⟩."""
        means = [self._rows(part, centres).mean(axis=1) @ part.statistics.value for part in parts]
        return np.average(means, axis=0, weights=weights)

    def _rows(self, part: _Part, centres: np.ndarray) -> np.ndarray:
        """The map (observables + 1, cosets, all) from a part to the same with other centres."""
        recentring = np.eye(len(centres) + 1)
        recentring[:-1, -1] = part.centres - centres
        draws = self.projection.draws
        return np.kron(recentring, np.eye(draws)).reshape(len(recentring), draws, -1)

    def _combined(self, parts: Sequence[_Part], weights: Sequence[float], shots: int) -> Projected:
        values, kept = self._pooled(parts, weights)
        divisor = max(kept, LEAST_KEPT)

        def pooled(maps: Sequence[np.ndarray]) -> Statistics:
            own = [mapped(part.statistics, rows) for part, rows in zip(parts, maps, strict=True)]
            return running_means(own, weights)[-1]

        rows = [self._rows(part, values) for part in parts]
        joint = pooled([own.mean(axis=1) for own in rows])
        if (draws := self.projection.draws) > 1:
            spread = pooled([np.vstack(own - own.mean(axis=1, keepdims=True)) for own in rows])
            # Shot noise spreads the cosets too, and is counted already.
            excess = (spread.value**2 - spread.variance).reshape(-1, draws).sum(axis=1)
            drawn = np.maximum(excess, 0) / (draws * (draws - 1))
            joint = _widened(joint, drawn, 2 * drawn**2 / (draws - 1))

        found = mapped(joint, np.eye(len(values), len(values) + 1) / divisor)
        scales = self.projection.scales / divisor
        least = (_UNSEEN_EVENTS * scales / shots) ** 2
        least *= found.variance < least / 100
        found = _widened(found, least, least_scatter(least, shots))
        # The terms of P are small, but those that no setting saw would all have pulled one way.
        unseen = found.unseen + joint.unseen[-1] * np.sqrt(self.projection.size) * scales
        if kept < _SIGMAS * (kept_stderr := float(joint.stderr[-1])):
            unseen = np.maximum(unseen, _SIGMAS * found.stderr)
        # A ratio's mean is off by its covariance with the denominator, to second order.
        values = values + joint.total_covariance()[:-1, -1] / divisor**2
        return Projected(replace(found, value=values, unseen=unseen), kept, kept_stderr)


def _widened(statistics: Statistics, variance: np.ndarray, scatter: np.ndarray) -> Statistics:
    """With one more, independent error in each value."""
    zeros = np.zeros_like(variance)
    return statistics.joined(Statistics(zeros, variance, scatter, zeros, np.diag(variance), {}))
