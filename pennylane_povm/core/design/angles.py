"""Turning the angles of settings to where the variance in the model is least.

Near an eigenstate the terms fluctuate against each other. A tilted basis sees several of them in
one shot, so that their fluctuations cancel, which no Pauli basis can offer.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from ..estimation.blockwise import RESERVE_EFFICIENCY
from ..estimation.tilted_settings import LEAST_INFORMATION, LocalStrings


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

    def __call__(self, vectors: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost h·F⁻¹h, and its gradient."""
        strings, (directions, shares) = self.strings, from_vectors(vectors)
        amplitudes, shots = strings.amplitudes(directions), (1 - self.reserve) * shares
        precisions = np.linalg.inv(strings.project(self.covariance, amplitudes))
        information = strings.information(shots[:, None, None] * precisions, amplitudes)
        effective_shots = self.reserve / 3.0 ** np.count_nonzero(strings.letters, axis=1)
        information[np.diag_indices_from(information)] += (
            RESERVE_EFFICIENCY * effective_shots + LEAST_INFORMATION
        )
        multipliers = cho_solve(cho_factor(information, check_finite=False), self.coefficients)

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

    def descend(self, vectors: np.ndarray, iterations: int) -> tuple[np.ndarray, float]:
        """Better vectors, and their cost."""

        def logarithm(flat: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient = self(flat.reshape(vectors.shape))
            return np.log(cost), gradient.ravel() / cost

        options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 20}
        found = minimize(logarithm, vectors.ravel(), jac=True, method="L-BFGS-B", options=options)
        return found.x.reshape(vectors.shape), float(np.exp(found.fun))


def to_vectors(directions: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Directions (settings, wires, 3) of any length, and shares, as vectors."""
    lengths = np.sqrt(shares / shares.mean())[:, None, None]
    return directions * lengths / np.linalg.norm(directions, axis=2, keepdims=True)


def from_vectors(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit directions and the shares."""
    squares = np.sum(vectors**2, axis=2, keepdims=True)
    return vectors / np.sqrt(squares), squares.sum(axis=(1, 2)) / squares.sum()
