"""The gradient and Hessian at the latest point, given all that was measured: a Bayesian fit.

A gradient measured at a distance δ is g + A δ, with its shot noise and a remainder that grows as
|δ|². So old steps keep their worth while the search stays near, and teach A when it moves. Lengths
are in units of each parameter's scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .stencil import Observation

# Draws from the posterior find a 90% quantile to a few percent. With many parameters the excess
# varies less, so the Hessians' entries may be limited instead.
_DRAWS, _MOST_ENTRIES = (50, 600), 5_000_000
_MOST_SLOPES, _LEAST_STEPS = 600, 6  # in the fit, whose time grows as the cube of the former
# The candidates for the spread of A[i, j] / √(aᵢ aⱼ), where a is the amplitude of a parameter's
# sinusoid. Excitations of a molecule have about 0.1, and layers of rotations 0.3 and more.
_COUPLINGS = np.array([0.03, 0.06, 0.12, 0.2, 0.35, 0.6])
# The candidates for a gradient's remainder / a |δ|². A lone sinusoid has at most 0.5.
_ROUGHNESSES = np.array([0.1, 0.2, 0.4])
_USUAL_ROUGHNESS = 0.2
_DRIFTS = 0.5, 0.3  # of the Hessian's diagonal and other entries, in amplitudes per unit length
_FAR = 1.1  # from further away, a sinusoid's slope says nothing of a quadratic
_LEAST_AMPLITUDE = 0.1  # of the mean: a parameter that does nothing here may do something nearby
_OUTSTANDING = 2.5  # standard deviations
_DIFFUSE = 3.0  # amplitudes: a prior that says next to nothing


@dataclass(frozen=True, eq=False)
class Posterior:
    """Means, and joint draws along a first axis.

    Attributes:
        amplitudes: of each parameter's sinusoid.
        remainder: times |δ|², the error of each slope that the model predicts at a distance δ.
        unprobed: for each pair, the variance of A[i, j] / √(aᵢ aⱼ) given its corners alone.
    """

    gradient: np.ndarray
    hessian: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray
    amplitudes: np.ndarray
    remainder: np.ndarray
    unprobed: np.ndarray

    @cached_property
    def principal_axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean Hessian's eigenvalues, their errors, and its eigenvectors as columns."""
        curvatures, axes = np.linalg.eigh(self.hessian)
        return curvatures, np.std(np.sum(axes * (self.hessians @ axes), axis=1), axis=0), axes


class _Prior(NamedTuple):
    """The Hessian's independent entries before the gradients are heard, and the latter's noise."""

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray  # (steps, parameters) variances
    evidence: float  # the log-likelihood of the entries that were measured


def fit(observations: Sequence[Observation], rng: np.random.Generator) -> Posterior:
    """The posterior at the last observation's point."""
    data = _Data(observations)
    evidence = [data.evidence(coupling, _USUAL_ROUGHNESS) for coupling in _COUPLINGS]
    coupling = _root_mean_square(_COUPLINGS, evidence)
    evidence = [data.evidence(coupling, roughness) for roughness in _ROUGHNESSES]
    return data.posterior(coupling, _root_mean_square(_ROUGHNESSES, evidence), rng)


def _root_mean_square(candidates: np.ndarray, evidence: Sequence[float]) -> float:
    """Over equally likely candidates. It leans to the large ones until the data rules them out."""
    return float(np.sqrt(np.average(candidates**2, weights=np.exp(evidence - np.max(evidence)))))


