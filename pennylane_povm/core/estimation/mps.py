"""The model of the state for tilted settings: a matrix product state, plus white noise.

It is fitted to the outcomes by maximum likelihood, and predicts settings that were never run.
Tensors are (left bond, bit, right bond).
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from ..paulis.matrices import PAULIS
from ..paulis.sums import StringTree, unique_rows
from ..povms.povm import stack_padded
from .rounds import Training

_LARGEST_BOND = 12  # the work grows with its cube; it holds 90% of a 3 × 4 Heisenberg lattice
_SHOTS_PER_ENTRY = 5  # of the tensors; fewer would fit noise
_PRIOR_SHOTS = 10.0  # of white noise, for the error of the fit itself
_FULL_ROWS = 4_096  # distinct outcomes, up to which each step can afford them all
_STARTS, _ITERATIONS = 3, 100  # one start in forty loses a part of H2's state
_SETTLED = 0.2  # gain in log-likelihood per iteration; a smaller one is far within the noise
# Adam on small batches, for more outcomes. Its likelihood has settled well within these steps.
_STEPS, _BATCH, _RATE, _MOMENTUM, _MEMORY = 600, 256, 0.05, 0.9, 0.99
_TINY = 1e-8  # keeps Adam from dividing by zero
_FIRST_NOISE = 0.1  # for every four wires, as a random state on more makes outcomes ever rarer
_LOGIT_SCALE = 0.2  # lets the noise move as quickly as the tensors do
_NOISE_WIRES = 6  # an error on one wire is white noise for the whole, but touches few terms


@dataclass(frozen=True, eq=False)
class MatrixProductState:
    """A pure state, and the variance that noise and the fit's error add to any Pauli string."""

    tensors: list[np.ndarray]
    extra_variance: float

    def expectations(self, tree: StringTree) -> np.ndarray:
        """⟨P⟩ for each string of the tree, contracted from both ends towards the middle."""
        mirrored = [tensor.transpose(2, 1, 0) for tensor in reversed(self.tensors)]
        left, right = (
            _environments(tensors, levels).reshape(len(levels[-1]) if levels else 1, -1)[leaves]
            for tensors, (levels, leaves) in zip((self.tensors, mirrored), tree, strict=True)
        )
        return np.einsum("si,si->s", left, right).real / _norms(self.tensors)[-1].item().real


def fit_mps(training: Training, wires: int) -> MatrixProductState:
    """The likeliest state. The same shots always give the same one."""
    bras, counts = _distinct_outcomes(training, wires)
    shots, rng = counts.sum(), np.random.default_rng(0)
    bond = int(np.clip(np.sqrt(shots / (2 * wires * _SHOTS_PER_ENTRY)), 2, _LARGEST_BOND))
    bonds = [min(bond, 2**cut, 2 ** (wires - cut)) for cut in range(wires + 1)]
    likelihood = _Likelihood(bonds)
    if len(counts) > _FULL_ROWS:
        parameters = _adam(likelihood, bras, counts / shots, rng)
    else:
        parameters = (
            _descend(likelihood, bras, counts, rng) if shots else likelihood.random_start(rng)
        )
    tensors, noise = likelihood.unpack(parameters)
    extra_variance = -np.log1p(-min(noise, 0.99)) * min(1, _NOISE_WIRES / wires)
    return MatrixProductState(tensors, extra_variance + _PRIOR_SHOTS / max(shots, 1))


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
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes])

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        """Random isometries, and some noise to smooth the first steps."""
        draws = (rng.normal(size=(2 * left, right, 2)) @ [1, 1j] for left, _, right in self._shapes)
        entries = np.concatenate([np.linalg.qr(draw).Q for draw in draws], axis=None)
        return np.append(
            entries.view(float), _LOGIT_SCALE * logit(_FIRST_NOISE ** max(1, len(self._shapes) / 4))
        )

    def unpack(self, parameters: np.ndarray) -> tuple[list[np.ndarray], float]:
        """The tensors, and f."""
        entries = parameters[:-1].view(complex)
        tensors = map(np.reshape, np.split(entries, self._ends[:-1]), self._shapes)
        return list(tensors), float(expit(parameters[-1] / _LOGIT_SCALE))

    def __call__(
        self, parameters: np.ndarray, bras: np.ndarray, frequencies: np.ndarray
    ) -> tuple[float, np.ndarray]:
        tensors, noise = self.unpack(parameters)
        rows, norms = len(frequencies), _norms(tensors)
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
    likelihood: _Likelihood, bras: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """L-BFGS. It can lose a small part of the state to the noise, so noise calls for a restart."""
    shots, fits = counts.sum(), []
    options = {"maxiter": _ITERATIONS, "ftol": _SETTLED / shots}
    for _ in range(_STARTS):
        start, data = likelihood.random_start(rng), (bras, counts / shots)
        fits.append(minimize(likelihood, start, data, "L-BFGS-B", jac=True, options=options))
        if likelihood.unpack(fits[-1].x)[1] * shots < _PRIOR_SHOTS:
            break
    return min(fits, key=lambda fit: fit.fun).x


def _adam(
    likelihood: _Likelihood,
    bras: np.ndarray,
    frequencies: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    parameters, even = likelihood.random_start(rng), np.full(_BATCH, 1 / _BATCH)
    mean, square = np.zeros((2, len(parameters)))
    for step, rows in enumerate(rng.choice(len(frequencies), (_STEPS, _BATCH), p=frequencies)):
        _, gradient = likelihood(parameters, bras.take(rows, axis=2), even)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (1 - _MEMORY) * (gradient**2 - square)
        spread = np.sqrt(square / (1 - _MEMORY ** (step + 1))) + _TINY
        parameters -= _RATE * (1 - step / _STEPS) * mean / spread
    return parameters


def _norms(tensors: list[np.ndarray]) -> list[np.ndarray]:
    """⟨ψ|ψ⟩ contracted up to each cut."""
    norms = [np.ones((1, 1), tensors[0].dtype)]
    for tensor in tensors:
        half = (norms[-1] @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        norms.append(tensor.reshape(half.shape).conj().T @ half)
    return norms


def _environments(tensors: list[np.ndarray], levels: list[np.ndarray]) -> np.ndarray:
    """⟨ψ|prefix|ψ⟩ with the last bonds open, for each node of the last level."""
    environments = np.ones((1, 1, 1), complex)
    for tensor, nodes in zip(tensors, levels, strict=False):
        left, _, right = tensor.shape
        extended = np.empty((len(nodes), right, right), complex)
        for letter, pauli in enumerate(PAULIS):
            own = np.flatnonzero(nodes % 4 == letter)
            half = environments[nodes[own] // 4].reshape(-1, left) @ (pauli @ tensor).reshape(
                left, -1
            )
            extended[own] = tensor.reshape(-1, right).conj().T @ half.reshape(-1, 2 * left, right)
        environments = extended
    return environments
