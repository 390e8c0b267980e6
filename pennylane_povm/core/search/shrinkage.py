"""Learning that many slopes are next to zero, so that they need few shots.

Their sizes are drawn from a mixture of Gaussians, whose weights are learned from them together.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from .model import Posterior

_SWEEPS = 30  # of Gibbs' sampler, which runs one chain for each draw
# The widths of how far a parameter has to go, and Dirichlet's prior of their weights. A width that
# is small must be borne out by several parameters.
_DISTANCES = np.geomspace(0.003, 3.0, 7)
_DISTANCE_PRIOR = np.array([0.02, 0.02, 0.08, 0.4, 0.6, 0.6, 0.6])
# The same for the slope of a flat direction, over the least that matters. The first is redundancy.
_SLOPES = np.array([0.01, 0.3, 1, 3, 10, 30, 100, 1000])
_SLOPE_PRIOR = np.array([0.001, 0.05, 0.05, 0.15, 0.15, 0.15, 0.15, 0.15])
# Added to the first from three flat directions on. One or two are often valleys that slope gently.
_REDUNDANCY = 0.5
_RESOLVED = 0.1  # of the largest curvature: with a larger error, 0 says only that shots were few


def with_idle_parameters(
    posterior: Posterior, travelled: np.ndarray, rng: np.random.Generator
) -> Posterior:
    """Many parameters hardly leave their start, as excitations that symmetry forbids do."""
    # The slope that each parameter would have if it alone went back: 0 if it belongs there.
    slopes = posterior.gradient - np.diag(posterior.hessian) * travelled
    widths = np.outer(posterior.amplitudes, _DISTANCES)
    return _shrunk(posterior, np.eye(len(slopes)), slopes, widths, _DISTANCE_PRIOR, rng)


def with_redundancy(posterior: Posterior, least: float, rng: np.random.Generator) -> Posterior:
    """Where parameters undo each other, many directions have neither curvature nor slope.

    `least` is the smallest slope that matters.
    """
    curvatures, doubt, axes = posterior.principal_axes
    # Noise spreads k curvatures that are all 0 over √k times the error of one.
    sizes = np.abs(curvatures) / doubt
    fitting = np.flatnonzero(np.sort(sizes) < np.sqrt(1 + np.arange(len(sizes))))
    count = fitting.max(initial=-1) + 1
    chosen = np.argsort(sizes)[:count]
    if not count or doubt[chosen].max() > _RESOLVED * curvatures[-1]:
        return posterior
    flat = axes[:, chosen]
    prior = _SLOPE_PRIOR + _REDUNDANCY * (count > 2) * np.eye(len(_SLOPES))[0]
    widths = np.tile(least * _SLOPES, (count, 1))
    return _shrunk(posterior, flat, posterior.gradient @ flat, widths, prior, rng)


def _shrunk(
    posterior: Posterior,
    axes: np.ndarray,
    slopes: np.ndarray,
    widths: np.ndarray,
    prior: np.ndarray,
    rng: np.random.Generator,
) -> Posterior:
    """The posterior if the slopes along these columns come from `widths` (slopes, components)."""
    errors = (posterior.gradients - posterior.gradient) @ axes
    totals = widths**2 + errors.var(axis=0)[:, None]
    likelihoods = softmax(-(slopes[:, None] ** 2 / totals + np.log(totals)) / 2, axis=1)

    weights = np.ones((len(errors), len(prior)))  # a small one would grow slowly
    for _ in range(_SWEEPS):
        edges = np.cumsum(weights[:, None] * likelihoods, axis=2)
        chosen = np.sum(edges < rng.random((*edges.shape[:2], 1)) * edges[..., -1:], axis=2)
        weights = rng.gamma(prior + np.sum(chosen[..., None] == np.arange(len(prior)), axis=1))

    kept = (widths**2 / totals)[np.arange(len(slopes)), chosen]
    removed = (1 - kept) * slopes + (1 - np.sqrt(kept)) * errors
    return replace(
        posterior,
        gradient=posterior.gradient - axes @ ((1 - kept.mean(axis=0)) * slopes),
        gradients=posterior.gradients - removed @ axes.T,
    )
