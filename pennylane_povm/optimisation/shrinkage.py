"""Learning that many parameters hardly leave their start, as the excitations of a molecule do.

The distances that the parameters have to go are drawn from a mixture of Gaussians, whose weights
are learned from the parameters together. Those that symmetry keeps in place then need few shots.
"""

from dataclasses import replace

import numpy as np

from .model import Posterior

_DISTANCES = np.geomspace(0.003, 3.0, 7)  # the mixture's widths
# Dirichlet's prior of its weights. A width that is small must be borne out by several parameters.
_CONCENTRATION = np.array([0.02, 0.02, 0.08, 0.4, 0.6, 0.6, 0.6])
_SWEEPS = 30  # of Gibbs' sampler, which runs one chain for each draw


def shrink(posterior: Posterior, travelled: np.ndarray, rng: np.random.Generator) -> Posterior:
    """The posterior under that prior, at a point that lies `travelled` from the start."""
    # The slope that each parameter would have if it alone went back: 0 if it belongs there.
    slopes = posterior.gradient - np.diag(posterior.hessian) * travelled
    noise = posterior.gradients.var(axis=0)[:, None]
    widths = np.outer(posterior.amplitudes, _DISTANCES) ** 2
    logarithms = -(slopes[:, None] ** 2 / (widths + noise) + np.log(widths + noise)) / 2
    likelihoods = np.exp(logarithms - logarithms.max(axis=1, keepdims=True))

    weights = np.ones((len(posterior.gradients), len(_DISTANCES)))  # a small one would grow slowly
    for _ in range(_SWEEPS):
        edges = np.cumsum(weights[:, None] * likelihoods, axis=2)
        chosen = np.sum(edges < rng.random((*edges.shape[:2], 1)) * edges[..., -1:], axis=2)
        counts = np.sum(chosen[..., None] == np.arange(len(_DISTANCES)), axis=1)
        weights = rng.gamma(_CONCENTRATION + counts)

    kept = (widths / (widths + noise))[np.arange(len(slopes)), chosen]
    scatter = np.sqrt(kept) * (posterior.gradients - posterior.gradient)
    return replace(
        posterior,
        gradient=posterior.gradient - (1 - kept.mean(axis=0)) * slopes,
        gradients=posterior.gradient - (1 - kept) * slopes + scatter,
    )
