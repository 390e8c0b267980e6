"""Fitting a matrix product state to outcomes, by maximum likelihood."""

from itertools import pairwise

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from ..paulis.sums import unique_rows
from ..povms.povm import stack_padded
from .mps import FittedState, MatrixProductState, full_bonds, partial_norms
from .rounds import Training

_SHOTS_PER_ENTRY = 5  # of the tensors; fewer would fit noise
_PRIOR_SHOTS = 10.0  # of white noise, for the error of the fit itself
_FULL_ROWS = 2_048  # distinct outcomes, up to which each step can afford them all
_STARTS, _ITERATIONS = 3, 100  # one start in forty loses a part of H2's state
_SETTLED = 0.003  # gain in log-likelihood per iteration and parameter; far within the noise
# Adam on small batches, for more outcomes. Its likelihood has settled well within these steps.
_STEPS, _WARM_STEPS, _BATCH, _RATE, _MOMENTUM, _MEMORY = 200, 40, 256, 0.05, 0.8, 0.99
_TINY = 1e-8  # keeps Adam from dividing by zero
_FIRST_NOISE = 0.1  # for every four wires, as a random state on more makes outcomes ever rarer
_LOGIT_SCALE = 0.2  # lets the noise move as quickly as the tensors do
_BLUR = 0.03  # of a random start, which is added to an earlier fit so that new bonds can grow


def fit_mps(training: Training, wires: int, earlier: FittedState | None = None) -> FittedState:
    """The likeliest state, found from an `earlier` one if there is any. It is deterministic."""
    bras, counts = _distinct_outcomes(training, wires)
    shots, rng = counts.sum(), np.random.default_rng(0)
    bond = max(int(np.sqrt(shots / (2 * wires * _SHOTS_PER_ENTRY))), 2)
    if earlier:
        bond = max(bond, *(len(tensor) for tensor in earlier.pure.tensors))
    likelihood = _Likelihood(full_bonds(bond, wires))
    parameters = likelihood.start_near(earlier, rng) if earlier else likelihood.random_start(rng)
    if len(counts) > _FULL_ROWS:
        steps = _WARM_STEPS if earlier else _STEPS
        parameters = _adam(likelihood, parameters, steps, bras, counts / shots, rng)
    elif shots:
        # Few wires have few outcomes, so that restarts are cheap, and costs so low that they pay.
        starts = _STARTS if not earlier and 2 * len(counts) < shots else 1
        others = [likelihood.random_start(rng) for _ in range(starts - 1)]
        parameters = _descend(likelihood, [parameters, *others], bras, counts)
    tensors, noise = likelihood.unpack(parameters)
    return FittedState(MatrixProductState(tensors), noise, _PRIOR_SHOTS / max(shots, 1))


def _distinct_outcomes(training: Training, wires: int) -> tuple[np.ndarray, np.ndarray]:
    """The ideal bras (wires, 2, rows) of the distinct outcomes, and their counts."""
    bras, counts = [np.zeros((0, wires, 2), complex)], [np.zeros(0, int)]
    for fixed in training.fixed:
        settings, bits = fixed.setting_of, fixed.chunk.rows
        first, index = unique_rows(settings, np.packbits(bits, axis=1))
        table = stack_padded(stage.bras for stage in fixed.source.stages)
        bras.append(table[np.arange(wires), fixed.source.settings[settings[first]], bits[first]])
        counts.append(np.bincount(index))
    for random in training.random:
        if random.source.labels is None:
            first, index = unique_rows(np.zeros(len(random.codes), int), random.codes)
            table = stack_padded(stage.bras.reshape(-1, 2) for stage in random.source.stages)
            # A dilation's bras are shorter than 1, which would pass for a rare outcome.
            rows = table[np.arange(wires), random.codes[first]]
            bras.append(rows / np.linalg.norm(rows, axis=-1, keepdims=True))
            counts.append(np.bincount(index))
    return np.concatenate(bras).transpose(1, 2, 0).copy(), np.concatenate(counts)


