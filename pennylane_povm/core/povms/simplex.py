"""Probability distributions as squared hyperspherical coordinates."""

import autograd.numpy as anp
import numpy as np


def to_probabilities(angles: np.ndarray) -> np.ndarray:
    """p_i = (sin φ_0 ⋯ sin φ_{i-1} cos φ_i)²: (..., K - 1) -> (..., K). Differentiable."""
    rest = anp.ones(angles.shape[:-1])
    probabilities = []
    for i in range(angles.shape[-1]):
        probabilities.append(rest * anp.cos(angles[..., i]) ** 2)
        rest = rest * anp.sin(angles[..., i]) ** 2
    return anp.stack([*probabilities, rest], axis=-1)


def to_angles(probabilities: np.ndarray) -> np.ndarray:
    """The inverse of `to_probabilities`, with angles in [0, π/2]: (..., K) -> (..., K - 1)."""
    tails = np.cumsum(probabilities[..., ::-1], axis=-1)[..., ::-1]
    return np.arctan2(np.sqrt(tails[..., 1:]), np.sqrt(probabilities[..., :-1]))
