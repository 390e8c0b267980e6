"""Turning the angles of settings to where the variance in the model is least.

Near an eigenstate the terms fluctuate against each other. A tilted basis sees several of them in
one shot, so that their fluctuations cancel, which no Pauli basis can offer.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ..estimation.blockwise import RESERVE_EFFICIENCY
from ..estimation.tilted_settings import LEAST_INFORMATION, LocalStrings

_WINDOW = 6  # iterations over which the gain is averaged, as single ones stall


@dataclass(frozen=True, eq=False)
class TiltedCost:
    """Shots × the summed variance of observables, as a function of settings.

    A setting is a vector for each wire (settings, wires, 3). Their directions are its bases, and
    their squared lengths its share, which makes light settings turn as quickly as heavy ones.
    """

    strings: LocalStrings
    coefficients: np.ndarray  # (strings, observables)
    covariance: np.ndarray  # (strings, strings)
    reserve: float

    @cached_property
    def _of_reserve(self) -> np.ndarray:
        """What the random settings tell of each string."""
        matching = self.reserve / 3.0 ** np.count_nonzero(self.strings.letters, axis=1)
        return RESERVE_EFFICIENCY * matching + LEAST_INFORMATION

    def __call__(self, vectors: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost h·F⁻¹h, and its gradient."""
        strings, (directions, shares) = self.strings, from_vectors(vectors)
        amplitudes, shots = strings.amplitudes(directions), (1 - self.reserve) * shares
        precisions = np.linalg.inv(strings.project(self.covariance, amplitudes))
        multipliers = strings.solve(
            shots[:, None, None] * precisions, amplitudes, self._of_reserve, self.coefficients
        )

        rates, by_amplitude = np.zeros(len(shares)), np.zeros_like(amplitudes)
        for own in multipliers.T[..., None]:
            seen = strings.by_support(own * amplitudes)
            parts = np.einsum("stu,us->ts", precisions, seen)
            rates += np.sum(parts * seen, axis=0)
            parts = parts[strings.support_of]
            by_amplitude -= 2 * shots * parts * (own - self.covariance @ (amplitudes * parts))
        gradient = strings.pull_back(directions, by_amplitude)
        gradient -= directions * np.sum(gradient * directions, axis=2, keepdims=True)
        gradient /= np.linalg.norm(vectors, axis=2, keepdims=True)
        by_share = (1 - self.reserve) * (rates @ shares - rates)
        gradient += 2 * by_share[:, None, None] * vectors / np.sum(vectors**2)
        return float(np.vdot(multipliers, self.coefficients)), gradient

    def descend(
        self, vectors: np.ndarray, iterations: int, least_gain: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """Better vectors, and their cost. It stops once an iteration saves under `least_gain`."""
        logarithms: list[float] = []

        def stop_if_settled(intermediate_result: OptimizeResult) -> None:
            logarithms.append(intermediate_result.fun)
            recent = logarithms[-_WINDOW - 1 :]
            if len(recent) > _WINDOW and recent[0] - recent[-1] < _WINDOW * least_gain:
                raise StopIteration

        def logarithm(flat: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient = self(flat.reshape(vectors.shape))
            return np.log(cost), gradient.ravel() / cost

        options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 20}
        found = minimize(
            logarithm,
            vectors.ravel(),
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_settled,
            options=options,
        )
        return found.x.reshape(vectors.shape), float(np.exp(found.fun))


def to_vectors(directions: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Directions (settings, wires, 3) of any length, and shares, as vectors."""
    lengths = np.sqrt(shares / shares.mean())[:, None, None]
    return directions * lengths / np.linalg.norm(directions, axis=2, keepdims=True)


def from_vectors(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit directions and the shares."""
    squares = np.sum(vectors**2, axis=2, keepdims=True)
    return vectors / np.sqrt(squares), squares.sum(axis=(1, 2)) / squares.sum()
