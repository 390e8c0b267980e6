"""The coherent error of the sx gates in a Qiskit backend's rotations, rz·sx·rz·sx·rz.

rz is a change of frame, and exact. Any faulty sx is RZ(α) RX(π/2 + ε) RZ(β), and counts depend only
on the over-rotation ε and the phase δ = α + β. A single rotation of |0⟩ cannot tell ε from a
readout error, so the "sx" experiment repeats the gate until the error shows.
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri

from ..povms.stage import rotation_unitary
from .experiments import Counts, euler_angles
from .likelihood import COHERENCE_SIGNIFICANCE, Fit

# The (ε, δ) that the experiment can tell apart, in steps of a fraction of its fringes. Zero is
# left out, as a search takes the size of its first step from its start.
_GRID = np.mgrid[-0.51:0.52:0.02, -0.19:0.2:0.02].reshape(2, -1).T
_USUAL_SIZE = 0.1  # where few shots fit two fringes, this prefers the smaller error
NO_SX_ERROR = Fit(np.zeros(2), np.zeros((0, 2)), 0.0, 0)


def actual_angles(angles: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The rotations (..., 3) that are made of these by sx gates with the error (ε, δ)."""
    return euler_angles(_unitaries(angles, error)) if error.any() else angles


def fit_sx(counts: Counts) -> Fit:
    """The error (ε, δ), or none unless the counts show one.

    Only the difference between the rows of two opposite states is used. Readout errors and
    incoherent noise shrink that by a common factor, but cannot make one where there is none.
    """
    angles, shots = counts.experiment.circuits.angles, counts.table.sum(axis=1)
    seen = (counts.table[:, 0] / shots).reshape(-1, 2) @ [1, -1]
    spread = np.sqrt((0.25 / shots).reshape(-1, 2).sum(axis=1))  # as on the equator

    def residuals(error: np.ndarray) -> np.ndarray:
        """In standard errors, at the best common factor; then the error in its usual size."""
        chances = _chance_of_zero(angles, error)
        shape = (chances[..., ::2] - chances[..., 1::2]) / spread
        factor = (shape @ (seen / spread)) / np.sum(shape**2, axis=-1)
        left = seen / spread - np.clip(factor, 0, 1)[..., None] * shape
        return np.concatenate([left, error / _USUAL_SIZE], axis=-1)

    needed = chdtri(2, COHERENCE_SIGNIFICANCE)
    if (unexplained := np.sum(residuals(NO_SX_ERROR.value) ** 2)) <= needed:
        return NO_SX_ERROR
    best = least_squares(residuals, _GRID[np.sum(residuals(_GRID) ** 2, axis=1).argmin()])
    if unexplained - 2 * best.cost <= needed:
        return NO_SX_ERROR
    values, vectors = np.linalg.eigh(best.jac.T @ best.jac)
    deviance = np.sum(best.fun[: len(seen)] ** 2)
    return Fit(best.x, (vectors / np.sqrt(values)).T, deviance, len(seen) - 3)


def _chance_of_zero(angles: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """After each row of rotations (K, rotations, 3) of |0⟩, for errors (..., 2): (..., K)."""
    state = np.array([[1.0], [0.0]])
    for unitary in np.moveaxis(_unitaries(angles, errors[..., None, None, :]), -3, 0):
        state = unitary @ state
    return np.abs(state[..., 0, 0]) ** 2


def _unitaries(angles: np.ndarray, error: np.ndarray) -> np.ndarray:
    """As the layer of a Qiskit backend has them, with α = β."""
    excess, phase = np.moveaxis(error, -1, 0)
    quarter = np.pi / 2
    sx = rotation_unitary(
        np.stack([phase / 2 + quarter, quarter + excess, phase / 2 - quarter], -1)
    )
    first, second, third = np.moveaxis(
        rotation_unitary((angles + np.array([0, np.pi, np.pi]))[..., None] * [1, 0, 0]), -3, 0
    )
    return third @ sx @ second @ sx @ first
