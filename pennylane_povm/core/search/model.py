"""The gradient and Hessian at the latest point, given all that was measured: a Bayesian fit.

A gradient measured at a distance δ is g + A δ, with its shot noise and a remainder that grows as
|δ|². So old steps keep their worth while the search stays near, and teach A when it moves. Lengths
are in units of each parameter's scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, null_space

from .couplings import DIFFUSE, amplitudes_of, hessian_entries
from .observation import Observation

# Draws from the posterior find a 90% quantile to a few percent. With many parameters the excess
# varies less, so the Hessians' entries may be limited instead.
_DRAWS, _MOST_ENTRIES = (100, 600), 1_000_000
_MOST_SLOPES, _LEAST_STEPS = 600, 6  # in the fit, whose time grows as the cube of the former
# A gradient's remainder / a |δ|², where a is the amplitude of a parameter's sinusoid. A lone
# sinusoid has at most 0.5. Learning it from the data gains nothing.
_ROUGHNESS = 0.25
_FAR = 1.1  # from further away, a sinusoid's slope says nothing of a quadratic


@dataclass(frozen=True, eq=False)
class Posterior:
    """Means, and joint draws along a first axis.

    Attributes:
        amplitudes: of each parameter's sinusoid.
        remainder: times |δ|², the error of each slope that the model predicts at a distance δ.
        basis: columns that span the directions in which the search may move.
    """

    gradient: np.ndarray
    hessian: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray
    amplitudes: np.ndarray
    remainder: np.ndarray
    basis: np.ndarray

    def take(self, indices: np.ndarray, basis: np.ndarray) -> "Posterior":
        """For other parameters, of which each has the derivatives of one of these."""
        gradient, gradients = self.gradient[indices], self.gradients[:, indices]
        hessian, hessians = (
            h[..., indices, :][..., indices] for h in (self.hessian, self.hessians)
        )
        sizes = self.amplitudes[indices], self.remainder[indices]
        return Posterior(gradient, hessian, gradients, hessians, *sizes, basis)

    @cached_property
    def principal_axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Within the basis: the Hessian's eigenvalues, their errors, and its axes as columns."""
        curvatures, axes = np.linalg.eigh(self.basis.T @ self.hessian @ self.basis)
        axes = self.basis @ axes
        return curvatures, np.std(np.sum(axes * (self.hessians @ axes), axis=1), axis=0), axes


def fit(observations: Sequence[Observation], rng: np.random.Generator) -> Posterior:
    """The posterior at the last observation's point.

    By Matheron's rule, its draws are those of the prior, each corrected by its misfit to the data.
    """
    last, amplitudes = observations[-1], amplitudes_of(observations)
    scales, count = last.scales, len(last.x)
    near = [each for each in observations if np.linalg.norm((each.x - last.x) * scales) < _FAR]
    near = near[-max(_MOST_SLOPES // count, _LEAST_STEPS) :]
    moves = np.array([each.x - last.x for each in near]) * scales
    slopes = np.array([each.gradient for each in near]) / scales
    remainder = _ROUGHNESS * np.sqrt(amplitudes * amplitudes.mean())
    noise = _noise(near, moves, slopes, amplitudes, remainder)
    entries, variance = hessian_entries(observations, amplitudes)
    slope_variance = (DIFFUSE * amplitudes) ** 2

    draws = 1 + int(np.clip(_MOST_ENTRIES / count**2, *_DRAWS))
    live = (np.arange(draws) > 0)[:, None, None]  # the first draw stays at the mean
    hessians = entries + live * np.sqrt(variance) * _unit_errors(last, draws, rng)
    gradients = live * np.sqrt(slope_variance) * rng.normal(size=(draws, 1, count))
    errors = np.linalg.cholesky(noise) @ rng.normal(size=(*slopes.shape, draws))
    misfits = slopes - gradients - moves @ hessians - live * errors.transpose(2, 0, 1)

    factor = cho_factor(_prior_covariance(moves, slope_variance, variance) + block_diag(*noise))
    pulls = cho_solve(factor, misfits.reshape(draws, -1).T).T.reshape(misfits.shape)
    gradients = gradients[:, 0] + slope_variance * pulls.sum(axis=1)
    products = moves.T @ pulls
    hessians += variance * (products + products.swapaxes(1, 2)) / (1 + np.eye(count))
    basis = null_space(last.redundant * scales) if len(last.redundant) else np.eye(count)
    means, others = (gradients[0], hessians[0]), (gradients[1:], hessians[1:])
    return Posterior(*means, *others, amplitudes, remainder, basis)


def _unit_errors(step: Observation, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Symmetric matrices of standard normal errors, correlated as that step's Hessian is.

    Shift rules take every diagonal entry from the same energy at the centre. Its error does not
    average out along a direction that moves many parameters, and would pass for a curvature.
    """
    count, each = len(step.x), np.arange(len(step.x))
    upper = np.triu(rng.normal(size=(draws, count, count)))
    if not step.is_joint:
        shared = np.minimum(
            step.value_variance * step.scales**4 * np.diag(step.hessian_precision), 1
        )
        upper[:, each, each] *= np.sqrt(1 - shared)
        upper[:, each, each] += np.sqrt(shared) * rng.normal(size=(draws, 1))
    return upper + np.triu(upper, 1).swapaxes(1, 2)


def _noise(
    steps: Sequence[Observation],
    moves: np.ndarray,
    slopes: np.ndarray,
    amplitudes: np.ndarray,
    remainder: np.ndarray,
) -> np.ndarray:
    """The covariance of each step's slopes about the quadratic's."""
    scales = steps[-1].scales
    shots = np.array([each.covariance for each in steps]) / np.outer(scales, scales)
    own = np.outer(np.sum(moves**2, axis=1), remainder) ** 2
    # Where angles are not linear in the parameters, the units of old slopes have changed.
    stretches = np.array([each.scales for each in steps]) / scales - 1
    own += stretches**2 * (slopes**2 + (amplitudes * moves) ** 2)
    # What the last step left out is no noise that others could average away: see `excess_after`.
    biases = (np.array([each.bias for each in steps]) / scales) ** 2
    own += np.maximum(biases - biases[-1], 0)
    own += 1e-11 * amplitudes**2 + 1e-6 * np.diagonal(shots, 0, 1, 2)  # against rounding
    return shots + own[:, None] * np.eye(len(scales))


def _prior_covariance(moves: np.ndarray, slopes: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Of the quadratic's slopes at all the steps, given the variances of its coefficients."""
    covariance, each = np.einsum("ij,tj,ui->tiuj", entries, moves, moves), np.arange(len(slopes))
    rows = np.einsum("ik,tk,uk->itu", entries, moves, moves)
    covariance[:, each, :, each] = rows + slopes[:, None, None]
    return covariance.reshape(moves.size, -1)
