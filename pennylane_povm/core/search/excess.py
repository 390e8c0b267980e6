"""How far the energy may still lie above the local minimum."""

from dataclasses import dataclass

import numpy as np

from .model import Posterior
from .observation import Observation

# The bound is to hold nine times in ten. Its margin makes up for the model's own errors, and for
# stopping at the first step that looks good enough.
_CONFIDENCE, _MARGIN = 0.9, 1.13
REACH = 0.75  # radians, beyond which a quadratic says little
# A direction has a minimum nearby only if its curvature is so many standard deviations above 0, and
# if its slope is too small to lead further than `_NEAR`. Otherwise it may be a plateau.
_CURVED, _NEAR = 3.0, 0.4
# A direction is not worth a finer curvature once noise alone would move it this part of the reach.
_LOST = 0.2


@dataclass(frozen=True, eq=False)
class Excess:
    """The energy above the local minimum.

    Attributes:
        bound: that it likely keeps to, within `REACH` along each direction.
        curved_bound: the same for the directions that are not flat.
        weights: its mean's change with the variance of each slope, were the Hessian known.
        spread: the bound over the variances' weighted sum, likewise.
        sensitivity: its mean's relative change with the variance of each entry of the Hessian.
        doubt: the change of the flat directions' relative variances of curvature, likewise.
        flat: the number of directions in which no minimum is in sight.
    """

    bound: float
    curved_bound: float
    weights: np.ndarray
    spread: float
    sensitivity: np.ndarray
    doubt: np.ndarray
    flat: int


def excess_after(
    posterior: Posterior, move: np.ndarray, last: Observation, rng: np.random.Generator
) -> Excess:
    """From what each draw of the quadratic could still gain after the move."""
    if not posterior.basis.size:
        return Excess(0.0, 0.0, 0 * move, 1.0, 0 * posterior.hessian, 0 * posterior.hessian, 0)
    slopes = posterior.gradients + posterior.hessians @ move
    unknown = np.hypot(posterior.remainder * (move @ move), last.bias / last.scales)
    slopes += unknown * rng.normal(size=slopes.shape)
    shared = last.shared_error / last.scales
    slopes += rng.normal(size=(len(slopes), len(shared))) @ shared
    curvatures, errors, axes = posterior.principal_axes
    slopes, hessians = slopes @ axes, axes.T @ posterior.hessians @ axes
    steepest = np.quantile(np.abs(slopes), _CONFIDENCE, axis=0)
    curved = (curvatures > _CURVED * errors) & (steepest < _NEAR * curvatures)
    bound = curved_bound = _bound(_gains(slopes, hessians))
    if not curved.all():
        curved_bound = _bound(_gains(slopes[:, curved], hessians[:, curved][..., curved]))

    noise = posterior.gradients - posterior.gradient
    blur = np.std(noise @ axes, axis=0) / REACH
    weights = axes**2 @ (0.5 / np.maximum(curvatures, blur))
    spread = _bound(_gains(noise @ axes, np.diag(curvatures))) / (weights @ noise.var(axis=0))
    inverse = axes / np.hypot(np.maximum(curvatures, blur / _LOST), errors) @ axes.T
    sensitivity = _sensitivity(inverse, noise.var(axis=0))
    squares = axes[:, ~curved] ** 2 / np.hypot(curvatures, errors)[~curved]
    doubt = squares @ squares.T * (4 - 3 * np.eye(len(move)))
    return Excess(bound, curved_bound, weights, spread, sensitivity, doubt, int(np.sum(~curved)))


def _sensitivity(inverse: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of the mean excess tr(A⁻¹ Σ) / 2, to second order in the errors of A."""
    moves = inverse * variances @ inverse
    halves = np.outer(np.diag(moves), np.diag(inverse)) + moves * inverse
    return (halves + halves.T) / (1 + 3 * np.eye(len(halves))) / (np.diag(inverse) @ variances)


def _bound(gains: np.ndarray) -> float:
    return _MARGIN * float(np.quantile(gains, _CONFIDENCE))


def _gains(slopes: np.ndarray, hessians: np.ndarray) -> np.ndarray:
    """The fall of each quadratic within `REACH` along each axis. Negative curvatures count as 0."""
    curvatures, axes = np.linalg.eigh(hessians)
    along, curvatures = np.abs(slopes[:, None] @ axes)[:, 0], np.maximum(curvatures, 0)
    distances = along / np.maximum(curvatures, along / REACH + 1e-300)
    return np.sum(distances * (along - curvatures * distances / 2), axis=1)
