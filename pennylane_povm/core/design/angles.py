"""Turning the angles of settings to where the variance in the model is least.

Near an eigenstate the terms fluctuate against each other. A tilted basis sees several of them in
one shot, so that their fluctuations cancel, which no Pauli basis can offer.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..estimation.blockwise import RESERVE_EFFICIENCY
from ..estimation.tilted_settings import LEAST_INFORMATION, LocalStrings, inverted

_WINDOW = 6  # iterations over which the gain is averaged, as single ones stall
_MEMORY = 30  # of the latest steps, from which L-BFGS infers the curvature
_LEAST_STEP = 1e-3  # of the proposed one; if even that gains nothing, only rounding is left

Curvature = list[tuple[np.ndarray, np.ndarray]]  # steps, and the changes of the gradient over them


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
        precisions = inverted(strings.project(self.covariance, amplitudes))
        multipliers = strings.solve(
            shots[:, None, None] * precisions, amplitudes, self._of_reserve, self.coefficients
        )

        rates, by_logarithm = np.zeros(len(shares)), np.zeros_like(amplitudes)
        for own in multipliers.T[..., None]:
            seen = strings.by_support(own * amplitudes)
            parts = np.einsum("stu,us->ts", precisions, seen)
            rates += np.sum(parts * seen, axis=0)
            taken = amplitudes * parts.take(strings.support_of, axis=0)
            by_logarithm += taken * (self.covariance @ taken - own)
        gradient = 2 * shots[:, None, None] * strings.pull_back(directions, by_logarithm)
        gradient /= np.linalg.norm(vectors, axis=2, keepdims=True)
        by_share = (1 - self.reserve) * (rates @ shares - rates)
        gradient += 2 * by_share[:, None, None] * vectors / np.sum(vectors**2)
        return float(np.vdot(multipliers, self.coefficients)), gradient

    def descend(
        self,
        vectors: np.ndarray,
        iterations: int,
        least_gain: float = 0.0,
        curvature: Curvature | None = None,
    ) -> tuple[np.ndarray, float]:
        """Better vectors and their cost, by L-BFGS on its logarithm.

        It stops once an iteration saves under `least_gain`. It uses and extends the `curvature`
        that a similar cost has shown, without which a few iterations would achieve little.
        """
        curvature = [] if curvature is None else curvature
        cost, slope = self(vectors)
        costs, slope = [cost], slope / cost
        for _ in range(iterations):
            step, length = -_newton_step(slope, curvature), 1.0
            while not (found := self(vectors + length * step))[0] < costs[-1]:
                if (length := length / 3) < _LEAST_STEP:
                    return vectors, costs[-1]
            cost, step, change = found[0], length * step, found[1] / found[0] - slope
            if np.vdot(step, change) > 0:
                curvature[:] = [*curvature, (step, change)][-_MEMORY:]
            vectors, slope, costs = vectors + step, slope + change, [*costs, cost]
            if len(costs) > _WINDOW and np.log(costs[-_WINDOW - 1] / cost) < _WINDOW * least_gain:
                break
        return vectors, costs[-1]


def _newton_step(slope: np.ndarray, curvature: Curvature) -> np.ndarray:
    """The inverse of the Hessian times the gradient; with nothing known, a step of length 1."""
    if not curvature:
        return slope / (np.linalg.norm(slope) or 1.0)
    steps, changes = (np.reshape(own, (len(own), -1)) for own in zip(*curvature, strict=True))
    overlaps = np.triu(steps @ changes.T)
    first = np.linalg.solve(overlaps, steps @ slope.ravel())
    scaled = (slope.ravel() - first @ changes) * overlaps[-1, -1] / (changes[-1] @ changes[-1])
    second = np.linalg.solve(overlaps.T, overlaps.diagonal() * first - changes @ scaled)
    return (scaled + second @ steps).reshape(slope.shape)


def to_vectors(directions: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Directions (settings, wires, 3) of any length, and shares, as vectors."""
    lengths = np.sqrt(shares / shares.mean())[:, None, None]
    return directions * lengths / np.linalg.norm(directions, axis=2, keepdims=True)


def from_vectors(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit directions and the shares."""
    squares = np.sum(vectors**2, axis=2, keepdims=True)
    return vectors / np.sqrt(squares), squares.sum(axis=(1, 2)) / squares.sum()
