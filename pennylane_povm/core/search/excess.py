"""How far the energy may still lie above the local minimum."""

from dataclasses import dataclass

import numpy as np

from .model import Posterior
from .stencil import Observation

# The bound is to hold nine times in ten. Its margin makes up for the model's own errors, and for
# stopping at the first step that looks good enough.
_CONFIDENCE, _MARGIN = 0.9, 1.13
# Along a flat direction, the minimum is sought this far: a quadratic says little beyond it.
REACH = 0.75
# A curvature within so many standard deviations of 0 counts as 0. Redundant parameters make flat
# valleys far more common than the model's Gaussian prior expects.
_FLAT = 2.0
# A direction is not worth a finer curvature once noise alone would move it this part of the reach.
_LOST = 0.2
# Negative curvatures count only beyond this part of the mean amplitude. Ruling out smaller ones
# would cost flat directions ten times the shots.
_SLIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Excess:
    """The energy above the local minimum.

    Attributes:
        bound: that it likely keeps to.
        weights: its mean's change with the variance of each slope, were the Hessian known.
        spread: the bound over the variances' weighted sum, likewise.
        sensitivity: its mean's relative change with the variance of each entry of the Hessian.
        flat: the number of directions whose curvature may be 0.
    """

    bound: float
    weights: np.ndarray
    spread: float
    sensitivity: np.ndarray
    flat: int


def excess_after(
    posterior: Posterior, move: np.ndarray, last: Observation, rng: np.random.Generator
) -> Excess:
    """From what each draw of the quadratic could still gain after the move."""
    slopes = posterior.gradients + posterior.hessians @ move
    slopes += posterior.remainder * (move @ move) * rng.normal(size=slopes.shape)
    slopes += (
        rng.normal(size=(len(slopes), len(last.shared_error))) @ last.shared_error / last.scales
    )
    curvatures, doubt, axes = posterior.principal_axes
    floor = _FLAT * doubt
    softening = np.clip(floor**2 / np.maximum(curvatures, floor), 0, np.maximum(curvatures, 0))
    slight = _SLIGHT * posterior.amplitudes.mean()
    gains = _gains(slopes, posterior.hessians - axes * softening @ axes.T, slight)

    noise = posterior.gradients - posterior.gradient
    blur = np.std(noise @ axes, axis=0) / REACH
    weights = axes**2 @ (0.5 / np.maximum(curvatures, blur))
    spread = _bound(_gains(noise, posterior.hessian, np.inf)) / (weights @ noise.var(axis=0))
    inverse = axes / np.hypot(np.maximum(curvatures, blur / _LOST), doubt) @ axes.T
    sensitivity = _sensitivity(inverse, noise.var(axis=0))
    return Excess(_bound(gains), weights, spread, sensitivity, int(np.sum(curvatures < floor)))


def _sensitivity(inverse: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of the mean excess tr(A⁻¹ Σ) / 2, to second order in the errors of A."""
    moves = inverse * variances @ inverse
    halves = np.outer(np.diag(moves), np.diag(inverse)) + moves * inverse
    return (halves + halves.T) / (1 + 3 * np.eye(len(halves))) / (np.diag(inverse) @ variances)


def _bound(gains: np.ndarray) -> float:
    return _MARGIN * float(np.quantile(gains, _CONFIDENCE))


def _gains(slopes: np.ndarray, hessians: np.ndarray, slight: float) -> np.ndarray:
    """The fall of each quadratic within `REACH` along each axis."""
    curvatures, axes = np.linalg.eigh(hessians)
    along = np.abs(slopes[:, None] @ axes)[:, 0]
    curvatures = curvatures - np.clip(curvatures, -slight, 0)
    distances = along / np.maximum(curvatures, along / REACH)
    return np.sum(distances * (along - curvatures * distances / 2), axis=1)
