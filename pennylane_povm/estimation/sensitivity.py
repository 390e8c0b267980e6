"""How the calibration's statistical error moves an estimate, to first order.

If one wire's true effects are Π_m + δΠ_m, the estimate is off by Σ_m ω_m Tr(ρ δΠ_m). Writing
δΠ_m = Σ_n d_mn Π_n turns that into a mean over the measured shots.
"""

from collections.abc import Callable, Hashable

import numpy as np

from .rounds import Round, by_code

_LEAST_SHOTS = 256


def outcome_swaps(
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


def effect_gradients(swaps: np.ndarray, scales: np.ndarray, b_matrices: np.ndarray) -> np.ndarray:
    """The derivative of a component's mean in the frame's effects: (wires, M, 4, observables)."""
    return np.einsum("wm,wna,wmno->wmao", scales, b_matrices, swaps)


def calibration_shifts(measured: Round, gradients: np.ndarray) -> dict[Hashable, np.ndarray]:
    """The estimate's shifts (J, observables) along each source's error directions."""
    shifts = {}
    for local, response, gradient in zip(
        measured.povm.locals, measured.responses, gradients, strict=True
    ):
        errors = by_code(local, response.errors)
        shifts[response.source] = np.tensordot(errors, gradient[: errors.shape[1]], axes=2)
    return shifts
