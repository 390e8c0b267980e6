"""Estimates of several observables with all that their error bars need."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.special import stdtrit

from ..compute import ordered_kernel

# With fewer, the sample variance is off by a factor of two too often to be trusted.
LEAST_FREEDOM = 10
_LEAST_SHARE = 0.25  # a sum rests on the parts that have this much of its variance
_FEW_SAMPLES = 16  # with more, outcomes that are all alike mean that the others are rare
_NORMAL_QUANTILE = 1.959963984540054  # of 97.5%


@dataclass(frozen=True, eq=False)
class Statistics:
    """Arrays are (observables,) unless noted."""

    value: np.ndarray
    variance: np.ndarray  # of the value, from sampling
    scatter: np.ndarray  # the variance of `variance`
    unseen: np.ndarray  # the size of the terms that the settings all but missed
    covariance: np.ndarray | None  # (observables, observables), from sampling
    shifts: Mapping[Hashable, np.ndarray]  # (J, observables) for each source of calibration error

    @classmethod
    def of_strata(
        cls,
        samples: np.ndarray,
        sizes: np.ndarray,
        scales: np.ndarray,
        centred: bool,
        covariance: bool,
    ) -> "Statistics":
        """The statistics of Σ scale × mean over strata, from samples (observables, Σ sizes).

        A few samples may show no spread by chance. If they are `centred` on a guess of their mean,
        that guess joins them as one more for the variance. A lone sample has no other.
        """
        few = _FEW_SAMPLES if centred else 1
        value, variance, scatter, deviations = _strata_moments(samples, sizes, scales, few)
        products = deviations @ deviations.T if covariance else None
        return cls(value, variance, scatter, np.zeros_like(value), products, {})

    def __add__(self, other: "Statistics") -> "Statistics":
        return summed([self, other])

    def joined(self, other: "Statistics") -> "Statistics":
        """The sum of two pieces of one estimate, which may be reliable where neither is alone."""
        shifts = dict(self.shifts)
        for source, shift in other.shifts.items():
            shifts[source] = shifts.get(source, 0) + shift
        return Statistics(
            self.value + other.value,
            self.variance + other.variance,
            self.scatter + other.scatter,
            self.unseen + other.unseen,
            None if self.covariance is None else self.covariance + other.covariance,
            shifts,
        )

    def __mul__(self, factor: float | np.ndarray) -> "Statistics":
        """Times one factor, or one for each observable."""
        return Statistics(
            factor * self.value,
            factor**2 * self.variance,
            factor**4 * self.scatter,
            abs(factor) * self.unseen,
            None if self.covariance is None else np.outer(factor, factor) * self.covariance,
            {source: factor * shift for source, shift in self.shifts.items()},
        )

    @property
    def calibration_variance(self) -> np.ndarray:
        """The variance of the value from the calibration's statistical error."""
        squares = (np.sum(shift**2, axis=0) for shift in self.shifts.values())
        return sum(squares, np.zeros_like(self.value))

    @property
    def freedom(self) -> np.ndarray:
        """The effective degrees of freedom of the total variance (Satterthwaite)."""
        total = self.variance + self.calibration_variance
        return np.divide(
            2 * total**2, self.scatter, out=np.full_like(total, np.inf), where=self.scatter > 0
        )

    @property
    def reliable(self) -> np.ndarray:
        """Whether the data can support an error bar."""
        return (self.freedom >= LEAST_FREEDOM) & (self.unseen <= self.stderr)

    @property
    def stderr(self) -> np.ndarray:
        """The standard error, widened by Student's factor so that ±1.96 of it covers 95%."""
        widening = stdtrit(np.clip(self.freedom, LEAST_FREEDOM, 1e9), 0.975) / _NORMAL_QUANTILE
        return widening * np.sqrt(self.variance + self.calibration_variance)

    def total_covariance(self) -> np.ndarray:
        """The covariance from sampling and calibration, scaled to have `stderr`² as diagonal."""
        assert self.covariance is not None
        total = self.covariance + sum(shift.T @ shift for shift in self.shifts.values())
        spread = np.sqrt(np.diag(total))
        widening = np.divide(self.stderr, spread, out=np.ones_like(spread), where=spread > 0)
        return total * np.outer(widening, widening)


