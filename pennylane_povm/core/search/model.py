"""The gradient and Hessian at the latest point, given all that was measured: a Bayesian fit.

A gradient measured at a distance δ is g + A δ, with its shot noise and a remainder that grows as
|δ|². So old steps keep their worth while the search stays near, and teach A when it moves. Lengths
are in units of each parameter's scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from .couplings import DIFFUSE, hessian_entries
from .stencil import Observation

# Draws from the posterior find a 90% quantile to a few percent. With many parameters the excess
# varies less, so the Hessians' entries may be limited instead.
_DRAWS, _MOST_ENTRIES = (50, 600), 5_000_000
_MOST_SLOPES, _LEAST_STEPS = 600, 6  # in the fit, whose time grows as the cube of the former
# The candidates for a gradient's remainder / a |δ|², where a is the amplitude of a parameter's
# sinusoid. A lone sinusoid has at most 0.5.
_ROUGHNESSES = np.array([0.1, 0.2, 0.4])
_FAR = 1.1  # from further away, a sinusoid's slope says nothing of a quadratic
_LEAST_AMPLITUDE = 0.1  # of the mean: a parameter that does nothing here may do something nearby


@dataclass(frozen=True, eq=False)
class Posterior:
    """Means, and joint draws along a first axis.

    Attributes:
        amplitudes: of each parameter's sinusoid.
        remainder: times |δ|², the error of each slope that the model predicts at a distance δ.
        unshrunk_variances: of the slopes, from the shots alone.
    """

    gradient: np.ndarray
    hessian: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray
    amplitudes: np.ndarray
    remainder: np.ndarray
    unshrunk_variances: np.ndarray

    @cached_property
    def principal_axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean Hessian's eigenvalues, their errors, and its eigenvectors as columns."""
        curvatures, axes = np.linalg.eigh(self.hessian)
        return curvatures, np.std(np.sum(axes * (self.hessians @ axes), axis=1), axis=0), axes


def fit(observations: Sequence[Observation], rng: np.random.Generator) -> Posterior:
    """The posterior at the last observation's point."""
    data = _Data(observations)
    chances = softmax(list(map(data.evidence, _ROUGHNESSES)))
    # The root mean square leans to the large candidates until the data rules them out.
    return data.posterior(float(np.sqrt(chances @ _ROUGHNESSES**2)), rng)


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
        self.third_derivatives = np.sqrt(self.amplitudes * self.amplitudes.mean())
        self.slope_variance = (DIFFUSE * self.amplitudes) ** 2
        # Where angles are not linear in the parameters, the units of old slopes have changed.
        stretches = np.array([each.scales for each in near]) / scales - 1
        self.noise += stretches**2 * (self.slopes**2 + (self.amplitudes * self.moves) ** 2)
        self.entries, self.entry_variance = hessian_entries(observations, self.amplitudes)

    def evidence(self, roughness: float) -> float:
        """The log-likelihood of the slopes, up to a constant."""
        factor, misfit = self._factor(roughness), (self.slopes - self.moves @ self.entries).ravel()
        fitted = misfit @ cho_solve(factor, misfit, check_finite=False)
        return -fitted / 2 - np.log(np.diag(factor[0])).sum()

    def posterior(self, roughness: float, rng: np.random.Generator) -> Posterior:
        """By Matheron's rule: draws from the prior, each corrected by its misfit to the data."""
        count, variance = len(self.amplitudes), self.entry_variance
        draws = 1 + int(np.clip(_MOST_ENTRIES / count**2, *_DRAWS))
        live = (np.arange(draws) > 0)[:, None, None]  # the first draw stays at the mean
        upper = np.triu(live * rng.normal(size=(draws, count, count)))
        hessians = self.entries + np.sqrt(variance) * (upper + np.triu(upper, 1).swapaxes(1, 2))
        gradients = live * np.sqrt(self.slope_variance) * rng.normal(size=(draws, 1, count))
        noise = live * np.sqrt(self._noise(roughness)) * rng.normal(size=(draws, *self.noise.shape))
        misfits = self.slopes - gradients - self.moves @ hessians - noise
        pulls = cho_solve(self._factor(roughness), misfits.reshape(draws, -1).T)
        pulls = pulls.T.reshape(misfits.shape)
        gradients = gradients[:, 0] + self.slope_variance * pulls.sum(axis=1)
        products = self.moves.T @ pulls
        hessians += variance * (products + products.swapaxes(1, 2)) / (1 + np.eye(count))
        return Posterior(
            gradients[0],
            hessians[0],
            gradients[1:],
            hessians[1:],
            self.amplitudes,
            roughness * self.third_derivatives,
            gradients[1:].var(axis=0),
        )

    def _noise(self, roughness: float) -> np.ndarray:
        """The variance of each slope about the quadratic's."""
        return self.noise + np.outer(self.squares, roughness * self.third_derivatives) ** 2

    def _factor(self, roughness: float) -> tuple[np.ndarray, bool]:
        """Cholesky's factor of the covariance of all the slopes."""
        noise = self._noise(roughness).ravel() + 1e-12 * np.diag(self._covariance)
        return cho_factor(self._covariance + np.diag(noise), check_finite=False)

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of the quadratic's slopes at all the steps, under the prior."""
        moves, each, variance = self.moves, np.arange(len(self.amplitudes)), self.entry_variance
        covariance = np.einsum("ij,tj,ui->tiuj", variance, moves, moves)
        rows = np.einsum("ik,tk,uk->itu", variance, moves, moves)
        covariance[:, each, :, each] = rows + self.slope_variance[:, None, None]
        return covariance.reshape(moves.size, -1)