class _Likelihood:
    """−Σ frequency × log((1 − f) |⟨bra|ψ⟩|² / ⟨ψ|ψ⟩ + f / 2^wires), with its gradient.

    The parameters are the tensors' real and imaginary parts, then the logit of the noise f.
    """

    def __init__(self, bonds: list[int]) -> None:
        self._shapes = [(left, 2, right) for left, right in pairwise(bonds)]
        ends = np.cumsum([0, *map(np.prod, self._shapes)]).tolist()
        self._slices = list(map(slice, ends, ends[1:]))

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        """Random isometries, and some noise to smooth the first steps."""
        draws = (rng.normal(size=(2 * left, right, 2)) @ [1, 1j] for left, _, right in self._shapes)
        entries = np.concatenate([np.linalg.qr(draw).Q for draw in draws], axis=None)
        return np.append(
            entries.view(float), _LOGIT_SCALE * logit(_FIRST_NOISE ** max(1, len(self._shapes) / 4))
        )

    def start_near(self, earlier: FittedState, rng: np.random.Generator) -> np.ndarray:
        """An earlier fit as isometries, with no less noise than its error."""
        parameters, carried = _BLUR * self.random_start(rng), np.ones((1, 1))
        for tensor, own in zip(self.unpack(parameters)[0], earlier.pure.tensors, strict=True):
            joined = (carried @ own.reshape(len(own), -1)).reshape(-1, own.shape[2])
            isometry, carried = np.linalg.qr(joined)
            tensor[: len(own), :, : own.shape[2]] += isometry.reshape(own.shape)
        parameters[-1] = _LOGIT_SCALE * logit(min(earlier.noise + earlier.error, 0.5))
        return parameters

    def unpack(self, parameters: np.ndarray) -> tuple[list[np.ndarray], float]:
        """The tensors, and f."""
        entries = parameters[:-1].view(complex)
        tensors = [
            entries[own].reshape(shape)
            for own, shape in zip(self._slices, self._shapes, strict=True)
        ]
        return tensors, float(expit(parameters[-1] / _LOGIT_SCALE))

    def __call__(
        self, parameters: np.ndarray, bras: np.ndarray, frequencies: np.ndarray
    ) -> tuple[float, np.ndarray]:
        tensors, noise = self.unpack(parameters)
        rows, norms = len(frequencies), partial_norms(tensors)
        inputs, left = [], np.ones((1, rows), bras.dtype)
        for tensor, bra in zip(tensors, bras, strict=True):
            inputs.append((left[:, None] * bra).reshape(-1, rows))
            left = tensor.reshape(-1, tensor.shape[2]).T @ inputs[-1]
        norm, white = norms[-1].item().real, 0.5 ** len(tensors)
        pure = np.abs(left[0]) ** 2 / norm
        chances = (1 - noise) * pure + noise * white
        ratios = frequencies / chances

        right = (ratios * left.conj()) * ((1 - noise) / norm)
        pull = float(ratios @ pure) * (1 - noise) / norm
        gradients, after = [], np.ones((1, 1), bras.dtype)
        sites = list(zip(tensors, bras, inputs, norms[:-1], strict=True))
        for tensor, bra, own, before in reversed(sites):
            closed = (tensor @ after.T).reshape(len(tensor), -1)
            gradients.append(pull * (before @ closed).ravel() - (own @ right.T).conj().ravel())
            after = tensor.reshape(len(tensor), -1).conj() @ closed.T
            opened = (tensor.reshape(-1, tensor.shape[2]) @ right).reshape(len(tensor), 2, rows)
            right = opened[:, 0] * bra[0] + opened[:, 1] * bra[1]
        by_noise = ratios @ (pure - white) * noise * (1 - noise) / _LOGIT_SCALE
        gradient = np.append(2 * np.concatenate(gradients[::-1]).view(float), by_noise)
        return -float(frequencies @ np.log(chances)), gradient


def _descend(
    likelihood: _Likelihood, starts: list[np.ndarray], bras: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """L-BFGS. It can lose a small part of the state to the noise, so noise calls for a restart."""
    shots, fits = counts.sum(), []
    options = {"maxiter": _ITERATIONS, "ftol": _SETTLED * len(starts[0]) / shots}
    for start in starts:
        data = bras, counts / shots
        fits.append(minimize(likelihood, start, data, "L-BFGS-B", jac=True, options=options))
        if likelihood.unpack(fits[-1].x)[1] * shots < _PRIOR_SHOTS:
            break
    return min(fits, key=lambda fit: fit.fun).x


def _adam(
    likelihood: _Likelihood,
    parameters: np.ndarray,
    steps: int,
    bras: np.ndarray,
    frequencies: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    even, (mean, square) = np.full(_BATCH, 1 / _BATCH), np.zeros((2, len(parameters)))
    rate = _RATE * np.sqrt(steps / _STEPS)
    for step, rows in enumerate(rng.choice(len(frequencies), (steps, _BATCH), p=frequencies)):
        _, gradient = likelihood(parameters, bras.take(rows, axis=2), even)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (1 - _MEMORY) * (gradient**2 - square)
        spread = np.sqrt(square / (1 - _MEMORY ** (step + 1))) + _TINY
        parameters -= rate * (1 - step / steps) * mean / spread
    return parameters