class _Data:
    """Observations in the last one's units, with arrays (steps, ...)."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        last = observations[-1]
        scales = last.scales
        near = [each for each in observations if np.linalg.norm((each.x - last.x) * scales) < _FAR]
        near = near[-max(_MOST_SLOPES // len(scales), _LEAST_STEPS) :]
        self.moves = np.array([each.x - last.x for each in near]) * scales
        self.squares = np.sum(self.moves**2, axis=1)
        self.slopes = np.array([each.gradient for each in near]) / scales
        self.noise = np.array([each.gradient_variance for each in near]) / scales**2

        own = (np.diag(last.hessian) / scales**2) ** 2 + self.slopes[-1] ** 2 + self.noise[-1]
        self.amplitudes = np.maximum(np.sqrt(own), _LEAST_AMPLITUDE * np.sqrt(own).mean())
        self.sizes = np.outer(self.amplitudes, self.amplitudes)
        self.third_derivatives = np.sqrt(self.amplitudes * self.amplitudes.mean())
        self.slope_variance = (_DIFFUSE * self.amplitudes) ** 2
        # Where angles are not linear in the parameters, the units of old slopes have changed.
        stretches = np.array([each.scales for each in near]) / scales - 1
        self.noise += stretches**2 * (self.slopes**2 + (self.amplitudes * self.moves) ** 2)
        self.entries, self.precision = self._pool_entries(observations)

    def evidence(self, coupling: float, roughness: float) -> float:
        """The log-likelihood of all the data, up to a constant."""
        prior = self._prior(coupling, roughness)
        factor, misfit = self._factor(prior), (self.slopes - self.moves @ prior.mean).ravel()
        fitted = misfit @ cho_solve(factor, misfit, check_finite=False)
        return prior.evidence - fitted / 2 - np.log(np.diag(factor[0])).sum()

    def posterior(self, coupling: float, roughness: float, rng: np.random.Generator) -> Posterior:
        """By Matheron's rule: draws from the prior, each corrected by its misfit to the data."""
        prior, count = self._prior(coupling, roughness), len(self.amplitudes)
        draws = 1 + int(np.clip(_MOST_ENTRIES / count**2, *_DRAWS))
        live = (np.arange(draws) > 0)[:, None, None]  # the first draw stays at the mean
        upper = np.triu(live * rng.normal(size=(draws, count, count)))
        hessians = prior.mean + np.sqrt(prior.variance) * (upper + np.triu(upper, 1).swapaxes(1, 2))
        gradients = live * np.sqrt(self.slope_variance) * rng.normal(size=(draws, 1, count))
        noise = live * np.sqrt(prior.noise) * rng.normal(size=(draws, *prior.noise.shape))
        misfits = self.slopes - gradients - self.moves @ hessians - noise
        pulls = cho_solve(self._factor(prior), misfits.reshape(draws, -1).T)
        pulls = pulls.T.reshape(misfits.shape)
        gradients = gradients[:, 0] + self.slope_variance * pulls.sum(axis=1)
        products = self.moves.T @ pulls
        hessians += prior.variance * (products + products.swapaxes(1, 2)) / (1 + np.eye(count))
        return Posterior(
            gradients[0],
            hessians[0],
            gradients[1:],
            hessians[1:],
            self.amplitudes,
            roughness * self.third_derivatives,
            prior.variance / self.sizes * (1 - np.eye(count)),
        )

    def _prior(self, coupling: float, roughness: float) -> _Prior:
        variance = self.sizes * np.where(np.eye(len(self.sizes)), _DIFFUSE, coupling) ** 2
        # An entry that stands out of its noise is believed, however weak the other couplings are.
        error = np.divide(1, self.precision, out=np.zeros_like(variance), where=self.precision > 0)
        variance = np.maximum(variance, self.entries**2 - _OUTSTANDING**2 * error)
        narrowed, pull = variance / (1 + variance * self.precision), self.precision * self.entries
        evidence = pull**2 * narrowed - np.log1p(variance * self.precision)
        remainders = np.outer(self.squares, roughness * self.third_derivatives)
        noise = self.noise + remainders**2
        return _Prior(narrowed * pull, narrowed, noise, np.triu(evidence, 1).sum() / 2)

    def _pool_entries(self, observations: Sequence[Observation]) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian's entries as measured, the nearer the weightier, and their precision."""
        last = observations[-1]
        diagonal = np.eye(len(last.x))
        drift = np.outer(self.third_derivatives, self.third_derivatives)
        drift *= np.where(diagonal, *_DRIFTS) ** 2
        mean, precision = np.zeros((2, *diagonal.shape))
        for before, each in pairwise([observations[0], *observations]):
            # A Kalman filter along the path.
            precision /= 1 + precision * drift * np.sum(((each.x - before.x) * last.scales) ** 2)
            areas = np.outer(each.scales, each.scales)
            added = each.hessian_precision * areas**2
            precision += added
            mean += (each.hessian / areas - mean) * added / np.where(precision, precision, 1)
        # A corner's own error is the same in every step, so it does not average out.
        errors = np.add.outer(last.corner_errors, last.corner_errors) * (1 - diagonal)
        sizes = mean**2 + _LEAST_AMPLITUDE * self.sizes
        return mean, precision / (1 + precision * errors**2 * sizes)

    def _factor(self, prior: _Prior) -> tuple[np.ndarray, bool]:
        """Cholesky's factor of the covariance of all the slopes."""
        moves, each = self.moves, np.arange(len(self.amplitudes))
        covariance = np.einsum("ij,tj,ui->tiuj", prior.variance, moves, moves)
        rows = np.einsum("ik,tk,uk->itu", prior.variance, moves, moves)
        covariance[:, each, :, each] = rows + self.slope_variance[:, None, None]
        covariance = covariance.reshape(moves.size, -1)
        jitter = 1e-12 * np.diag(covariance)
        return cho_factor(covariance + np.diag(prior.noise.ravel() + jitter), check_finite=False)
