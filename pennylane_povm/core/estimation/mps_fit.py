"""Fitting a matrix product state to outcomes, by maximum likelihood."""

from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike
from scipy.optimize import minimize
from scipy.special import expit, logit

from ..paulis.sums import unique_rows
from ..povms.povm import stack_padded
from .mps import FittedState, MatrixProductState, full_bonds, partial_norms
from .rounds import Training

_SHOTS_PER_ENTRY = 5  # of the tensors; fewer would fit noise
# A fit gets twice the bond that an earlier one needed. Noise alone gives Schmidt weights of up to
# this × bond / shots.
_SIGNIFICANT, _LEAST_BOND = 3.0, 4
_PRIOR_SHOTS = 10.0  # of white noise, for the error of the fit itself
_FULL_ROWS = 2_048  # distinct outcomes, up to which each step can afford them all
_STARTS, _ITERATIONS = 3, 100  # one start in forty loses a part of H2's state
_SETTLED = 0.0005  # gain in log-likelihood per iteration and parameter; far within the noise
_COMPLEX_GAIN = 1.5  # × √parameters: the log-likelihood that phases must bring to be believed
# Adam on small batches, for more outcomes. Its likelihood has settled well within these steps.
_STEPS, _WARM_STEPS, _BATCH, _RATE, _MOMENTUM, _MEMORY = 200, 20, 256, 0.05, 0.8, 0.99
_SINGLE_WIRES = 40  # on so many, single precision still holds the chances, and is twice as quick
_TINY = 1e-8  # keeps Adam from dividing by zero
_FIRST_NOISE = 0.1  # for every four wires, as a random state on more makes outcomes ever rarer
_LOGIT_SCALE = 0.2  # lets the noise move as quickly as the tensors do
_FAR_ERROR = 0.01  # an earlier fit with a larger error counts as one with this
_BLUR = 0.03  # of a random start, which is added to an earlier fit so that new bonds can grow


def fit_mps(
    training: Training, wires: int, earlier: FittedState | None = None, care: int = 1
) -> FittedState:
    """The likeliest state, found from an `earlier` one if there is any. It is deterministic.

    With many outcomes, `care` multiplies the steps that it takes from an earlier one.
    """
    table, codes, counts = _distinct_outcomes(training, wires)
    shots, rng = counts.sum(), np.random.default_rng(0)
    bond = max(int(np.sqrt(shots / (2 * wires * _SHOTS_PER_ENTRY))), 2)
    if earlier:
        tensors, weights = earlier.pure.schmidt_form()
        held = max(map(len, tensors))
        least = _SIGNIFICANT * held / min(max(shots, 1), _STEPS * _BATCH)
        needed = max(int(np.sum(own > least)) for own in weights)
        bond = min(max(bond, held), max(2 * needed, _LEAST_BOND))
        earlier = earlier._replace(pure=MatrixProductState(tensors))
    likelihood = _Likelihood(full_bonds(bond, wires))
    parameters = likelihood.start_near(earlier, rng) if earlier else likelihood.random_start(rng)
    if len(counts) > _FULL_ROWS:
        steps = care * _WARM_STEPS if earlier else _STEPS
        rate = _RATE * _distrust(earlier) / 2 if earlier else _RATE
        parameters = _adam(likelihood, parameters, steps, rate, table, codes, counts, rng)
    elif shots:
        # Few wires have few outcomes, so that restarts are cheap, and costs so low that they pay.
        starts = _STARTS if not earlier and 2 * len(counts) < shots else 1
        data, others = (_bras(table, codes), counts), range(starts - 1)
        tried = [parameters, *(likelihood.random_start(rng) for _ in others)]
        parameters, loss = _descend(likelihood, tried, *data)
        if starts > 1:
            # Few shots leave the phases open, and most states that anyone measures are real.
            real, real_loss = _descend(likelihood, tried, *data, is_real=True)
            if real_loss - loss < _COMPLEX_GAIN * np.sqrt(len(parameters)):
                parameters = real
    tensors, noise = likelihood.unpack(parameters)
    return FittedState(MatrixProductState(tensors), noise, _PRIOR_SHOTS / max(shots, 1))


def _distrust(earlier: FittedState) -> float:
    """How far to stray from an earlier fit, up to 1. A good one keeps what its own shots taught."""
    return float(np.sqrt(np.clip(earlier.error / _FAR_ERROR, 0.1, 1)))


