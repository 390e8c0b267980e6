"""The Hessian's entries, from the steps that measured them and from each other.

Entries are in units of each parameter's scale. A coupling is A[i, j] / √(aᵢ aⱼ), where a is the
amplitude of a parameter's sinusoid.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from .observation import Observation

DIFFUSE = 3.0  # amplitudes: a prior that says next to nothing
# Couplings come from a mixture of Gaussians of these widths, whose weights are learned. Most of a
# molecule's are below 0.2, but a few reach 0.8, and one that goes unmeasured may be among those.
_WIDTHS = np.array([0.02, 0.06, 0.15, 0.3, 0.6])
_CONCENTRATION, _SWEEPS = 0.5, 50  # Jeffreys' prior of the weights; expectation maximisation
# Per unit length, the diagonal changes by this part of an amplitude, and a coupling by this part
# of a typical one or of itself.
_DIAGONAL_DRIFT, _COUPLING_DRIFT = 0.5, 1.0
_AWAKE = 3.0  # standard deviations, for a parameter's amplitude to count as more than 0
_LEAST_AMPLITUDE = 0.1  # of the mean: a parameter that does nothing here may do something nearby


def amplitudes_of(observations: Sequence[Observation]) -> np.ndarray:
    """The amplitude of each parameter's sinusoid, from its slope and its curvature."""
    last = observations[-1]
    squares = (last.gradient**2 + last.gradient_variance) / last.scales**2
    rough = np.max([np.abs(np.diag(each.hessian)) / each.scales**2 for each in observations], 0)
    drift = np.diag(_DIAGONAL_DRIFT * rough) ** 2
    curvatures, precision, _ = map(np.diag, _pooled(observations, drift))
    is_known = precision > 0
    usual = np.abs(curvatures[is_known]).mean() if is_known.any() else np.sqrt(last.centre_cost)
    amplitudes = np.sqrt(np.where(is_known, curvatures, usual) ** 2 + squares)
    return np.maximum(amplitudes, _LEAST_AMPLITUDE * amplitudes.mean())


def hessian_entries(
    observations: Sequence[Observation], amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Their means and variances at the last point, before the gradients are heard."""
    amplitudes = _woken(observations, amplitudes)
    sizes, others = np.outer(amplitudes, amplitudes), ~np.eye(len(amplitudes), dtype=bool)
    squares, scale = np.mean(_WIDTHS**2) * sizes, np.sqrt(sizes) * amplitudes.mean()
    for _ in range(2):  # the first pass finds the sizes that set the drift
        typical = np.sum(squares / sizes * others) / max(others.sum(), 1)
        changes = _COUPLING_DRIFT**2 * np.maximum(typical * scale, squares)
        drift = np.where(others, changes, _DIAGONAL_DRIFT**2 * scale)
        mean, variance = _shrunk(*_pooled(observations, drift), sizes)
        squares = mean**2 + variance
    return mean, variance


def _woken(observations: Sequence[Observation], amplitudes: np.ndarray) -> np.ndarray:
    """Parameters that do nothing alone may do much together, as in sin x sin y at 0."""
    last = observations[-1]
    drift = np.diag((_DIAGONAL_DRIFT * amplitudes) ** 2)
    curvatures, precision, _ = map(np.diag, _pooled(observations, drift))
    awake = curvatures**2 * precision + last.gradient**2 / last.gradient_variance > _AWAKE**2
    usual = amplitudes[awake].mean() if awake.any() else np.sqrt(last.centre_cost)
    return np.where(awake, amplitudes, np.maximum(amplitudes, usual))


def _pooled(
    observations: Sequence[Observation], drift: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries as measured, their precision at the last point, and their shot noise's variance.

    This is a Kalman filter towards that point. An entry changes with the distance, and not with
    the length of a path that noise has made crooked.
    """
    last, (mean, precision, noise) = observations[-1], np.zeros((3, *drift.shape))
    squares = np.sum(((np.array([each.x for each in observations]) - last.x) * last.scales) ** 2, 1)
    order = np.argsort(-squares, kind="stable")
    for index, approach in zip(order, -np.diff(squares[order], prepend=squares.max()), strict=True):
        each = observations[index]
        precision /= 1 + precision * drift * approach
        areas = np.outer(each.scales, each.scales)
        added = each.hessian_precision * areas**2
        precision += added
        gain = added * _inverse(precision)
        mean += gain * (each.hessian / areas - mean)
        noise = (1 - gain) ** 2 * noise + gain * _inverse(precision)
    return mean, precision, noise


def _inverse(numbers: np.ndarray) -> np.ndarray:
    """With 0 for what was not measured."""
    return np.divide(1, numbers, out=np.zeros_like(numbers), where=numbers > 0)


def _shrunk(
    entries: np.ndarray, precision: np.ndarray, noise: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances under the mixture that the measured couplings suggest.

    How large a coupling tends to be is judged from where it was measured, with shot noise alone.
    Its present value is less certain, and the lower `precision` says how much.
    """
    priors = sizes[..., None] * np.where(np.eye(len(sizes))[..., None], DIFFUSE, _WIDTHS) ** 2

    def update(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (precision * entries)[..., None], priors / (1 + priors * precision[..., None])

    pulls, variances = update(_inverse(noise))
    likelihoods = softmax((pulls**2 * variances + np.log(variances / priors)) / 2, axis=-1)
    pulls, variances = update(precision)

    measured, weights = likelihoods[np.triu(precision, 1) > 0], np.ones(len(_WIDTHS))
    for _ in range(_SWEEPS):
        weights = _CONCENTRATION + weights * (measured.T @ (1 / (measured @ weights)))
    chances, means = likelihoods * weights / (likelihoods @ weights)[..., None], variances * pulls
    mean = np.sum(chances * means, axis=-1)
    return mean, np.sum(chances * (variances + (means - mean[..., None]) ** 2), axis=-1)
