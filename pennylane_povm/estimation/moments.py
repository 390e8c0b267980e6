"""Sample moments that merge exactly, so that any part of the data can be processed anywhere."""

from dataclasses import dataclass

import numpy as np

from ..compute import kernel


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of powers of the deviations from the mean, for each observable."""

    count: int
    mean: np.ndarray  # (observables,)
    powers: np.ndarray  # (3, observables) the second, third and fourth
    products: np.ndarray | None = None  # (observables, observables)

    @classmethod
    def of_settings(cls, weights: np.ndarray, repeats: np.ndarray, covariance: bool) -> "Moments":
        """The moments of per-setting means of weights (observables, shots).

        Shots that share a setting are not independent, but the settings' means are.
        """
        deviations, mean, powers = _setting_moments(weights, repeats)
        return cls(len(repeats), mean, powers, deviations @ deviations.T if covariance else None)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * (other.count / count)
        powers, products = self._about(mean)
        more_powers, more_products = other._about(mean)
        if products is not None:
            products = products + more_products
        return Moments(count, mean, powers + more_powers, products)

    def _about(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        shift, (second, third, fourth) = self.mean - centre, self.powers
        powers = [
            second + self.count * shift**2,
            third + 3 * shift * second + self.count * shift**3,
            fourth + 4 * shift * third + 6 * shift**2 * second + self.count * shift**4,
        ]
        if self.products is None:
            return np.array(powers), None
        return np.array(powers), self.products + self.count * np.outer(shift, shift)


@kernel
def _setting_moments(
    weights: np.ndarray, repeats: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(repeats)
    deviations = np.zeros((len(weights), count))
    means, powers = np.empty(len(weights)), np.empty((3, len(weights)))
    for owner in range(len(weights)):
        shot, total = 0, 0.0
        for setting in range(count):
            for _ in range(repeats[setting]):
                deviations[owner, setting] += weights[owner, shot]
                shot += 1
            deviations[owner, setting] /= repeats[setting]
            total += deviations[owner, setting]
        mean = means[owner] = total / count
        second = third = fourth = 0.0
        for setting in range(count):
            deviation = deviations[owner, setting] = deviations[owner, setting] - mean
            second += deviation**2
            third += deviation**3
            fourth += deviation**4
        powers[0, owner], powers[1, owner], powers[2, owner] = second, third, fourth
    return deviations, means, powers