def _distinct_outcomes(training: Training, wires: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ideal bras (bras, 2), the distinct outcomes as indices of those (rows, wires), and counts."""
    found = [(np.zeros((wires, 0, 2), complex), np.zeros((0, wires), int), np.zeros(0, int))]
    for fixed in training.fixed:
        settings, bits, counts = fixed.tally
        table = stack_padded(stage.bras.reshape(-1, 2) for stage in fixed.source.stages)
        found.append((table, 2 * fixed.source.settings.take(settings, axis=0) + bits, counts))
    for random in training.random:
        if random.source.labels is None:
            first, index = unique_rows(np.zeros(len(random.codes), int), random.codes)
            table = stack_padded(stage.bras.reshape(-1, 2) for stage in random.source.stages)
            # A dilation's bras are shorter than 1, which would pass for a rare outcome.
            lengths = np.linalg.norm(table, axis=-1, keepdims=True)
            table = table / np.where(lengths, lengths, 1)
            found.append((table, random.codes[first], np.bincount(index)))
    tables, codes, tallies = zip(*found, strict=True)
    firsts = np.cumsum([0, *(table.shape[1] for table in tables)])
    starts = (firsts[:-1, None] + firsts[-1] * np.arange(wires)).astype(np.int32)
    joined = np.concatenate(list(map(np.add, codes, starts)), dtype=np.int32)
    return np.hstack(tables).reshape(-1, 2), joined, np.concatenate(tallies)


def _bras(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The bras (wires, 2, rows) of some outcomes."""
    return table.take(codes.T, axis=0).swapaxes(1, 2).copy()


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
        """An earlier fit in Schmidt's form, cut to these bonds, with a little more noise."""
        parameters = _BLUR * _distrust(earlier) * self.random_start(rng)
        for tensor, own in zip(self.unpack(parameters)[0], earlier.pure.tensors, strict=True):
            kept = own[: len(tensor), :, : tensor.shape[2]]
            tensor[: len(own), :, : own.shape[2]] += kept
        noise = earlier.noise + min(earlier.error, _FAR_ERROR)
        parameters[-1] = _LOGIT_SCALE * logit(min(noise, 0.5))
        return parameters

    def unpack(
        self, parameters: np.ndarray, dtype: DTypeLike = complex
    ) -> tuple[list[np.ndarray], float]:
        """The tensors, and f."""
        entries = parameters[:-1].view(complex).astype(dtype, copy=False)
        tensors = [
            entries[own].reshape(shape)
            for own, shape in zip(self._slices, self._shapes, strict=True)
        ]
        return tensors, float(expit(parameters[-1] / _LOGIT_SCALE))

    def __call__(
        self, parameters: np.ndarray, bras: np.ndarray, frequencies: np.ndarray
    ) -> tuple[float, np.ndarray]:
        tensors, noise = self.unpack(parameters, bras.dtype)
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
        gradient = np.append(
            2 * np.concatenate(gradients[::-1], dtype=complex).view(float), by_noise
        )
        return -float(frequencies @ np.log(chances)), gradient


def _descend(
    likelihood: _Likelihood,
    starts: list[np.ndarray],
    bras: np.ndarray,
    counts: np.ndarray,
    is_real: bool = False,
) -> tuple[np.ndarray, float]:
    """The parameters by L-BFGS, and their negative log-likelihood.

    It can lose a small part of the state to the noise, so noise calls for a restart.
    """
    shots, fits, free = counts.sum(), [], np.ones(len(starts[0]))
    free[1::2] = not is_real
    options = {"maxiter": _ITERATIONS, "ftol": _SETTLED * len(free) / shots}

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = likelihood(parameters, bras, counts / shots)
        return value, free * gradient

    for start in starts:
        fits.append(minimize(loss, free * start, method="L-BFGS-B", jac=True, options=options))
        if likelihood.unpack(fits[-1].x)[1] * shots < _PRIOR_SHOTS:
            break
    best = min(fits, key=lambda fit: fit.fun)
    return best.x, shots * best.fun


def _adam(
    likelihood: _Likelihood,
    parameters: np.ndarray,
    steps: int,
    rate: float,
    table: np.ndarray,
    codes: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    if codes.shape[1] <= _SINGLE_WIRES:
        table = table.astype(np.complex64)
    even = np.full(_BATCH, 1 / _BATCH, table.real.dtype)
    mean, square = np.zeros((2, len(parameters)))
    for step, rows in enumerate(rng.choice(np.arange(len(counts)).repeat(counts), (steps, _BATCH))):
        _, gradient = likelihood(parameters, _bras(table, codes.take(rows, axis=0)), even)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (1 - _MEMORY) * (gradient**2 - square)
        spread = np.sqrt(square / (1 - _MEMORY ** (step + 1))) + _TINY
        parameters -= rate * (1 - step / steps) * mean / spread
    return parameters