def summed(parts: Sequence[Statistics]) -> Statistics:
    """The sum of estimates from different shots; unreliable if it rests on unreliable ones.

    An estimate holds all the sampling variance of its sum with a correction, so the correction's
    own error never hides its flag.
    """
    total = reduce(Statistics.joined, parts)
    unreliable = [~part.reliable * np.array([part.variance, part.stderr**2]) for part in parts]
    sampling, whole = np.sum(unreliable, axis=0)
    rests = (sampling > _LEAST_SHARE * total.variance) | (whole > _LEAST_SHARE * total.stderr**2)
    # Large enough to outlast any further widening that leaves this sum such a share.
    unseen = np.maximum(total.unseen, rests * total.stderr / np.sqrt(_LEAST_SHARE))
    return replace(total, unseen=unseen)


def mapped(part: Statistics, matrix: np.ndarray) -> Statistics:
    """The statistics of `matrix` × the values, which must have covariances."""
    assert part.covariance is not None
    # Outcomes that were all alike have a variance that their covariance does not show.
    floors = np.maximum(part.variance - np.diag(part.covariance), 0)
    covariance = matrix @ (part.covariance + np.diag(floors)) @ matrix.T
    variance = np.maximum(np.diag(covariance), 0)
    # The new variance is taken to be as uncertain, relative to its size, as those that make it.
    made_of = matrix**2 @ part.variance
    scale = np.divide(variance, made_of, out=np.zeros_like(variance), where=made_of > 0)
    return replace(
        part,
        value=matrix @ part.value,
        variance=variance,
        scatter=(scale * (matrix**2 @ np.sqrt(part.scatter))) ** 2,
        # Values whose errors add up in step may well miss the same terms.
        unseen=np.sqrt(np.maximum(scale, 1) * (matrix**2 @ part.unseen**2)),
        covariance=covariance,
        shifts={source: shift @ matrix.T for source, shift in part.shifts.items()},
    )


def running_means(parts: Sequence[Statistics], weights: Sequence[float]) -> list[Statistics]:
    """The weighted mean of the first part, of the first two, and so on."""
    means, total = [parts[0]], weights[0]
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        total += weight
        means.append((means[-1] * (1 - weight / total)).joined(part * (weight / total)))
    return means


@ordered_kernel
def _strata_moments(
    samples: np.ndarray, sizes: np.ndarray, scales: np.ndarray, few: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The value, variance and scatter, and deviations whose squares sum to the variance."""
    value, variance, scatter = np.zeros((3, len(samples)))
    deviations = np.empty_like(samples)
    for owner in range(len(samples)):
        start = 0
        for stratum in range(len(sizes)):
            size, scale = sizes[stratum], scales[stratum]
            own = samples[owner, start : start + size]
            scaled = deviations[owner, start : start + size]
            start += size
            total = 0.0
            for i in range(size):
                total += own[i]
            mean = total / size
            guess = (size <= few) / (size + 1)  # its weight, such that a right guess adds no bias
            centre, factor = mean * (1 - np.sqrt(guess)), scale / np.sqrt(size * (size - 1 + guess))
            second = fourth = 0.0
            for i in range(size):
                scaled[i] = factor * (own[i] - centre)
                square = scaled[i] * scaled[i]
                second, fourth = second + square, fourth + square * square
            value[owner] += scale * mean
            variance[owner] += second
            # Small strata cannot show their tails, so they count as no lighter than normal ones.
            square = second * second
            scatter[owner] += max(fourth - square / size, 2 * square / (size + 1))
    return value, variance, scatter, deviations
