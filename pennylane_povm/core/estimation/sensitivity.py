"""How the calibration's statistical error moves an estimate, to first order.

If one wire's true effects are Π_m + δΠ_m, the estimate is off by Σ_m ω_m Tr(ρ δΠ_m). Writing
δΠ_m = Σ_n d_mn Π_n turns that into a mean over the measured shots.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from .blockwise import RandomWeigher, TermWeights
from .frames import by_code
from .parities import FixedWeigher
from .rounds import Round
from .shots import ALL_FOLDS, UNDIVIDED

Shifts = dict[Hashable, np.ndarray]  # (J, observables) along the error directions of each source

# An error bar needs its derivatives only to a few percent, which this many shots give.
_RANDOM_ROWS, _LEAST_SHOTS, _FIXED_SHOTS = 2**16, 256, 4_000


def random_shifts(measured: Round, weigher: RandomWeigher, fold: int) -> Shifts:
    """The shifts of the random settings' part, from a fold's shots."""
    assert measured.random is not None
    chunk = measured.random.sample((fold, UNDIVIDED), _RANDOM_ROWS)
    component_of, frame, gradients = chunk.strata.sources.repeat(chunk.shots), measured.frame, 0
    for component, b_matrices in enumerate(weigher.b_matrices):
        weigh, codes = partial(weigher.weigh, component), chunk.rows[component_of == component]
        swaps = _swaps(weigh, codes, b_matrices.shape[1], _RANDOM_ROWS // len(frame.scales))
        gradients += np.einsum("wm,wna,wmno->wmao", frame.scales[component], b_matrices, swaps)
    shifts = {}
    responses = measured.responses(measured.random.stages)
    for local, response, gradient in zip(
        measured.random.povm.locals, responses, np.asarray(gradients), strict=True
    ):
        errors = by_code(local, response.errors)
        shifts[response.source] = np.tensordot(errors, gradient[: errors.shape[1]], axes=2)
    return shifts


def fixed_shifts(measured: Round, weigher: FixedWeigher, turning: np.ndarray | None) -> Shifts:
    """The shifts of the fixed settings' part.

    A weight is A × value + B in each wire's corrected bit. The mean of A is the derivative in that
    bit's offset, the mean of A × value the one along its axis, and `turning` the one across it.
    """
    assert measured.fixed is not None
    chunk, axes = measured.fixed.sample(ALL_FOLDS, _FIXED_SHOTS), measured.axes
    weights, shifts = weigher(chunk), {}
    scales = (chunk.strata.scales / chunk.shots).repeat(chunk.shots)
    bases = weigher.settings[chunk.strata.sources].repeat(chunk.shots, axis=0)
    for wire, response in enumerate(measured.responses(measured.fixed.stages)):
        others = axes.values * (np.arange(len(axes.values)) != wire)[:, None, None]
        own = (weights - replace(weigher, values=others)(chunk)) * scales
        count = response.errors.shape[1]
        by_basis, directions = np.eye(count)[bases[:, wire]].T, axes.directions[wire, :count]
        offset = by_basis @ (own / axes.values[wire, bases[:, wire], chunk.rows[:, wire]]).T
        along = by_basis @ own.T
        vector = directions[..., None] * along[:, None]
        if turning is not None:
            across = np.eye(3) - directions[:, :, None] * directions[:, None, :]
            vector[: turning.shape[1]] += across[: turning.shape[1]] @ turning[wire, :count]
        gradient = np.concatenate([offset[:, None], vector], axis=1)
        errors = (response.errors[:, :, 0] - response.errors[:, :, 1]) / axes.gains[
            wire, :count, None
        ]
        shifts[response.source] = np.tensordot(errors, gradient, axes=2)
    return shifts


def turning_gradients(measured: Round, weigh: TermWeights, b_matrices: np.ndarray) -> np.ndarray:
    """Σ h_P ⟨P with letter a for letter l on one wire⟩, as (wires, l, a, observables).

    `weigh` estimates Σ h_P P from the random settings, with the duals `b_matrices`.
    """
    assert measured.random is not None
    codes = measured.random.sample(ALL_FOLDS, _RANDOM_ROWS).rows
    swaps = _swaps(weigh, codes, b_matrices.shape[1], _RANDOM_ROWS)
    effects = measured.frame.scaled[0]
    return np.einsum("wml,wna,wmno->wlao", effects[..., 1:], b_matrices[..., 1:], swaps)


def _swaps(
    weigh: Callable[[np.ndarray], np.ndarray], codes: np.ndarray, width: int, budget: int
) -> np.ndarray:
    """Σ of ω over shots that gave n, had the wire given m, per shot: (wires, m, n, observables).

    Uses evenly spaced shots, so that `weigh` sees about `budget` rows in all.
    """
    wires = codes.shape[1]
    codes = codes[:: max(1, len(codes) // max(_LEAST_SHOTS, budget // (wires * width)))]
    swaps = []
    for wire in range(wires):
        changed = np.tile(codes, (width, 1))
        changed[:, wire] = np.repeat(np.arange(width), len(codes))
        weights = weigh(changed).reshape(-1, width, len(codes))
        swaps.append(np.moveaxis(weights @ np.eye(width)[codes[:, wire]], 0, -1))
    return np.array(swaps) / len(codes)
